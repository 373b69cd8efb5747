//! `collection`: the entities below one anchor, page by page (Entity Collection Endpoint, draft 01).

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use serde::Serialize;
use serde_json::Value;

use super::{
    catalogue::{Catalogue, Entry, UI_CLAIMS, without_language},
    constraints::FEDERATION_ENTITY,
    doubt, older_forms,
    trust_mark::TrustMark,
    walker::{Walked, Walker},
};
use crate::{
    cache::{Keep, Weigh},
    clock::Timestamp,
    digest::Fingerprint,
    federation::{
        entity::Need,
        parameters::{Parameters, encode_cursor},
        wire::{JSON, declare_partial, unavailable},
    },
    reply::{Call, Outcome, Problem, Reply, Representation},
    search,
    upstream::Failure,
    work,
};

const ENTITY_CLAIMS: [&str; 4] = ["entity_id", "entity_types", "trust_marks", "ui_infos"];

/// How long a rendered page is kept.
const KEEP_PAGE: Duration = Duration::from_mins(10);

/// The header of an incomplete collection names at most this many entities, in this many bytes each.
const MOST_NAMED: usize = 10;
const LONGEST_NAME: usize = 200;

/// The parameters of a request, parsed. An empty set restricts nothing.
struct Query {
    /// An entity must have one of these.
    entity_types: BTreeSet<String>,
    /// An entity must have all of these.
    trust_mark_types: BTreeSet<String>,
    /// An entity's names must hold all of these.
    words: search::Query,
    entity_claims: BTreeSet<String>,
    ui_claims: BTreeSet<String>,
    from: String,
    limit: usize,
}

/// A page that is ready to send.
pub struct Page {
    body: Representation,
    /// Some of the entities at or below which something may be missing.
    missing: Vec<String>,
    /// When the first chain in the catalogue expires.
    expiry: Timestamp,
}

#[derive(Serialize)]
struct Body<'a> {
    entities: Vec<EntityInfo<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<String>,
    last_updated: u64,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    incomplete: bool,
}

#[derive(Serialize)]
struct EntityInfo<'a> {
    entity_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    entity_types: Option<Vec<&'a str>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    ui_infos: BTreeMap<&'a str, BTreeMap<&'a str, &'a Value>>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    trust_marks: &'a [TrustMark],
}

pub async fn answer(
    call: &Call<'_>,
    walker: &Arc<Walker>,
    page_size: usize,
) -> Result<Reply, Problem> {
    let query = Query::parse(Parameters(call.query()), page_size)?;
    let mut walked = walker.walked().await.map_err(unavailable)?;
    let mut outcome = Outcome::Hit;
    if call.now() >= walked.tally.validity.fresh_until
        || walked.catalogue.is_none()
        || walker.is_purged(&walked)
    {
        let renewed = Box::pin(walker.renewed(Need::Current))
            .await
            .map_err(unavailable)?;
        outcome = if renewed.serial == walked.serial {
            Outcome::Stale
        } else {
            renewed.tally.validity.outcome
        };
        walked = renewed;
    }
    let Some(catalogue) = &walked.catalogue else {
        return Err(unavailable(walker.still_walking()));
    };
    // If not even the anchor's own list is known, there is nothing to offer.
    if catalogue.entries.len() <= 1
        && walked.tree.gap_at(&walked.tree.anchor).is_some()
        && let Some(failure) = doubt::about_strangers(&walked.tree)
    {
        return Err(unavailable(failure));
    }

    let mut validity = walked.tally.validity;
    validity.outcome = outcome;
    let inputs = query.fingerprint().with_number(walked.serial);
    let now = call.now();
    let rendering = walker.pages.get_or_build(inputs, || async move {
        let page = work::bulk(move || query.render(&walked, now)).await??;
        let keep = Keep::Until(page.expiry.min(now + KEEP_PAGE));
        Ok((page, keep))
    });
    let page = rendering.await?.value;
    let validity = validity
        .until(page.expiry)
        .provisional_if(!page.missing.is_empty());
    let reply = call.found(&page.body, validity, None).await;
    Ok(declare_partial(reply, &page.missing))
}

impl Query {
    fn parse(parameters: Parameters<'_>, page_size: usize) -> Result<Self, Problem> {
        let marks = older_forms::parameter(parameters, "trust_mark_type");
        // go-oidfed sends zeros and empty values for what is not set.
        let has_limit = parameters.first("limit").is_some_and(|limit| limit != "0");

        Ok(Self {
            entity_types: parameters.all("entity_type").map(Into::into).collect(),
            trust_mark_types: marks.map(Into::into).collect(),
            words: search::Query::new(&parameters.first("query").unwrap_or_default()),
            entity_claims: claims(parameters, "entity_claims", &ENTITY_CLAIMS)?,
            ui_claims: claims(parameters, "ui_claims", &UI_CLAIMS)?,
            from: parameters.cursor()?.unwrap_or_default(),
            limit: if has_limit {
                parameters.limit(page_size)?
            } else {
                page_size
            },
        })
    }

    fn fingerprint(&self) -> Fingerprint {
        Fingerprint::new("collection")
            .with_all(&self.entity_types)
            .with_all(&self.trust_mark_types)
            .with_all(self.words.spellings())
            .with_all(&self.entity_claims)
            .with_all(&self.ui_claims)
            .with(&self.from)
            .with_number(self.limit as u64)
    }

    fn render(&self, walked: &Walked, now: Timestamp) -> Result<Page, Failure> {
        let none = Catalogue::default();
        let catalogue = walked.catalogue.as_ref().unwrap_or(&none);
        let entries = &catalogue.entries;
        let start = entries.partition_point(|entry| *entry.id < *self.from);
        let mut matching = entries
            .iter()
            .skip(start)
            .filter(|entry| now < entry.expiry && self.matches(entry));
        let entities = matching
            .by_ref()
            .take(self.limit)
            .map(|entry| self.info(entry))
            .collect();

        let gaps = walked.tree.gaps.iter().map(|(id, _)| id);
        let expired = entries
            .iter()
            .filter(|entry| entry.expiry <= now)
            .map(|entry| &entry.id);
        let missing: BTreeSet<_> = gaps.chain(&catalogue.doubtful).chain(expired).collect();
        let body = Body {
            entities,
            next: matching.next().map(|entry| encode_cursor(&entry.id)),
            last_updated: walked.started.seconds(),
            incomplete: !missing.is_empty(),
        };
        let body = serde_json::to_vec(&body).map_err(Failure::invalid)?;
        let expiries = entries
            .iter()
            .map(|entry| entry.expiry)
            .filter(|expiry| now < *expiry);
        Ok(Page {
            body: Representation::made(body, JSON),
            missing: missing
                .into_iter()
                .take(MOST_NAMED)
                .map(|id| header_safe(id))
                .collect(),
            expiry: expiries.min().unwrap_or(Timestamp::NEVER),
        })
    }

    fn matches(&self, entry: &Entry) -> bool {
        let has_type = entry
            .ui_infos
            .keys()
            .any(|name| allows(&self.entity_types, name));
        let has_marks = self.trust_mark_types.iter().all(|wanted| {
            entry
                .trust_marks
                .iter()
                .any(|mark| mark.trust_mark_type == *wanted)
        });
        let has_words = self.words.is_in(&entry.words);
        (has_type || self.entity_types.is_empty()) && has_marks && has_words
    }

    fn info<'a>(&self, entry: &'a Entry) -> EntityInfo<'a> {
        let wants = |claim| allows(&self.entity_claims, claim);
        let mut ui_infos = BTreeMap::new();
        for (entity_type, info) in entry.ui_infos.iter().filter(|_| wants("ui_infos")) {
            let claims = info.iter().filter(|(name, _)| {
                allows(&self.ui_claims, without_language(name)) || self.ui_claims.contains(*name)
            });
            let claims: BTreeMap<_, _> =
                claims.map(|(name, value)| (name.as_str(), value)).collect();
            let is_wanted =
                allows(&self.entity_types, entity_type) || entity_type == FEDERATION_ENTITY;
            if is_wanted && !claims.is_empty() {
                ui_infos.insert(entity_type.as_str(), claims);
            }
        }
        EntityInfo {
            entity_id: &entry.id,
            entity_types: wants("entity_types")
                .then(|| entry.ui_infos.keys().map(String::as_str).collect()),
            ui_infos,
            trust_marks: if wants("trust_marks") {
                &entry.trust_marks
            } else {
                &[]
            },
        }
    }
}

impl Weigh for Page {
    fn weight(&self) -> usize {
        self.body.weight() + self.missing.iter().map(String::len).sum::<usize>()
    }
}

fn allows(wanted: &BTreeSet<String>, name: &str) -> bool {
    wanted.is_empty() || wanted.contains(name)
}

/// The claims that the parameter `name` asks for. Each must be one of `supported`, in any language.
fn claims(
    parameters: Parameters<'_>,
    name: &str,
    supported: &[&str],
) -> Result<BTreeSet<String>, Problem> {
    let claims = parameters.names(name);
    if claims
        .iter()
        .all(|claim| supported.contains(&without_language(claim)))
    {
        return Ok(claims.into_iter().collect());
    }
    let problem = Problem::bad_request(format!("{name} takes only {}", supported.join(", ")));
    Err(problem.coded("unsupported_claim"))
}

/// A superior can list any text as an identifier.
fn header_safe(id: &str) -> String {
    let characters = id.chars().take(LONGEST_NAME);
    characters
        .map(|character| {
            if character.is_ascii_graphic() {
                character
            } else {
                '?'
            }
        })
        .collect()
}

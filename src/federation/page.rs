//! One page of the extended listing: its rows, with the claims that were asked for.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde_json::value::to_raw_value;

use super::{
    JSON,
    anchor::Anchor,
    index::Row,
    jws::Keys,
    lists::KEEP_RENDERED,
    merge::Merge,
    query::{PageQuery, STATEMENT, TIMESTAMPS, encode_cursor},
    statement::{self, Claims, Expected},
};
use crate::{
    cache::{Value, Weigh},
    clock::Timestamp,
    reply::{Outcome, Representation, Storable, Validity},
    upstream::Failure,
    work,
};

/// A page that needs statements from a fetch endpoint has at most this many rows.
const MOST_FETCHED: usize = 100;
const FETCHES_AT_A_TIME: usize = 8;

pub struct Job {
    pub anchors: Vec<Arc<Anchor>>,
    pub merge: Merge,
    pub query: PageQuery,
    pub now: Timestamp,
    pub nesting: usize,
}

pub struct Page {
    pub body: Representation,
    /// Of the statements in it.
    pub validity: Validity,
}

impl Weigh for Page {
    fn weight(&self) -> usize {
        self.body.weight()
    }
}

/// A row on its way out.
struct Item {
    source: usize,
    id: String,
    members: Claims,
    /// An extended listing keeps revoked entities, for which there is no statement any more.
    is_listed_bare: bool,
    statement: Statement,
}

enum Statement {
    Unneeded,
    /// The listing has none, or none that holds.
    Missing,
    Verified(String, Timestamp),
}

/// The page, and how long it may be kept.
pub async fn build(job: Job) -> Result<(Page, Timestamp), Failure> {
    let mut keys = Vec::new();
    for (anchor, listing) in job.anchors.iter().zip(&job.merge.listings) {
        let has_statements = listing
            .as_ref()
            .is_some_and(|listing| listing.has_statements);
        keys.push(if has_statements {
            anchor.keys().await.ok()
        } else {
            None
        });
    }
    let job = Arc::new(job);
    let selecting = Arc::clone(&job);
    let (items, next) = work::offload(move || selecting.select(&keys)).await?;

    let completing = items.into_iter().map(|item| job.complete(item));
    let (items, validities): (Vec<_>, Vec<_>) = stream::iter(completing)
        .buffered(FETCHES_AT_A_TIME)
        .try_collect()
        .await?;
    let mut validity = validities
        .into_iter()
        .fold(Validity::NEUTRAL, Validity::and);
    let keep_until = match validity.storable {
        Storable::Yes => validity.fresh_until.min(job.now + KEEP_RENDERED),
        _ => job.now,
    };
    if job.now < keep_until {
        // How the statements came is no news to those who get this page later.
        validity.outcome = Outcome::Local;
    }
    let body = work::offload(move || job.render(items, next)).await??;
    Ok((Page { body, validity }, keep_until))
}

impl Job {
    /// The rows of the page, and the identifier that follows them.
    fn select(&self, keys: &[Option<Arc<Keys>>]) -> (Vec<Item>, Option<String>) {
        let (mut items, mut limit) = (Vec::new(), self.query.limit);
        for (source, row) in self
            .merge
            .from(&self.query.from)
            .filter(|(_, row)| self.query.changed.contains(&row.changed))
        {
            let item = (items.len() < limit)
                .then(|| self.item(source, row, keys.get(source).and_then(Option::as_deref)));
            if item
                .as_ref()
                .is_some_and(|item| matches!(item.statement, Statement::Missing))
            {
                limit = limit.min(MOST_FETCHED);
            }
            match item.filter(|_| items.len() < limit) {
                Some(item) => items.push(item),
                None => return (items, Some(row.id.into())),
            }
        }
        (items, None)
    }

    fn item(&self, source: usize, row: Row<'_>, keys: Option<&Keys>) -> Item {
        let mut members: Claims = if row.members.is_empty() {
            Claims::new()
        } else {
            serde_json::from_str(row.members).unwrap_or_default()
        };
        members.retain(|_, value| value.get() != "null");
        let listed = members.remove(STATEMENT);
        let is_listed_bare = listed.is_none();
        let is_needed = match self.query.chooses_claims {
            true => self
                .query
                .selection
                .claims
                .iter()
                .any(|claim| !members.contains_key(claim)),
            false => listed.is_some(),
        };
        let verify = || {
            let jwt: String = serde_json::from_str(listed?.get()).ok()?;
            let expected = Expected {
                issuer: &self.anchors.get(source)?.id,
                subject: row.id,
                now: self.now,
                nesting: self.nesting,
            };
            let expiry = expected.verify(&jwt, keys?).ok()?;
            Some(Statement::Verified(jwt, expiry))
        };
        let statement = if is_needed {
            verify().unwrap_or(Statement::Missing)
        } else {
            Statement::Unneeded
        };
        Item {
            source,
            id: row.id.into(),
            is_listed_bare,
            members,
            statement,
        }
    }

    /// A statement that cannot be had fails the page. A missing claim would be a wrong answer.
    async fn complete(&self, mut item: Item) -> Result<(Item, Validity), Failure> {
        let validity = match (&item.statement, self.anchors.get(item.source)) {
            (Statement::Verified(_, expiry), _) => Validity::NEUTRAL.until(*expiry),
            (Statement::Missing, Some(anchor)) => {
                let answer = Box::pin(anchor.statement(&item.id)).await?;
                if answer.value().is_none() && item.is_listed_bare && !anchor.is_plain() {
                    return Ok((item, answer.validity()));
                }
                let lacking = || {
                    Failure::invalid(format!(
                        "it lists {} but has no statement about it",
                        item.id
                    ))
                    .of(anchor.name())
                };
                let document = answer.value().ok_or_else(lacking)?;
                item.statement = Statement::Verified(
                    statement::text(document.representation.body()).into(),
                    document.expiry(),
                );
                answer.validity()
            }
            _ => Validity::NEUTRAL,
        };
        Ok((item, validity))
    }

    fn render(&self, items: Vec<Item>, next: Option<String>) -> Result<Representation, Failure> {
        #[derive(Serialize)]
        struct Body {
            immediate_subordinate_entities: Vec<Entity>,
            // A real client rejects a null here.
            #[serde(skip_serializing_if = "Option::is_none")]
            next_entity_id: Option<String>,
            #[serde(skip_serializing_if = "Option::is_none")]
            next: Option<String>,
        }
        #[derive(Serialize)]
        struct Entity {
            id: String,
            #[serde(flatten)]
            claims: Claims,
        }
        let PageQuery {
            selection,
            chooses_claims,
            shows_timestamps,
            ..
        } = &self.query;
        let entity = |Item {
                          id,
                          members: mut claims,
                          statement,
                          ..
                      }| {
            claims.retain(|name, _| {
                selection.claims.contains(name)
                    || (*shows_timestamps && TIMESTAMPS.contains(&name.as_str()))
            });
            if let Statement::Verified(jwt, _) = statement {
                if selection.claims.iter().any(|claim| claim != STATEMENT) {
                    let stated = statement::claims(&jwt, self.nesting)?
                        .into_iter()
                        .filter(|(name, _)| selection.claims.contains(name));
                    claims = stated.chain(claims).collect();
                }
                if !chooses_claims || selection.claims.contains(STATEMENT) {
                    claims.insert(
                        STATEMENT.into(),
                        to_raw_value(&jwt).map_err(Failure::invalid)?,
                    );
                }
            }
            Ok::<_, Failure>(Entity { id, claims })
        };
        let entities = items.into_iter().map(entity).collect::<Result<_, _>>()?;
        let body = Body {
            immediate_subordinate_entities: entities,
            next: next.as_deref().map(encode_cursor),
            next_entity_id: next,
        };
        Ok(Representation::made(
            serde_json::to_vec(&body).map_err(Failure::invalid)?,
            JSON,
        ))
    }
}

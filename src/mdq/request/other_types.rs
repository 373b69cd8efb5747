//! Media types other than SAML metadata, such as the JSON of discovery services. They pass
//! unchecked.

use std::{collections::HashSet, sync::Arc, time::Duration};

use http::{HeaderValue, StatusCode, header};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    Wanted,
    accept::{JSON, require_charset},
};
use crate::{
    cache::{Answer, Bounds, Checked, Document, Fetch, Keep, Origin, Payload, Value, Wait},
    digest::Fingerprint,
    json::{self, JsonError},
    mdq::{
        Mdq,
        choose::Resolved,
        source::{Kind, Presence, Provider},
    },
    reply::{Call, Problem, Reply, Representation, Validity},
    upstream::{Failure, Purpose, Request},
    work,
};

const KEEP_MERGED: Duration = Duration::from_hours(1);

/// A document whose content is not looked at.
type Unchecked = Document<()>;

/// What an upstream has of an entity in one media type. None if it has it only in others.
type Offer = Presence<Option<Arc<Unchecked>>>;

impl Mdq {
    /// None if it is not to be had in `media_type`.
    pub(super) async fn in_other_type(
        &self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
        media_type: &str,
    ) -> Result<Option<Reply>, Problem> {
        let has_several = self.covering(wanted).count() > 1;
        let reply = match wanted {
            Wanted::All if has_several => self.all_in_type(call, media_type).await?,
            // One upstream's list would pass for the whole collection.
            Wanted::Path(_) if has_several => None,
            _ => self.first_in_type(call, wanted, media_type).await?,
        };
        Ok(reply.map(sandboxed))
    }

    /// Only the first upstream that has the entity speaks for it, even if not in this type.
    async fn first_in_type(
        &self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
        media_type: &str,
    ) -> Result<Option<Reply>, Problem> {
        let ask = |provider, _| self.offer(provider, call, wanted, media_type);
        let Resolved::Entity(Some(document), validity) = self.resolve_by(call, wanted, ask).await?
        else {
            return Ok(None);
        };
        if let Some(charset) = charset(&document) {
            require_charset(call, charset)?;
        }
        Ok(Some(call.found(&document, validity, None).await))
    }

    async fn offer(
        &self,
        provider: &Provider,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
        media_type: &str,
    ) -> Result<Offer, Failure> {
        if let Some(answer) = self
            .ask_for_type(provider, call, wanted, media_type)
            .await?
        {
            let Some(document) = answer.value() else {
                return Ok(Offer::Lacks(answer.validity()));
            };
            let in_type = is_of_type(document, media_type).then(|| Arc::clone(document));
            return Ok(Offer::Has(in_type, answer.validity()));
        }
        if *wanted == Wanted::All {
            return Ok(Offer::Collection);
        }
        Ok(match provider.look_up(wanted, Wait::Fully).await? {
            Presence::Has(_, validity) => Offer::Has(None, validity),
            Presence::Lacks(validity) => Offer::Lacks(validity),
            Presence::LeftOut(validity, reason) => Offer::LeftOut(validity, reason),
            Presence::Collection => Offer::Collection,
        })
    }

    /// `entities` over several upstreams. A list that lacked one of them would be a wrong answer.
    async fn all_in_type(
        &self,
        call: &Call<'_>,
        media_type: &str,
    ) -> Result<Option<Reply>, Problem> {
        if media_type != JSON {
            return Ok(None);
        }
        let mut validity = Validity::NEUTRAL;
        let mut lists = Vec::new();
        for provider in self.covering(&Wanted::All) {
            let offer = self.offer(provider, call, &Wanted::All, JSON).await?;
            let Offer::Has(Some(list), its_validity) = offer else {
                return Ok(None);
            };
            validity = validity.and(its_validity);
            lists.push(list);
        }
        let merged = self.merge_json(lists).await?;
        Ok(Some(call.found(&merged, validity, None).await))
    }

    /// None if the upstream may not be asked, or refuses the type. An answer of another type is
    /// cached all the same, so that the upstream is not asked again.
    async fn ask_for_type(
        &self,
        provider: &Provider,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
        media_type: &str,
    ) -> Result<Option<Answer<Unchecked>>, Failure> {
        let responder = match &provider.kind {
            Kind::Responder(responder) if responder.gives_unchecked_types => responder,
            _ => return Ok(None),
        };
        let Ok(accept) = media_type.parse() else {
            return Ok(None);
        };
        let path = match call.head.uri.query() {
            Some(query) => format!("{}?{query}", wanted.path()),
            None => wanted.path(),
        };
        let distinction = Fingerprint::new("other type")
            .with(media_type)
            .with(call.query());
        let key = wanted.key(&provider.namespace.variant(distinction.clone()));
        let fetch = || {
            let origin = Origin::Upstream(Arc::clone(&responder.upstream));
            let request = Request {
                is_custom: true,
                purpose: Purpose::Search,
                ..wanted.request(path, accept)
            };
            Fetch::new(&self.cache.network, origin, request, |payload, _| {
                accept_unchecked(payload).map(Some)
            })
            .formerly(wanted.former_key(responder.former_key.variant(distinction)))
        };
        match self.cache.get(&key, Wait::Fully, fetch).await {
            Err(failure) if failure.has_status(StatusCode::NOT_ACCEPTABLE) => Ok(None),
            other => other.map(Some),
        }
    }

    async fn merge_json(&self, lists: Vec<Arc<Unchecked>>) -> Result<Arc<Representation>, Failure> {
        let digests = lists.iter().map(|list| list.digest());
        let inputs = Fingerprint::new("merged JSON").with_all(digests);

        let nesting = self.cache.network.limits.nesting;

        let build = || async move {
            let body = work::bulk(move || join_rows(&lists, nesting))
                .await?
                .map_err(|error| Failure::invalid(error).of("an upstream's list of entities"))?;
            Ok((Representation::made(body, JSON), Keep::For(KEEP_MERGED)))
        };
        Ok(self.merged_json.get_or_build(inputs, build).await?.value)
    }
}

fn accept_unchecked(payload: &Payload) -> Result<Checked<()>, Failure> {
    Ok(Checked {
        parsed: (),
        bounds: Bounds::NONE,
        content_type: payload.content_type.parse().map_err(Failure::invalid)?,
    })
}

/// Joins arrays of objects, each `entityID` once.
fn join_rows(lists: &[Arc<Unchecked>], nesting: usize) -> Result<Vec<u8>, JsonError> {
    #[derive(Deserialize)]
    struct Row {
        #[serde(rename = "entityID")]
        entity_id: String,
    }

    let mut seen = HashSet::new();
    let mut merged = Vec::new();
    for list in lists {
        for row in json::parse::<Vec<&RawValue>>(list.representation.body(), nesting)? {
            let Row { entity_id } = serde_json::from_str(row.get())?;
            if seen.insert(entity_id) {
                merged.push(row);
            }
        }
    }
    Ok(serde_json::to_vec(&merged)?)
}

/// The type may be one that a browser would run.
fn sandboxed(reply: Reply) -> Reply {
    let sandbox = HeaderValue::from_static("sandbox");
    let nosniff = HeaderValue::from_static("nosniff");
    reply
        .with(header::CONTENT_SECURITY_POLICY, sandbox)
        .with(header::X_CONTENT_TYPE_OPTIONS, nosniff)
}

/// The media type, and then its parameters.
fn type_parts(document: &Unchecked) -> impl Iterator<Item = &str> {
    let content_type = document.representation.content_type();
    let text = content_type.to_str().unwrap_or_default();
    text.split(';').map(str::trim)
}

fn is_of_type(document: &Unchecked, media_type: &str) -> bool {
    type_parts(document)
        .next()
        .is_some_and(|own| own.eq_ignore_ascii_case(media_type))
}

fn charset(document: &Unchecked) -> Option<&str> {
    type_parts(document)
        .filter_map(|part| part.split_once('='))
        .find(|(name, _)| name.eq_ignore_ascii_case("charset"))
        .map(|(_, charset)| charset.trim_matches('"'))
}

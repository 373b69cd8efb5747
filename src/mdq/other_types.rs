//! Media types other than SAML metadata, such as the JSON of discovery services. They pass unchecked.

use std::{collections::HashSet, sync::Arc, time::Duration};

use http::{HeaderValue, StatusCode, header};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    Mdq,
    publish::require_charset,
    source::{Source, request},
    wanted::Wanted,
};
use crate::{
    cache::{Answer, Bounds, Checked, Document, Fetch, Namespace, Origin, Subject, Value, Wait},
    digest::Fingerprint,
    json,
    reply::{Call, Problem, Reply, Representation, Validity},
    upstream::{Failure, Request},
    work,
};

const JSON: &str = "application/json";

impl Mdq {
    /// None if it is not to be had in `media_type`.
    pub(super) async fn in_other_type(
        &self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
        media_type: &str,
    ) -> Result<Option<Reply>, Problem> {
        let sources: Vec<_> = self
            .sources
            .iter()
            .filter(|source| source.covers(wanted))
            .collect();
        let reply = match wanted {
            Wanted::All if sources.len() > 1 => {
                self.all_in_type(call, &sources, media_type).await?
            }
            _ => {
                self.first_in_type(call, &sources, wanted, media_type)
                    .await?
            }
        };
        // The type may be one that a browser would run.
        Ok(reply.map(|reply| {
            reply
                .with(
                    header::CONTENT_SECURITY_POLICY,
                    HeaderValue::from_static("sandbox"),
                )
                .with(
                    header::X_CONTENT_TYPE_OPTIONS,
                    HeaderValue::from_static("nosniff"),
                )
        }))
    }

    /// Only the first upstream that has the entity speaks for it, even if not in this type.
    async fn first_in_type(
        &self,
        call: &Call<'_>,
        sources: &[&Source],
        wanted: &Wanted<'_>,
        media_type: &str,
    ) -> Result<Option<Reply>, Problem> {
        let (mut validity, mut failure) = (Validity::NEUTRAL, None);
        for source in sources {
            let absence = match self.ask_for_type(source, call, wanted, media_type).await {
                Ok(Some(answer)) => match answer.value() {
                    Some(document) if is_of_type(document, media_type) => {
                        charset(document)
                            .map_or(Ok(()), |charset| require_charset(call, charset))?;
                        let validity = validity.and(answer.validity());
                        let validity = validity.provisional_if(failure.is_some());
                        return Ok(Some(call.found(document, validity, None).await));
                    }
                    Some(_) => return Ok(None),
                    None => Ok(answer.validity()),
                },
                Ok(None) if *wanted == Wanted::All => return Ok(None),
                Ok(None) => match source.get(wanted, Wait::Fully).await {
                    Ok(answer) if !source.lacks(&answer, wanted) => return Ok(None),
                    other => other.map(|answer| answer.validity()),
                },
                Err(error) => Err(error),
            };
            match absence {
                Ok(absence) => validity = validity.and(absence),
                Err(error) if self.may_pass(source, wanted, &error) => {
                    failure = failure.or(Some(error))
                }
                Err(error) => return Err(error.into()),
            }
        }
        Err(failure.map_or_else(
            || Problem::absent("no upstream has this entity", validity),
            Into::into,
        ))
    }

    /// A list that lacked an upstream would be a wrong answer.
    async fn all_in_type(
        &self,
        call: &Call<'_>,
        sources: &[&Source],
        media_type: &str,
    ) -> Result<Option<Reply>, Problem> {
        let (mut validity, mut documents) = (Validity::NEUTRAL, Vec::new());
        for source in sources.iter().filter(|_| media_type == JSON) {
            let Some(answer) = self.ask_for_type(source, call, &Wanted::All, JSON).await? else {
                break;
            };
            validity = validity.and(answer.validity());
            documents.extend(
                answer
                    .value()
                    .filter(|document| is_of_type(document, JSON))
                    .cloned(),
            );
        }
        if documents.len() < sources.len() {
            return Ok(None);
        }
        Ok(Some(
            call.found(&self.merge_json(call, documents).await?, validity, None)
                .await,
        ))
    }

    /// None if the upstream may not be asked, or refuses the type. An answer of another type is cached
    /// all the same, so that the upstream is not asked again.
    async fn ask_for_type(
        &self,
        source: &Source,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
        media_type: &str,
    ) -> Result<Option<Answer<Document<()>>>, Failure> {
        let (Some(responder), true, Ok(accept)) = (
            &source.responder,
            source.gives_unchecked_types,
            media_type.parse(),
        ) else {
            return Ok(None);
        };
        let path = call.head.uri.query().map_or_else(
            || wanted.path(),
            |query| format!("{}?{query}", wanted.path()),
        );
        let key = wanted.key(
            &source.namespace.variant(
                Fingerprint::new("other type")
                    .with(media_type)
                    .with(call.query()),
            ),
        );
        let fetch = || {
            let origin = Origin::Upstream(Arc::clone(responder));
            let request = Request {
                is_custom: true,
                ..request(path, accept, wanted)
            };
            Fetch::new(&self.cache.network, origin, request, |payload, _| {
                let content_type = payload.content_type.parse().map_err(Failure::invalid)?;
                Ok(Some(Checked {
                    parsed: (),
                    bounds: Bounds::NONE,
                    content_type,
                }))
            })
        };
        match self.cache.get(&key, Wait::Fully, fetch).await {
            Err(failure) if failure.has_status(StatusCode::NOT_ACCEPTABLE) => Ok(None),
            other => other.map(Some),
        }
    }

    /// Joins arrays of objects, each `entityID` once.
    async fn merge_json(
        &self,
        call: &Call<'_>,
        documents: Vec<Arc<Document<()>>>,
    ) -> Result<Arc<Representation>, Failure> {
        #[derive(Deserialize)]
        struct Row {
            #[serde(rename = "entityID")]
            entity_id: String,
        }
        let inputs = Fingerprint::new("merged JSON")
            .with_all(documents.iter().map(|document| document.digest()));
        let (nesting, keep_until) = (
            self.cache.network.limits.nesting,
            call.now() + Duration::from_hours(1),
        );
        let merge = move || {
            let (mut seen, mut merged) = (HashSet::new(), Vec::new());
            for document in &documents {
                for row in json::parse::<Vec<&RawValue>>(document.representation.body(), nesting)? {
                    if seen.insert(serde_json::from_str::<Row>(row.get())?.entity_id) {
                        merged.push(row);
                    }
                }
            }
            Ok::<_, json::JsonError>((
                Representation::made(serde_json::to_vec(&merged)?, JSON),
                keep_until,
            ))
        };
        let build = || async {
            work::offload(merge)
                .await?
                .map_err(|error| Failure::invalid(error).of("an upstream's list of entities"))
        };
        self.cache
            .derive(
                &Namespace::MERGED.variant(inputs).key(Subject::default()),
                build,
            )
            .await
    }
}

/// The media type, and then its parameters.
fn type_parts(document: &Document<()>) -> impl Iterator<Item = &str> {
    document
        .representation
        .content_type()
        .to_str()
        .unwrap_or_default()
        .split(';')
        .map(str::trim)
}

fn is_of_type(document: &Document<()>, media_type: &str) -> bool {
    type_parts(document)
        .next()
        .is_some_and(|own| own.eq_ignore_ascii_case(media_type))
}

fn charset(document: &Document<()>) -> Option<&str> {
    let mut parameters = type_parts(document).filter_map(|part| part.split_once('='));
    parameters
        .find(|(name, _)| name.eq_ignore_ascii_case("charset"))
        .map(|(_, charset)| charset.trim_matches('"'))
}

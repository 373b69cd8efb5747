//! Media types other than SAML metadata, such as the JSON of discovery services. They pass unchecked.

use std::{collections::HashSet, sync::Arc, time::Duration};

use http::{HeaderValue, StatusCode, header};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    Mdq,
    source::{Source, request},
    wanted::Wanted,
};
use crate::{
    cache::{Answer, Bounds, Checked, Document, Fetch, Namespace, Origin, Subject, Value, Wait},
    digest::Fingerprint,
    json,
    reply::{Call, Problem, Reply, Representation, Validity},
    upstream::Failure,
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
        let sources: Vec<_> = self.sources.iter().filter(|source| source.covers(wanted)).collect();
        let merges = *wanted == Wanted::All && sources.len() > 1;
        let (mut validity, mut failure, mut absences) = (Validity::NEUTRAL, None, 0);
        let mut documents = Vec::new();
        for source in &sources {
            match self.ask_for_type(source, call, wanted, media_type).await {
                Ok(None) => {}
                Ok(Some(answer)) => {
                    validity = validity.and(answer.validity());
                    absences += usize::from(answer.value().is_none());
                    documents.extend(
                        answer.value().filter(|document| document.representation.content_type() == media_type).cloned(),
                    );
                }
                Err(error) if merges || !self.pass_over => return Err(error.into()),
                Err(error) => failure = failure.or(Some(error)),
            }
            if !merges && !documents.is_empty() {
                break;
            }
        }
        let reply = match (documents.first(), failure) {
            (None, Some(failure)) => return Err(failure.into()),
            (None, None) if absences == sources.len() => {
                return Err(Problem::absent("no upstream has this entity", validity));
            }
            (Some(document), failure) if !merges => {
                let validity = if failure.is_some() { validity.provisional() } else { validity };
                call.found(&document.representation, validity, None).await
            }
            (Some(_), _) if media_type == JSON && documents.len() == sources.len() => {
                call.found(&*self.merge_json(call, documents).await?, validity, None).await
            }
            _ => return Ok(None),
        };
        // The type may be one that a browser would run.
        Ok(Some(
            reply
                .with(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"))
                .with(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        ))
    }

    /// The answer may be of another type. It is cached all the same, so that the upstream is not asked again.
    async fn ask_for_type(
        &self,
        source: &Source,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
        media_type: &str,
    ) -> Result<Option<Answer<Document<()>>>, Failure> {
        let (Some(responder), true, Ok(accept)) = (&source.responder, source.gives_unchecked_types, media_type.parse())
        else {
            return Ok(None);
        };
        let path = call.head.uri.query().map_or_else(|| wanted.path(), |query| format!("{}?{query}", wanted.path()));
        let key =
            wanted.key(&source.namespace.variant(Fingerprint::new("other type").with(media_type).with(call.query())));
        let fetch = || {
            let origin = Origin::Upstream(Arc::clone(responder));
            Fetch::new(&self.cache.network, origin, request(path, accept, wanted), |payload, _| {
                let content_type = payload.media_type.parse().map_err(Failure::invalid)?;
                Ok(Some(Checked { facts: (), bounds: Bounds::NONE, content_type }))
            })
        };
        match self.cache.get(&key, Wait::Fully, fetch).await {
            Err(failure)
                if failure.response().is_some_and(|response| response.status == StatusCode::NOT_ACCEPTABLE) =>
            {
                Ok(None)
            }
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
        let inputs = Fingerprint::new("merged JSON").with_all(documents.iter().map(|document| document.digest()));
        let (nesting, keep_until) = (self.cache.network.limits.nesting, call.now() + Duration::from_hours(1));
        let merge = move || {
            let (mut seen, mut merged) = (HashSet::new(), Vec::new());
            for document in &documents {
                for row in json::parse::<Vec<&RawValue>>(document.representation.body(), nesting)? {
                    if seen.insert(serde_json::from_str::<Row>(row.get())?.entity_id) {
                        merged.push(row);
                    }
                }
            }
            Ok::<_, json::JsonError>((Representation::made(serde_json::to_vec(&merged)?, JSON), keep_until))
        };
        let build = || async {
            work::offload(merge).await?.map_err(|error| Failure::invalid(error).of("an upstream's list of entities"))
        };
        self.cache.derive(&Namespace::MERGED.variant(inputs).key(Subject::default()), build).await
    }
}

//! `entities/<identifier>`: the first upstream that has it wins.

use std::sync::Arc;

use http::StatusCode;

use super::{
    Mdq,
    source::{Metadata, Source},
    wanted::Wanted,
};
use crate::{
    cache::{Answer, Wait},
    reply::{Call, Problem, Reply, Validity},
    upstream::{Cause, Failure},
};

/// How one pass over the upstreams ended.
enum Search<'a> {
    Found(Found<'a>),
    Absent(Validity),
    Failed(Failure),
    /// No other upstream has it, so a slow one has to be awaited after all.
    Impatient(Failure),
}

pub struct Found<'a> {
    pub source: &'a Source,
    pub answer: Answer<Metadata>,
    /// The entity's position, if the document is an aggregate upstream's.
    pub member: Option<usize>,
    /// With that of the absences before it.
    pub validity: Validity,
}

impl Found<'_> {
    pub fn document(&self) -> Result<&Arc<Metadata>, Failure> {
        self.answer.required()
    }
}

impl Mdq {
    pub(super) async fn lookup(
        &self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
    ) -> Result<Reply, Problem> {
        let mut wait = Wait::Briefly;
        loop {
            match self.search(call, wanted, wait).await {
                Search::Found(found) => return self.publish(call, wanted, &found).await,
                Search::Absent(validity) => {
                    return Err(Problem::absent("no upstream has this entity", validity));
                }
                Search::Impatient(_) if wait == Wait::Briefly => wait = Wait::Fully,
                Search::Failed(failure) if failure.has_status(StatusCode::NOT_ACCEPTABLE) => {
                    return Err(Problem::from(failure).with_status(StatusCode::NOT_ACCEPTABLE));
                }
                Search::Impatient(failure) | Search::Failed(failure) => return Err(failure.into()),
            }
        }
    }

    async fn search(&self, call: &Call<'_>, wanted: &Wanted<'_>, wait: Wait) -> Search<'_> {
        let mut validity = Validity::NEUTRAL;
        let mut failures = Vec::new();
        for source in self.sources.iter().filter(|source| source.covers(wanted)) {
            match source.get(wanted, wait).await {
                Ok(answer) => {
                    validity = validity.and(answer.validity());
                    let Some(document) = answer.value() else {
                        continue;
                    };
                    let member = source
                        .responder
                        .is_none()
                        .then(|| document.parsed.find(&wanted.subject(), call.now()));
                    if member != Some(None) {
                        let validity = validity.provisional_if(!failures.is_empty());
                        return Search::Found(Found {
                            source,
                            answer,
                            member: member.flatten(),
                            validity,
                        });
                    }
                }
                Err(failure) if self.may_pass(source, wanted, &failure) => failures.push(failure),
                Err(failure) => return Search::Failed(failure),
            }
        }
        let is_slow = failures
            .iter()
            .any(|failure| matches!(failure.cause, Cause::Slow));
        match failures
            .into_iter()
            .min_by_key(|failure| failure.has_status(StatusCode::NOT_ACCEPTABLE))
        {
            Some(failure) if is_slow => Search::Impatient(failure),
            Some(failure) => Search::Failed(failure),
            None => Search::Absent(validity),
        }
    }

    /// Passing over an upstream lets a lower one speak for an entity that may be the higher one's.
    pub(super) fn may_pass(&self, source: &Source, wanted: &Wanted<'_>, failure: &Failure) -> bool {
        match failure.cause {
            Cause::Untrusted => false,
            Cause::Slow => true,
            _ => self.pass_over || (!failure.is_bad_document() && source.lacked(wanted)),
        }
    }
}

//! `entities/<identifier>`: the first upstream that has it wins.

use http::StatusCode;

use super::{
    Mdq,
    provider::Provider,
    wanted::Wanted,
    word::{Found, Word},
};
use crate::{
    cache::Wait,
    reply::{Call, Precedence, Problem, Reply, Validity},
    upstream::{Cause, Failure},
};

/// How one pass over the upstreams ended.
enum Search<'a> {
    /// The validity includes that of the absences before it.
    Found(&'a Provider, Found, Validity),
    Absent(Validity),
    Failed(Failure),
    /// No other upstream has it, so a slow one has to be awaited after all.
    Impatient(Failure),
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
                Search::Found(provider, found, validity) => {
                    return self.publish(call, wanted, provider, &found, validity).await;
                }
                Search::Absent(validity) => return Err(no_such_entity(validity)),
                Search::Impatient(_) if wait == Wait::Briefly => wait = Wait::Fully,
                Search::Failed(failure) if failure.has_status(StatusCode::NOT_ACCEPTABLE) => {
                    return Err(Problem::from(failure).with_status(StatusCode::NOT_ACCEPTABLE));
                }
                Search::Impatient(failure) | Search::Failed(failure) => return Err(failure.into()),
            }
        }
    }

    async fn search(&self, call: &Call<'_>, wanted: &Wanted<'_>, wait: Wait) -> Search<'_> {
        let mut precedence = Precedence::new(call);
        for provider in &self.providers {
            let name = &provider.name;
            if !provider.covers(wanted) {
                precedence.out_of_scope(name);
                continue;
            }
            match provider.look_up(wanted, wait).await {
                Ok(Word::Has(found)) => {
                    let validity = precedence.answered(name, found.answer.validity());
                    return Search::Found(provider, found, validity);
                }
                Ok(Word::Lacks(validity)) => precedence.absent(name, validity),
                Err(failure) if self.may_pass(provider, wanted, &failure) => {
                    precedence.pass_over(name, failure);
                }
                Err(failure) => return Search::Failed(precedence.blocked(name, failure)),
            }
        }
        Search::exhausted(precedence)
    }

    /// Passing over an upstream lets a lower one speak for an entity that may be the higher one's.
    pub(super) fn may_pass(
        &self,
        provider: &Provider,
        wanted: &Wanted<'_>,
        failure: &Failure,
    ) -> bool {
        match failure.cause {
            Cause::Untrusted => false,
            Cause::Slow => true,
            _ => self.pass_over || (!failure.is_bad_document() && provider.lacked(wanted)),
        }
    }
}

impl Search<'_> {
    /// The end of a pass in which no upstream had the entity.
    fn exhausted(precedence: Precedence<'_>) -> Self {
        let failures = precedence.failures();
        let is_any_slow = failures
            .iter()
            .any(|failure| matches!(failure.cause, Cause::Slow));
        // The answer is 406 only if that is what each failed upstream said.
        let outage = failures
            .iter()
            .find(|failure| !failure.has_status(StatusCode::NOT_ACCEPTABLE))
            .cloned();
        match precedence.exhausted() {
            Ok(validity) => Self::Absent(validity),
            Err(first) if is_any_slow => Self::Impatient(outage.unwrap_or(first)),
            Err(first) => Self::Failed(outage.unwrap_or(first)),
        }
    }
}

pub fn no_such_entity(validity: Validity) -> Problem {
    Problem::absent("no upstream has this entity", validity)
}

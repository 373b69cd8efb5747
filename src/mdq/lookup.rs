//! `entities/<identifier>`: the first upstream that has it wins.

use http::StatusCode;

use super::{
    Mdq,
    accept::refusal,
    provider::Provider,
    wanted::Wanted,
    word::{Found, Word},
    xml::Reason,
};
use crate::{
    cache::Wait,
    reply::{Call, Precedence, Problem, Reply, Validity},
    upstream::{Cause, Failure},
};

/// What an identifier stands for on a mount.
pub enum Resolved {
    /// The validity includes that of the absences before it.
    Entity(Found, Validity),
    Collection,
}

/// Why a pass over the upstreams found nothing.
enum Miss {
    /// With the reason, if an upstream has it and it is left out.
    Absent(Validity, Option<Reason>),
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
        match self.resolve(call, wanted).await? {
            Resolved::Entity(found, validity) => self.publish(call, &found, validity).await,
            Resolved::Collection => Box::pin(self.upstream_collection(call, wanted)).await,
        }
    }

    pub(super) async fn resolve(
        &self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
    ) -> Result<Resolved, Problem> {
        let mut wait = Wait::Briefly;
        loop {
            match self.search(call, wanted, wait).await {
                Ok(resolved) => return Ok(resolved),
                Err(Miss::Absent(validity, reason)) => {
                    return Err(no_such_entity(validity, reason));
                }
                Err(Miss::Impatient(_)) if wait == Wait::Briefly => wait = Wait::Fully,
                Err(Miss::Impatient(failure) | Miss::Failed(failure)) => {
                    return Err(refusal(failure));
                }
            }
        }
    }

    async fn search(
        &self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
        wait: Wait,
    ) -> Result<Resolved, Miss> {
        let mut precedence = Precedence::new(call);
        let mut first_reason = None;
        // Failing upstreams that block the entity if its name is theirs, which a hash does not tell.
        let mut in_doubt: Vec<(&Provider, Failure)> = Vec::new();
        for provider in &self.providers {
            let name = &provider.name;
            let word = match provider.rules_out(wanted) {
                Some(Reason::OutOfScope) => {
                    precedence.out_of_scope(name);
                    continue;
                }
                Some(reason) => Ok(Word::LeftOut(Validity::NEUTRAL, reason)),
                None => provider.look_up(wanted, wait).await,
            };
            match word {
                Ok(Word::Has(found)) => {
                    let mut doubts = in_doubt.into_iter();
                    if let Some((owner, failure)) = doubts.find(|(each, _)| each.may_own(&found)) {
                        return Err(Miss::Failed(precedence.blocked(&owner.name, failure)));
                    }

                    let validity = precedence.answered(name, found.answer.validity());
                    return Ok(Resolved::Entity(found, validity));
                }
                Ok(Word::Collection) => return Ok(Resolved::Collection),
                Ok(Word::Lacks(validity)) => precedence.absent(name, validity),
                Ok(Word::LeftOut(validity, reason)) => {
                    precedence.left_out(name, validity, || reason.to_string());
                    let is_final = self.is_final(&reason);
                    first_reason.get_or_insert(reason);
                    if is_final {
                        break;
                    }
                }
                Err(failure) if self.may_pass(provider, wanted, &failure) => {
                    precedence.pass_over(name, failure);
                }
                Err(failure) if provider.needs_name_for(wanted) => {
                    in_doubt.push((provider, failure.clone()));
                    precedence.pass_over(name, failure);
                }
                Err(failure) => return Err(Miss::Failed(precedence.blocked(name, failure))),
            }
        }
        Err(Miss::exhausted(precedence, first_reason))
    }

    /// Passing over an upstream lets a lower one speak for an entity that may be the higher one's.
    pub(super) fn may_pass(
        &self,
        provider: &Provider,
        wanted: &Wanted<'_>,
        failure: &Failure,
    ) -> bool {
        match failure.cause {
            Cause::Slow => true,
            _ if provider.lacked(wanted, failure) => true,
            Cause::Untrusted => false,
            _ => self.pass_over,
        }
    }

    /// Whether no lower upstream may speak for an entity that is left out for this `reason`. A
    /// typing mistake in an entity must not hand its name to someone else.
    pub(super) fn is_final(&self, reason: &Reason) -> bool {
        reason.is_fault() && !self.pass_over
    }
}

impl Miss {
    /// The end of a pass in which no upstream had the entity.
    fn exhausted(precedence: Precedence<'_>, reason: Option<Reason>) -> Self {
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
            Ok(validity) => Self::Absent(validity, reason),
            Err(first) if is_any_slow => Self::Impatient(outage.unwrap_or(first)),
            Err(first) => Self::Failed(outage.unwrap_or(first)),
        }
    }
}

pub fn no_such_entity(validity: Validity, reason: Option<Reason>) -> Problem {
    match reason {
        Some(reason) => Problem::absent(format!("this entity is left out: {reason}"), validity),
        None => Problem::absent("no upstream has this entity", validity),
    }
}

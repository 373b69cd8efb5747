//! One identifier: the upstreams are asked in order, until the rule takes or blocks.

use http::StatusCode;

use super::rule::{Ruling, Standing};
use crate::{
    cache::Wait,
    mdq::{
        Mdq,
        admit::Reason,
        request::{Wanted, refusal},
        source::{Found, Presence, Provider},
    },
    reply::{Call, Precedence, Problem, Validity},
    upstream::{Cause, Failure},
};

/// What an identifier stands for on a mount.
pub enum Resolved<T = Found> {
    /// The validity includes that of the absences before it.
    Entity(T, Validity),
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
    /// The SAML metadata that counts for what is `wanted`.
    pub(in crate::mdq) async fn resolve(
        &self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
    ) -> Result<Resolved, Problem> {
        self.resolve_by(call, wanted, |provider, wait| {
            provider.look_up(wanted, wait)
        })
        .await
    }

    /// The same in any form. `ask` gets what one upstream has.
    pub(in crate::mdq) async fn resolve_by<'a, T, F>(
        &'a self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
        ask: impl Fn(&'a Provider, Wait) -> F,
    ) -> Result<Resolved<T>, Problem>
    where
        F: Future<Output = Result<Presence<T>, Failure>>,
    {
        let mut wait = Wait::Briefly;
        loop {
            match self.pass(call, wanted, |each| ask(each, wait)).await {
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

    async fn pass<'a, T, F>(
        &'a self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
        ask: impl Fn(&'a Provider) -> F,
    ) -> Result<Resolved<T>, Miss>
    where
        F: Future<Output = Result<Presence<T>, Failure>>,
    {
        let mut precedence = Precedence::new(call);
        let mut first_reason = None;
        // Failing upstreams that block the entity if its name is theirs, which a hash does not tell.
        let mut in_doubt = Vec::new();
        for provider in &self.providers {
            let name = &provider.name;
            let presence = match provider.rules_out(wanted) {
                Some(Reason::OutOfScope) => {
                    precedence.out_of_scope(name);
                    continue;
                }
                Some(reason) => Ok(Presence::LeftOut(Validity::NEUTRAL, reason)),
                None => ask(provider).await,
            };
            let is_blocking =
                standing(provider, wanted, &presence).ruling(self.pass_over) == Ruling::Block;
            match presence {
                Ok(Presence::Has(found, validity)) => {
                    if !in_doubt.is_empty()
                        && let Some((owner, failure)) =
                            Box::pin(owner(in_doubt, provider, wanted)).await
                    {
                        return Err(Miss::Failed(precedence.blocked(&owner.name, failure)));
                    }
                    return Ok(Resolved::Entity(found, precedence.answered(name, validity)));
                }
                Ok(Presence::Collection) => return Ok(Resolved::Collection),
                Ok(Presence::Lacks(validity)) => precedence.absent(name, validity),
                Ok(Presence::LeftOut(validity, reason)) => {
                    precedence.left_out(name, validity, || reason.to_string());
                    if is_blocking {
                        return Err(Miss::exhausted(precedence, Some(reason)));
                    }
                    first_reason.get_or_insert(reason);
                }
                Err(failure) if !is_blocking => precedence.pass_over(name, failure),
                Err(failure) if provider.needs_name_for(wanted) => {
                    in_doubt.push((provider, failure.clone()));
                    precedence.pass_over(name, failure);
                }
                Err(failure) => return Err(Miss::Failed(precedence.blocked(name, failure))),
            }
        }
        Err(Miss::exhausted(precedence, first_reason))
    }
}

/// How a `provider` stands toward what is `wanted`, going by what it has said.
pub(super) fn standing<T>(
    provider: &Provider,
    wanted: &Wanted<'_>,
    presence: &Result<Presence<T>, Failure>,
) -> Standing {
    match presence {
        Ok(Presence::Has(..) | Presence::Collection) => Standing::Has,
        Ok(Presence::Lacks(_)) => Standing::Lacks,
        Ok(Presence::LeftOut(_, reason)) => Standing::of_reason(reason),
        Err(failure) if provider.lacked(wanted, failure) => Standing::Lacks,
        Err(failure) => Standing::of_failure(failure),
    }
}

/// The first of the upstreams `in_doubt` that may own the entity which the `finder` has.
async fn owner<'a>(
    in_doubt: Vec<(&'a Provider, Failure)>,
    finder: &Provider,
    wanted: &Wanted<'_>,
) -> Option<(&'a Provider, Failure)> {
    let presence = finder.look_up(wanted, Wait::Fully).await;
    let member = match &presence {
        Ok(Presence::Has(found, _)) => found.member().ok(),
        _ => None,
    };
    let name = member.map(|member| member.entity.id.as_bytes());
    let mut doubts = in_doubt.into_iter();
    doubts.find(|(each, _)| name.is_none_or(|name| each.rules.rules_out(name).is_none()))
}

impl Miss {
    /// The end of a pass in which no upstream gave the entity.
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

fn no_such_entity(validity: Validity, reason: Option<Reason>) -> Problem {
    match reason {
        Some(reason) => Problem::absent(format!("this entity is left out: {reason}"), validity),
        None => Problem::absent("no upstream has this entity", validity),
    }
}

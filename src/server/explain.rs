//! Explaining a mount's answer, by running the very code that answers clients.

use std::time::Duration;

use futures_util::future::join_all;
use http::{Request, header, request::Parts};

use super::{Mount, mount::Protocol};
use crate::{
    clock::Clock,
    iiidap::Iiidap,
    mdq::Mdq,
    reply::{self, Call, Problem, Reply, Step, Trail},
    report::{ClientAnswer, Contribution, Explanation, Inspection, Part},
    upstream::Failure,
};

/// How long to wait for an upstream that no client would have waited for.
const PATIENCE: Duration = Duration::from_secs(3);

impl Mount {
    /// Looks `identifier` up as a client would, and then asks the upstreams that this did not reach.
    /// It uses and fills the cache, but is not counted as a client's request.
    pub async fn explain(&self, identifier: &str, clock: &Clock) -> Explanation {
        let trail = Trail::default();
        let answer = self.rehearse(identifier, &trail, clock).await;
        let mut steps = trail.into_steps();
        // Nobody was asked in place of the last.
        if let Some(Step { part, .. }) = steps.last_mut()
            && let reply::StepKind::PassedOver(failure) = part
        {
            *part = reply::StepKind::Blocked(failure.clone());
        }
        let names = match &self.protocol {
            Protocol::Iiidap(_) => steps.iter().map(|step| step.upstream.clone()).collect(),
            _ => self.origins(),
        };

        let mut steps = steps.into_iter().peekable();
        let inspections = names.iter().enumerate().map(|(rank, name)| {
            let step = steps.next_if(|step| step.upstream == *name);
            self.account_for(identifier, rank, step)
        });
        let inspections = join_all(inspections.collect::<Vec<_>>()).await;

        let mut upstreams = Vec::new();
        let mut entity = None;
        for (upstream, inspection) in names.into_iter().zip(inspections) {
            if inspection.part == Part::Answered {
                entity = inspection.entity;
            }
            upstreams.push(Contribution {
                is_feed: self.is_feed(&upstream),
                upstream,
                part: inspection.part,
                reason: inspection.reason,
                evidence: inspection.evidence,
            });
        }
        let trust_chains = match &self.protocol {
            Protocol::Federation(federation) => federation.trust_chains(identifier).await,
            _ => Vec::new(),
        };
        Explanation {
            mount: self.name.clone(),
            protocol: self.protocol(),
            answer,
            route: match &self.protocol {
                Protocol::Iiidap(iiidap) => iiidap.route(identifier),
                _ => None,
            },
            upstreams,
            trust_chains,
            entity,
        }
    }

    async fn rehearse(&self, identifier: &str, trail: &Trail, clock: &Clock) -> ClientAnswer {
        let target = match &self.protocol {
            Protocol::Mdq(_) => Mdq::lookup_target(identifier),
            Protocol::Iiidap(_) => Iiidap::lookup_target(identifier),
            Protocol::Federation(federation) => federation.lookup_target(identifier),
        };
        let request = format!("{}{target}", self.path);
        let head = get(&request);
        let call = Call {
            head: &head,
            path: target.split('?').next().unwrap_or_default(),
            clock,
            secure: true,
            private: self.access.is_some(),
            charge: &|| Ok(()),
            trail: Some(trail),
        };
        match self.handle(&call).await {
            Ok(reply) => client_answer(request, &reply, None),
            Err(problem) => self.refusal(request, &call, problem),
        }
    }

    fn refusal(&self, request: String, call: &Call<'_>, problem: Problem) -> ClientAnswer {
        let reason = problem.description.to_string();
        client_answer(request, &self.refuse(call, problem), Some(reason))
    }

    /// The part of the upstream at `rank`. Where the lookup has reached it, its `step` decides.
    async fn account_for(&self, identifier: &str, rank: usize, step: Option<Step>) -> Inspection {
        let Some(step) = step else {
            let mut inspection = self.inspect(identifier, rank).await;
            if inspection.part == Part::Answered {
                inspection.part = Part::Overridden;
            }
            return inspection;
        };
        let part = part_of(&step.part);
        let reason = step.part.reason();
        if matches!(part, Part::OutOfScope | Part::PassedOver | Part::Failed) {
            return Inspection::bare(part, reason);
        }
        let inspection = self.inspect(identifier, rank).await;
        if inspection.part != part {
            return Inspection::bare(part, reason);
        }
        Inspection {
            reason: inspection.reason.or(reason),
            ..inspection
        }
    }

    async fn inspect(&self, identifier: &str, rank: usize) -> Inspection {
        let asking = async {
            match &self.protocol {
                Protocol::Mdq(mdq) => mdq.inspect(identifier, rank).await,
                Protocol::Iiidap(iiidap) => iiidap.inspect(identifier).await,
                Protocol::Federation(federation) => federation.inspect(identifier, rank).await,
            }
        };
        let result = tokio::time::timeout(PATIENCE, asking).await;
        let result = result.unwrap_or_else(|_| Err(Failure::busy("it is slow to answer")));
        result.unwrap_or_else(|failure| Inspection::bare(Part::Failed, Some(failure.to_string())))
    }
}

/// The head of a request for `target`, which is percent-encoded.
fn get(target: &str) -> Parts {
    let request = Request::get(target).body(()).unwrap_or_default();
    request.into_parts().0
}

fn client_answer(request: String, reply: &Reply, reason: Option<String>) -> ClientAnswer {
    let control = reply.response.headers().get(header::CACHE_CONTROL);
    ClientAnswer {
        request,
        status: reply.response.status().as_u16(),
        cache: reply.outcome.label(),
        cache_control: control
            .and_then(|value| value.to_str().ok())
            .map(Into::into),
        reason,
    }
}

fn part_of(part: &reply::StepKind) -> Part {
    match part {
        reply::StepKind::OutOfScope => Part::OutOfScope,
        reply::StepKind::Absent => Part::NotFound,
        reply::StepKind::LeftOut(_) => Part::LeftOut,
        reply::StepKind::PassedOver(_) => Part::PassedOver,
        reply::StepKind::Blocked(_) => Part::Failed,
        reply::StepKind::Answered => Part::Answered,
    }
}

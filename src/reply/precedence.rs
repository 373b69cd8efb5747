//! "The first upstream that has it wins", for every protocol.
//!
//! A protocol asks its upstreams in order of priority, and tells a [`Precedence`] what each said.
//! That yields the validity of the answer, or the reason why there is none. If the call carries a
//! [`Trail`], each upstream's [`Part`] is also written there. Without one, nothing is allocated
//! unless an upstream fails.

use parking_lot::Mutex;

use super::{Call, Validity};
use crate::upstream::Failure;

/// What one upstream contributed to an answer.
#[derive(Clone, Debug)]
pub enum Part {
    /// It was not asked, because its scope does not cover the subject.
    OutOfScope,
    /// It does not have the subject.
    Absent,
    /// It has the subject, but the mount leaves that out, for this reason.
    LeftOut(String),
    /// It failed, and the upstreams below it were asked.
    PassedOver(Failure),
    /// It failed, and no upstream below it may speak in its place.
    Blocked(Failure),
    /// Its document is the answer.
    Answered,
}

/// One upstream's part in a [`Trail`].
#[derive(Clone, Debug)]
pub struct Step {
    pub upstream: String,
    pub part: Part,
}

impl Part {
    pub fn label(&self) -> &'static str {
        match self {
            Self::OutOfScope => "out_of_scope",
            Self::Absent => "not_found",
            Self::LeftOut(_) => "left_out",
            Self::PassedOver(_) => "passed_over",
            Self::Blocked(_) => "failed",
            Self::Answered => "answered",
        }
    }

    pub fn reason(&self) -> Option<String> {
        match self {
            Self::LeftOut(reason) => Some(reason.clone()),
            Self::PassedOver(failure) | Self::Blocked(failure) => Some(failure.to_string()),
            Self::OutOfScope | Self::Absent | Self::Answered => None,
        }
    }

    /// Whether the answer may rest on it: on its document, or on its failure.
    fn may_decide(&self) -> bool {
        matches!(
            self,
            Self::Answered | Self::Blocked(_) | Self::PassedOver(_)
        )
    }
}

/// The upstreams that a request went through, in order.
#[derive(Debug, Default)]
pub struct Trail {
    steps: Mutex<Vec<Step>>,
    is_brief: bool,
}

impl Trail {
    /// A trail for the access log, which leaves out the upstreams that do not have the subject.
    pub fn brief() -> Self {
        Self {
            is_brief: true,
            ..Self::default()
        }
    }

    pub fn into_steps(self) -> Vec<Step> {
        self.steps.into_inner()
    }

    /// The upstream that answered, or else the last one that failed.
    pub fn into_decider(self) -> Option<String> {
        let mut steps = self.into_steps().into_iter();
        let step = steps.rfind(|step| step.part.may_decide())?;
        Some(step.upstream)
    }
}

/// One pass over the upstreams of a mount, in order of priority.
pub struct Precedence<'a> {
    trail: Option<&'a Trail>,
    /// That of the absences so far. An answer holds only as long as they do.
    absences: Validity,
    passed_over: Vec<Failure>,
}

impl<'a> Precedence<'a> {
    /// Starts a pass. It replaces an earlier pass of the same call in the trail.
    pub fn new(call: &Call<'a>) -> Self {
        if let Some(trail) = call.trail {
            trail.steps.lock().clear();
        }
        Self {
            trail: call.trail,
            absences: Validity::NEUTRAL,
            passed_over: Vec::new(),
        }
    }

    pub fn out_of_scope(&self, upstream: &str) {
        self.note(upstream, || Part::OutOfScope);
    }

    /// `upstream` does not have the subject, and its word on that holds for `validity`.
    pub fn absent(&mut self, upstream: &str, validity: Validity) {
        self.note(upstream, || Part::Absent);
        self.absences = self.absences.and(validity);
    }

    /// Like [`Self::absent`], where `upstream` has the subject and the mount does not serve it.
    pub fn left_out(
        &mut self,
        upstream: &str,
        validity: Validity,
        reason: impl FnOnce() -> String,
    ) {
        self.note(upstream, || Part::LeftOut(reason()));
        self.absences = self.absences.and(validity);
    }

    /// `upstream` failed, and the pass goes on without its word.
    pub fn pass_over(&mut self, upstream: &str, failure: Failure) {
        self.note(upstream, || Part::PassedOver(failure.clone()));
        self.passed_over.push(failure);
    }

    /// Ends the pass with the failure of an upstream that may not be passed over.
    pub fn blocked(self, upstream: &str, failure: Failure) -> Failure {
        self.note(upstream, || Part::Blocked(failure.clone()));
        failure
    }

    /// Ends the pass with a document of `upstream`, and returns the validity of the answer.
    ///
    /// If a higher upstream was passed over, it may have the subject too, so clients are told
    /// not to keep this answer.
    pub fn answered(self, upstream: &str, validity: Validity) -> Validity {
        self.note(upstream, || Part::Answered);
        let is_provisional = !self.passed_over.is_empty();
        self.absences.and(validity).provisional_if(is_provisional)
    }

    /// The failures of the upstreams that were passed over, in order.
    pub fn failures(&self) -> &[Failure] {
        &self.passed_over
    }

    /// Ends a pass in which no upstream had the subject, and returns the validity of the 404.
    ///
    /// An outage is not an absence: if an upstream was passed over, the first failure is returned.
    pub fn exhausted(self) -> Result<Validity, Failure> {
        match self.passed_over.into_iter().next() {
            Some(failure) => Err(failure),
            None => Ok(self.absences),
        }
    }

    fn note(&self, upstream: &str, part: impl FnOnce() -> Part) {
        if self.trail.is_none() && !tracing::enabled!(tracing::Level::DEBUG) {
            return;
        }
        let part = part();
        tracing::debug!(
            upstream,
            part = part.label(),
            reason = part.reason(),
            "consulted"
        );
        if let Some(trail) = self.trail
            && (!trail.is_brief || part.may_decide())
        {
            let upstream = upstream.into();
            trail.steps.lock().push(Step { upstream, part });
        }
    }
}

//! "The first upstream that has it wins", for every protocol.
//!
//! A protocol asks its upstreams in order of priority, and tells a [`Precedence`] what each said.
//! That yields the validity of the answer, or the reason why there is none. If the call carries a
//! [`Trail`], each upstream's [`StepKind`] is also written there. Without one, nothing is allocated
//! unless an upstream fails.

use std::{cell::Cell, ops::Deref};

use parking_lot::Mutex;

use super::{Call, Validity};
use crate::upstream::Failure;

/// What one upstream contributed to an answer.
#[derive(Clone, Debug)]
pub enum StepKind {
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
    pub part: StepKind,
}

impl StepKind {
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
}

/// The upstreams that a request went through. By default, it has the part of each, in order.
#[derive(Debug, Default)]
pub struct Trail {
    is_brief: bool,
    notes: Mutex<Notes>,
}

#[derive(Debug)]
enum Notes {
    Steps(Vec<Step>),
    Decider(Decider),
}

impl Default for Notes {
    fn default() -> Self {
        Self::Steps(Vec::new())
    }
}

/// The name of the upstream that answered, or else of the last one that failed.
///
/// Its memory passes from each request to the thread's next, so that a hit allocates none.
#[derive(Debug)]
pub struct Decider(String);

thread_local! {
    static SPARE: Cell<String> = const { Cell::new(String::new()) };
}

impl Deref for Decider {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Drop for Decider {
    fn drop(&mut self) {
        self.0.clear();
        let _ = SPARE.try_with(|spare| spare.set(std::mem::take(&mut self.0)));
    }
}

impl Trail {
    /// A trail for the access log, which notes only the [`Decider`].
    pub fn brief() -> Self {
        Self {
            is_brief: true,
            notes: Mutex::new(Notes::Decider(Decider(SPARE.take()))),
        }
    }

    /// Empty for a brief trail.
    pub fn into_steps(self) -> Vec<Step> {
        match self.notes.into_inner() {
            Notes::Steps(steps) => steps,
            Notes::Decider(_) => Vec::new(),
        }
    }

    /// None unless the trail is brief, and an upstream has answered or failed.
    pub fn into_decider(self) -> Option<Decider> {
        match self.notes.into_inner() {
            Notes::Decider(name) if !name.is_empty() => Some(name),
            _ => None,
        }
    }

    fn clear(&self) {
        match &mut *self.notes.lock() {
            Notes::Steps(steps) => steps.clear(),
            Notes::Decider(name) => name.0.clear(),
        }
    }

    fn note(&self, upstream: &str, part: StepKind) {
        match (&mut *self.notes.lock(), part) {
            (Notes::Steps(steps), part) => {
                let upstream = upstream.into();
                steps.push(Step { upstream, part });
            }
            (
                Notes::Decider(name),
                StepKind::Answered | StepKind::PassedOver(_) | StepKind::Blocked(_),
            ) => {
                upstream.clone_into(&mut name.0);
            }
            (Notes::Decider(_), _) => {}
        }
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
            trail.clear();
        }
        Self {
            trail: call.trail,
            absences: Validity::NEUTRAL,
            passed_over: Vec::new(),
        }
    }

    pub fn out_of_scope(&self, upstream: &str) {
        self.note_in_passing(upstream, || StepKind::OutOfScope);
    }

    /// `upstream` does not have the subject, and its word on that holds for `validity`.
    pub fn absent(&mut self, upstream: &str, validity: Validity) {
        self.note_in_passing(upstream, || StepKind::Absent);
        self.absences = self.absences.and(validity);
    }

    /// Like [`Self::absent`], where `upstream` has the subject and the mount does not serve it.
    pub fn left_out(
        &mut self,
        upstream: &str,
        validity: Validity,
        reason: impl FnOnce() -> String,
    ) {
        self.note_in_passing(upstream, || StepKind::LeftOut(reason()));
        self.absences = self.absences.and(validity);
    }

    /// `upstream` failed, and the pass goes on without its word.
    pub fn pass_over(&mut self, upstream: &str, failure: Failure) {
        self.note(upstream, || StepKind::PassedOver(failure.clone()));
        self.passed_over.push(failure);
    }

    /// Ends the pass with the failure of an upstream that may not be passed over.
    pub fn blocked(self, upstream: &str, failure: Failure) -> Failure {
        self.note(upstream, || StepKind::Blocked(failure.clone()));
        failure
    }

    /// Ends the pass with a document of `upstream`, and returns the validity of the answer.
    ///
    /// If a higher upstream was passed over, it may have the subject too, so clients are told
    /// not to keep this answer.
    pub fn answered(self, upstream: &str, validity: Validity) -> Validity {
        self.note(upstream, || StepKind::Answered);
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

    /// For a part that decides nothing, which the access log has no use for.
    fn note_in_passing(&self, upstream: &str, part: impl FnOnce() -> StepKind) {
        if self.trail.is_some_and(|trail| !trail.is_brief)
            || tracing::enabled!(tracing::Level::DEBUG)
        {
            self.note(upstream, part);
        }
    }

    fn note(&self, upstream: &str, part: impl FnOnce() -> StepKind) {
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
        if let Some(trail) = self.trail {
            trail.note(upstream, part);
        }
    }
}

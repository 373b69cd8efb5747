//! The one rule that says whose version of an entity counts. `docs/mdq.md` has it as a table.

use crate::{
    mdq::admit::Reason,
    upstream::{Cause, Failure},
};

/// How one upstream stands toward one entity.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Has,
    /// It does not have it. Or it fails, and did not have it when it last answered.
    Lacks,
    /// Its scope or its selection leaves the entity out.
    Excludes,
    Faulty,
    Expired,
    /// It fails, has no usable copy, and may have the entity.
    Down,
    /// The same, for a bad signature.
    Untrusted,
}

/// What follows from a [`Standing`].
#[derive(Clone, Copy, PartialEq)]
pub enum Ruling {
    Take,
    AskNext,
    /// No lower upstream may speak for the entity.
    Block,
}

impl Standing {
    pub fn of_reason(reason: &Reason) -> Self {
        match reason {
            Reason::Malformed(_) | Reason::Invalid(_) | Reason::Unsignable(_) => Self::Faulty,
            Reason::Expired(_) => Self::Expired,
            Reason::OutOfScope | Reason::Roleless | Reason::Unselected(_) | Reason::Excluded(_) => {
                Self::Excludes
            }
        }
    }

    /// For an upstream that is not known to lack the entity.
    pub fn of_failure(failure: &Failure) -> Self {
        match failure.cause {
            // No one stops waiting for an upstream unless it lacked the entity.
            Cause::Slow => Self::Lacks,
            Cause::Untrusted => Self::Untrusted,
            _ => Self::Down,
        }
    }

    /// Passing over an upstream lets a lower one speak for an entity that may be the higher one's.
    /// A typing mistake, a missed date or an outage must not do that unless the mount allows it.
    pub fn ruling(self, pass_over: bool) -> Ruling {
        match self {
            Self::Has => Ruling::Take,
            Self::Lacks | Self::Excludes => Ruling::AskNext,
            Self::Faulty | Self::Expired | Self::Down if pass_over => Ruling::AskNext,
            Self::Faulty | Self::Expired | Self::Down | Self::Untrusted => Ruling::Block,
        }
    }
}

//! Why an entity that an upstream has is not served.

use std::{fmt, sync::Arc};

use crate::{cache::Subject, clock::Timestamp, mdq::xml::Flaw};

/// An entity that its document holds, and that does not count.
pub struct LeftOut {
    /// Its entityID, or its place in the document if it has none.
    pub id: Box<str>,
    pub hash: Subject,
    pub reason: Reason,
}

/// Why an entity does not count. It reads as the end of "it is left out because".
#[derive(Clone, Debug, PartialEq)]
pub enum Reason {
    Malformed(Flaw),
    /// It breaks the schemas, which are enforced.
    Invalid(Arc<str>),
    Unsignable(&'static str),
    Expired(Timestamp),
    OutOfScope,
    /// `strip` has taken all its roles.
    Roleless,
    /// It matches none of these rules of `select`.
    Unselected(Arc<str>),
    /// It matches this rule of `exclude`.
    Excluded(Arc<str>),
}

impl Reason {
    /// Whether the operator has left the entity out.
    pub fn is_by_choice(&self) -> bool {
        matches!(
            self,
            Self::OutOfScope | Self::Roleless | Self::Unselected(_) | Self::Excluded(_)
        )
    }

    /// Whether the entity is at fault, and not left out by the operator's choice or by age.
    pub fn is_fault(&self) -> bool {
        matches!(
            self,
            Self::Malformed(_) | Self::Invalid(_) | Self::Unsignable(_)
        )
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Malformed(flaw) => write!(f, "it is malformed: {flaw}"),
            Self::Invalid(mistake) => write!(f, "it breaks the schema: {mistake}"),
            Self::Unsignable(obstacle) => write!(f, "it cannot be signed: {obstacle}"),
            Self::Expired(expiry) => write!(f, "it expired at {expiry}"),
            Self::OutOfScope => f.write_str("the upstream's scope does not cover it"),
            Self::Roleless => f.write_str("strip leaves it no role"),
            Self::Unselected(rules) => write!(f, "it does not match {rules}"),
            Self::Excluded(rule) => write!(f, "it matches {rule}"),
        }
    }
}

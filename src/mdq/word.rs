//! What one upstream says when it is asked for an entity.

use super::check::Metadata;
use crate::{cache::Answer, reply::Validity};

/// An upstream's word on an entity or a collection.
pub enum Word {
    Has(Found),
    /// It does not have it, and that holds for so long.
    Lacks(Validity),
}

/// The document in which an upstream has what was asked for.
pub struct Found {
    pub answer: Answer<Metadata>,
    pub extent: Extent,
}

/// How much of a document was asked for.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    /// All of it: it is a responder's answer.
    Whole,
    /// The entity at this position in an aggregate.
    Member(usize),
}

//! What one upstream says when it is asked for an entity, or for all of them.

use std::{sync::Arc, time::Duration};

use super::{
    check::Metadata,
    xml::{Member, Reason},
};
use crate::{
    cache::{Answer, Subject, Value},
    clock::Timestamp,
    digest::Digest,
    reply::{Outcome, Validity},
    upstream::Failure,
    work::Aborted,
};

/// An upstream's word on an identifier.
pub enum Word {
    Has(Found),
    /// It does not have the entity, and that holds for so long.
    Lacks(Validity),
    /// It has the entity, which does not count.
    LeftOut(Validity, Reason),
    /// The identifier is a tag that names several entities.
    Collection,
}

/// An entity that an upstream has.
pub struct Found {
    pub answer: Answer<Metadata>,
    /// Its position among the document's entities.
    pub position: usize,
    /// Whether the document may be served as it is, in place of the entity.
    pub is_whole: bool,
    /// When the upstream last confirmed it.
    pub validated: Timestamp,
}

/// The documents that one upstream brings to a merge: one, or a folder's.
///
/// An aggregate that has expired is among them. It still tells which entities are its upstream's.
#[derive(Clone)]
pub struct Stock {
    pub documents: Arc<[Arc<Metadata>]>,
    /// Changes with any of the documents.
    pub digest: Digest,
    /// When its next entity expires. None if it has none left.
    pub next_expiry: Option<Timestamp>,
    pub validity: Validity,
    /// When the upstream last confirmed it.
    pub validated: Timestamp,
    /// An entity that a lookup has found to be faulty, beside those in the documents.
    pub faulty: Option<Subject>,
}

impl Word {
    /// The word of a `document` in which no entity with this `hash` counts.
    pub fn without(document: &Metadata, hash: &Subject, validity: Validity) -> Self {
        match document.parsed.why_missing(hash) {
            Some(reason) => Self::LeftOut(validity, reason),
            None => Self::Lacks(validity),
        }
    }
}

impl Found {
    pub fn member(&self) -> Result<Member<'_>, Failure> {
        let outline = &self.answer.required()?.parsed;
        outline.member(self.position).ok_or_else(|| Aborted.into())
    }

    /// Holds `validity` to the entity's own `validUntil` and `cacheDuration`.
    pub fn bound(&self, validity: Validity) -> Result<Validity, Failure> {
        let document = self.answer.required()?;
        let bounds = match document.parsed.entities().len() {
            // A document has the bounds of its only entity, and reading them here saves a wait for memory.
            1 => document.bounds,
            _ => self.member()?.entity.bounds,
        };
        let cached_since = validity.born.max(self.answer.validated());
        let end = bounds.expiry.min(cached_since + bounds.max_lifetime);
        Ok(validity.until(end))
    }
}

impl Stock {
    pub fn of(document: &Arc<Metadata>, validity: Validity, now: Timestamp) -> Self {
        Self {
            documents: Arc::new([Arc::clone(document)]),
            digest: *document.digest(),
            next_expiry: document.parsed.expiries().next(now),
            validity,
            validated: now,
            faulty: None,
        }
    }

    /// It has no documents if the `answer` is a 404.
    pub fn of_answer(answer: &Answer<Metadata>, now: Timestamp) -> Self {
        match answer.value() {
            Some(document) => Self {
                validated: answer.validated(),
                ..Self::of(document, answer.validity(), now)
            },
            None => Self::empty(answer.validity()),
        }
    }

    pub fn empty(validity: Validity) -> Self {
        Self {
            documents: Arc::default(),
            digest: Digest::NONE,
            next_expiry: None,
            validity,
            validated: Timestamp::NEVER,
            faulty: None,
        }
    }

    /// It has nothing but a faulty entity with this `hash`.
    pub fn of_faulty(hash: Subject, validity: Validity) -> Self {
        Self {
            digest: Digest::of(&hash.0),
            faulty: Some(hash),
            ..Self::empty(validity)
        }
    }
}

/// The validity of a word that is given from what is known, without a fresh entry behind it.
pub fn at_hand(now: Timestamp, lifetime: Duration) -> Validity {
    Validity {
        outcome: Outcome::Hit,
        ..Validity::local(now, lifetime)
    }
}

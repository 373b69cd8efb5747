//! What one upstream says when it is asked for an entity, or for all of them.

use std::{sync::Arc, time::Duration};

use crate::{
    cache::{Answer, Subject, Value},
    clock::Timestamp,
    digest::{Digest, Fingerprint},
    mdq::admit::{Expiries, Member, Metadata, Reason},
    reply::{Outcome, Validity},
    upstream::{Cause, Failure},
    work::Aborted,
};

/// Whether an upstream has what an identifier names, and for how long that holds.
pub enum Presence<T = Found> {
    Has(T, Validity),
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

/// The documents in which one upstream has all its entities: one, or a folder's.
///
/// An aggregate that has expired is among them. It still tells which entities are its upstream's.
#[derive(Clone)]
pub struct Inventory {
    pub documents: Arc<[Held]>,
    /// Changes with any of the documents.
    pub digest: Digest,
    /// When its next entity expires. None if it has none left.
    pub next_expiry: Option<Timestamp>,
    pub validity: Validity,
    /// When the upstream last confirmed it.
    pub validated: Timestamp,
}

/// One document of an [`Inventory`].
#[derive(Clone)]
pub struct Held {
    pub document: Arc<Metadata>,
    /// Whether it has expired, and what came after it has a bad signature.
    pub is_untrusted: bool,
}

impl Presence {
    /// That in a `document` in which no entity with this `hash` counts.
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
        let bounds = self.member()?.entity.bounds;
        let cached_since = validity.born.max(self.answer.validated());
        let end = bounds.expiry.min(cached_since + bounds.max_lifetime);
        Ok(validity.until(end))
    }
}

impl Held {
    /// `outage` is why nothing can be served in place of a `document` that has expired.
    pub fn new(document: Arc<Metadata>, outage: Option<&Failure>) -> Self {
        let is_untrusted = outage.is_some_and(|failure| matches!(failure.cause, Cause::Untrusted));
        Self {
            document,
            is_untrusted,
        }
    }

    pub fn digest(&self) -> Digest {
        let digest = *self.document.digest();
        if self.is_untrusted {
            return Fingerprint::new("untrusted").with(digest).finish();
        }
        digest
    }
}

impl Inventory {
    pub fn of(held: Held, validity: Validity, now: Timestamp) -> Self {
        Self {
            digest: held.digest(),
            next_expiry: held.document.parsed.expiries().next(now),
            documents: Arc::new([held]),
            validity,
            validated: now,
        }
    }

    /// For `documents` that have been loaded past the cache.
    pub fn of_probed(documents: &[Held], now: Timestamp) -> Self {
        let digests = documents.iter().map(Held::digest);
        let entities = documents
            .iter()
            .flat_map(|held| held.document.parsed.entities());
        Self {
            documents: documents.into(),
            digest: Fingerprint::new("probed").with_all(digests).finish(),
            next_expiry: Expiries::of(entities).next(now),
            validity: at_hand(now, Duration::ZERO),
            validated: now,
        }
    }

    /// It has no documents if the `answer` is a 404.
    pub fn of_answer(answer: &Answer<Metadata>, now: Timestamp) -> Self {
        match answer.value() {
            Some(document) => Self {
                validated: answer.validated(),
                ..Self::of(
                    Held::new(Arc::clone(document), None),
                    answer.validity(),
                    now,
                )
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
        }
    }
}

/// The validity of what is said from what is known, without a fresh entry behind it.
pub fn at_hand(now: Timestamp, lifetime: Duration) -> Validity {
    Validity {
        outcome: Outcome::Hit,
        ..Validity::local(now, lifetime)
    }
}

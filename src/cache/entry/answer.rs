//! What a caller gets from the cache.

use std::sync::Arc;

use arc_swap::Guard;

use crate::{
    cache::Entry,
    clock::{LogicalTime, Timestamp},
    reply::{Outcome, Storable, Validity},
    upstream::{ErrorAnswer, Failure},
};

/// A document or an absence that may be served now, and how the cache came by it.
pub struct Answer<V> {
    /// A guard, so that threads which read one resident entry share no reference count.
    entry: Guard<Arc<Entry<V>>>,
    outcome: Outcome,
    /// Why a stale copy is served. None if its upstream is only slow.
    pub failure: Option<Failure>,
}

impl<V> Clone for Answer<V> {
    fn clone(&self) -> Self {
        Self {
            entry: Guard::from_inner(Arc::clone(&self.entry)),
            outcome: self.outcome,
            failure: self.failure.clone(),
        }
    }
}

impl<V> Answer<V> {
    pub(in crate::cache) fn new(entry: Guard<Arc<Entry<V>>>, outcome: Outcome) -> Self {
        Self {
            entry,
            outcome,
            failure: None,
        }
    }

    /// For a copy that is given without its upstream's word, whether it is fresh or not.
    pub(in crate::cache) fn as_it_is(copy: Arc<Entry<V>>, now: Timestamp) -> Self {
        let outcome = if copy.freshness.is_fresh(now) {
            Outcome::Hit
        } else {
            Outcome::Stale
        };
        Self::new(Guard::from_inner(copy), outcome)
    }

    /// For what was loaded past the cache.
    pub fn uncached(mut entry: Entry<V>) -> Self {
        entry.freshness.storable = Storable::No;
        Self::new(Guard::from_inner(Arc::new(entry)), Outcome::Bypass)
    }

    pub(in crate::cache) fn entry(&self) -> &Entry<V> {
        &self.entry
    }

    /// When its document was asked for. None for an absence.
    pub(in crate::cache) fn asked(&self) -> Option<LogicalTime> {
        self.value().map(|_| self.entry.provenance.asked)
    }

    pub(in crate::cache) fn into_entry(self) -> Arc<Entry<V>> {
        Guard::into_inner(self.entry)
    }

    /// For keeping it beyond a request. Each thread has only a few fast guards.
    pub fn detached(self) -> Self {
        self.clone()
    }

    /// None for an absence.
    pub fn value(&self) -> Option<&Arc<V>> {
        self.entry.value.as_ref()
    }

    /// For an absence: the upstream's answer, if that gave a reason or was a refusal.
    pub fn reason(&self) -> Option<&ErrorAnswer> {
        self.entry.validators.reason.as_deref()
    }

    /// The value of a source to which a 404 is a failure.
    pub fn required(&self) -> Result<&Arc<V>, Failure> {
        self.value()
            .ok_or_else(|| Failure::invalid("it answered 404"))
    }

    pub fn validity(&self) -> Validity {
        self.entry.validity(self.outcome)
    }

    /// When the upstream last sent or confirmed it.
    pub fn validated(&self) -> Timestamp {
        self.entry.freshness.received
    }
}

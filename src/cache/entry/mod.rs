//! What the cache holds under one key: a value or its absence, and how long that may be used.

pub(super) mod answer;
pub(super) mod filing;
pub(super) mod freshness;
pub(super) mod headers;
pub(super) mod validators;
pub(super) mod value;

use std::{
    any::Any,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;

use crate::{
    backoff::Backoff,
    cache::{Freshness, Validators, Value, entry::filing::Filing, key::AnyKey},
    clock::{LogicalTime, Timestamp, Uptime},
    digest::Digest,
    reply::{Outcome, Validity},
    upstream::{Failure, Grants, Mirror},
};

/// One answer of an upstream. A revalidation makes a new entry, which may share the value.
pub struct Entry<V: ?Sized> {
    /// None for an absence: the upstream said that it has no such thing.
    pub value: Option<Arc<V>>,
    pub freshness: Freshness,
    pub validators: Validators,
    pub(in crate::cache) provenance: Provenance,
    /// Whether a client has started the refresh ahead of time.
    refresh_taken: AtomicBool,
    setback: Mutex<Option<Box<Setback>>>,
}

/// How an entry was fetched.
#[derive(Clone, Default)]
pub struct Provenance {
    /// When its fetch began. That orders it against other fetches, and against purges.
    pub asked: LogicalTime,
    /// The form of the key that the upstream was asked in.
    pub form: u8,
    /// What had to be trusted to believe it. None for a local file.
    pub grants: Option<Grants>,
}

/// The last failure to replace an entry, and the pause before the next try.
#[derive(Clone)]
pub struct Setback {
    pub failure: Failure,
    pause: Duration,
    pub until: Uptime,
}

impl<V: ?Sized> Entry<V> {
    pub fn new(value: Option<Arc<V>>, freshness: Freshness, validators: Validators) -> Self {
        Self {
            value,
            freshness,
            validators,
            provenance: Provenance::default(),
            refresh_taken: AtomicBool::new(false),
            setback: Mutex::default(),
        }
    }

    /// Notes the server that gave it. It is not served once that is no longer trusted.
    pub fn given_by(mut self, mirror: &Mirror) -> Self {
        self.provenance.grants = Some(mirror.grants().clone());
        self
    }

    /// Fills a resident's slot while nothing is known. Unlike an absence, it says nothing.
    pub(in crate::cache) fn vacant() -> Arc<Self> {
        Arc::new(Self::new(None, Freshness::NONE, Validators::default()))
    }

    pub(in crate::cache) fn is_vacant(&self) -> bool {
        self.freshness == Freshness::NONE
    }

    pub(in crate::cache) fn filing(&self) -> Filing {
        Filing {
            asked: self.provenance.asked,
            form: self.provenance.form,
            is_absence: self.value.is_none(),
            withdrawn: LogicalTime::ZERO,
        }
    }

    /// Whether it has this very `value`, as after a revalidation.
    pub(in crate::cache) fn holds(&self, value: &Arc<V>) -> bool {
        self.value
            .as_ref()
            .is_some_and(|own| Arc::ptr_eq(own, value))
    }

    /// Whether both are documents that the same request fetched.
    pub(in crate::cache) fn is_asked_like(&self, other: &Self) -> bool {
        self.value.is_some()
            && other.value.is_some()
            && self.validators.path == other.validators.path
    }

    /// True for one caller, once the time to refresh ahead has come.
    pub(in crate::cache) fn take_refresh(&self, now: Timestamp) -> bool {
        // Reading first keeps later hits from writing to memory that all threads share.
        if now < self.freshness.refresh_at || self.refresh_taken.load(Relaxed) {
            return false;
        }
        !self.refresh_taken.swap(true, Relaxed)
    }

    /// Whether it is a document that may be served if the upstream is down.
    pub fn is_usable(&self, now: Timestamp) -> bool {
        let end = self.freshness.usable_until();
        self.value.is_some() && self.freshness.is_before(end, now)
    }

    /// Whether it is a last good copy that not even a refusal takes away.
    pub(in crate::cache) fn is_permanent(&self) -> bool {
        self.freshness.if_error_until == Timestamp::NEVER
    }

    /// Whether it may be served in place of `failure`.
    pub(in crate::cache) fn stands_in_for(&self, failure: &Failure, now: Timestamp) -> bool {
        self.is_usable(now) && (!failure.is_refusal() || self.is_permanent())
    }

    /// Notes a failure to replace it. The next try waits for a pause.
    pub(in crate::cache) fn record_failure(
        &self,
        failure: &Failure,
        now: Uptime,
        backoff: Backoff,
    ) {
        let mut setback = self.setback.lock();
        let pause = backoff.after(setback.as_ref().map(|last| last.pause));
        *setback = Some(Box::new(Setback {
            failure: failure.clone(),
            pause,
            until: now + pause,
        }));
    }

    pub(in crate::cache) fn end_pause(&self) {
        if let Some(setback) = &mut *self.setback.lock() {
            setback.until = Uptime::START;
        }
    }

    pub(in crate::cache) fn setback(&self) -> Option<Setback> {
        self.setback.lock().as_deref().cloned()
    }

    pub fn validity(&self, outcome: Outcome) -> Validity {
        Validity {
            born: self.freshness.born,
            fresh_until: self.freshness.fresh_until,
            storable: self.freshness.storable,
            outcome,
        }
    }
}

impl<V: Value + ?Sized> Entry<V> {
    /// None for an absence.
    pub(in crate::cache) fn digest(&self) -> Option<Digest> {
        self.value.as_ref().map(|value| *value.digest())
    }
}

impl<V: Value> Entry<V> {
    /// The same entry for a store, which need not know the type of its value.
    pub(in crate::cache) fn for_stores(&self) -> Entry<dyn Value> {
        let value = self.value.clone().map(|value| value as Arc<dyn Value>);
        let mut entry = Entry::new(value, self.freshness, self.validators.clone());
        entry.provenance = self.provenance.clone();
        entry
    }
}

/// An [`Entry`] or a computed value in memory, whatever its type.
pub trait AnyEntry: Any + Send + Sync {
    fn weight(&self) -> usize;
    fn asked(&self) -> LogicalTime;
    fn keep_until(&self) -> Timestamp;
    fn is_absence(&self) -> bool;

    /// None for a computed value.
    fn erased(&self) -> Option<Entry<dyn Value>> {
        None
    }

    /// For a computed value: the entries whose purge drops it too.
    fn made_from(&self) -> &[AnyKey] {
        &[]
    }
}

impl<V: Value> AnyEntry for Entry<V> {
    fn erased(&self) -> Option<Entry<dyn Value>> {
        Some(self.for_stores())
    }

    fn weight(&self) -> usize {
        let value = self.value.as_deref().map_or(0, V::weight);
        size_of::<Self>() + self.validators.weight() + value
    }

    fn asked(&self) -> LogicalTime {
        self.provenance.asked
    }

    fn keep_until(&self) -> Timestamp {
        self.freshness.keep_until
    }

    fn is_absence(&self) -> bool {
        self.value.is_none()
    }
}

//! Where the cache gets a value that it lacks.

pub(super) mod document;
pub(super) mod fetch;
pub(super) mod origin;
pub(super) mod watcher;

use std::sync::Arc;

use bytes::Bytes;

use crate::{
    cache::{Entry, FormerKey, Freshness, Transition, Validators, Value},
    clock::Timestamp,
    digest::Digest,
    upstream::{Failure, Upstream},
};

/// What a value wrote to a store.
pub struct Stored {
    /// If it was written [apart](Value::write_apart): the first part. `bytes` is the second then.
    pub preface: Option<Bytes>,
    pub bytes: Bytes,

    /// The value's digest, if the store is one that only this proxy writes to.
    pub digest: Option<Digest>,
}

/// The way to get a value, and the rules that it is held to: one request, or a whole crawl.
pub trait Source: Send + Sync + 'static {
    type Value: Value;

    /// None for a local file.
    fn upstream(&self) -> Option<&Upstream>;

    fn is_local(&self) -> bool {
        self.upstream().is_none()
    }

    /// Asks the upstream; conditionally, if there is a `copy`.
    fn load(
        &self,
        copy: Option<&Entry<Self::Value>>,
    ) -> impl Future<Output = Result<Entry<Self::Value>, Failure>> + Send;

    /// Makes a value from a store's bytes, and checks it as if it came from the upstream.
    fn restore(
        &self,
        stored: Stored,
    ) -> impl Future<Output = Result<Arc<Self::Value>, Failure>> + Send;

    /// Checks a value that was accepted under other rules.
    fn check_again(
        &self,
        value: &Arc<Self::Value>,
    ) -> impl Future<Output = Result<Arc<Self::Value>, Failure>> + Send;

    /// The times that today's settings give an answer that was `received` earlier.
    fn freshness(
        &self,
        value: Option<&Self::Value>,
        validators: &Validators,
        received: Timestamp,
    ) -> Freshness;

    /// Whether its value may be large, and slow to get.
    fn is_bulk(&self) -> bool;

    /// Whether its upstream is known to fail or hang, so that no client with a copy should wait.
    fn is_ailing(&self) -> bool;

    /// Whether its value is only served, so that a full memory may leave it in its store. Callers that
    /// go on to look at it or revalidate it need it in memory.
    fn is_only_served(&self) -> bool {
        false
    }

    /// Whether clients can ask for any number of values like this one, as they can with queries. All
    /// such values together have a bounded share of memory and of the stores.
    fn is_optional(&self) -> bool {
        false
    }

    /// Whether a value that was accepted under other rules is known to pass these too, without a check.
    fn still_accepts(&self, _value: &Self::Value) -> bool {
        false
    }

    /// Whether [`Self::may_replace`] can fail. A store is then asked for the old value even of a file.
    fn is_guarded(&self) -> bool {
        false
    }

    /// Fails if the `old` value is to be served in place of the `new` one for as long as it can be.
    fn may_replace(&self, _old: &Self::Value, _new: &Self::Value) -> Result<(), Failure> {
        Ok(())
    }

    /// Where an earlier release has filed its values. A new kind of request has none.
    fn former_key(&self) -> Option<FormerKey> {
        None
    }

    /// Whether `copy` is known to be out of date without asking an upstream.
    fn has_changed(&self, _copy: &Entry<Self::Value>) -> impl Future<Output = bool> + Send {
        std::future::ready(false)
    }

    /// Called when the cache replaces a value or an absence with a different one, but not for a first
    /// load. It runs before the waiting clients are answered, so long work has to be spawned.
    fn note_change(&self, _transition: Transition<'_, Self::Value>) {}
}

//! What the cache holds, where it comes from, and what a caller gets.

use std::{
    any::Any,
    sync::{
        Arc, Mutex, PoisonError, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::Guard;
use bytes::Bytes;
use http::{HeaderName, HeaderValue, header};
use serde::{Deserialize, Serialize};

use super::{Freshness, Wait, headers::CacheHeaders};
use crate::{
    clock::Timestamp,
    config::Lifetimes,
    digest::Digest,
    reply::{Outcome, Representation, Storable, Validity},
    report::Finding,
    upstream::{Failure, Response},
};

pub trait Weigh: Send + Sync + 'static {
    /// The bytes of memory that it takes.
    fn weight(&self) -> usize;
}

impl Weigh for () {
    fn weight(&self) -> usize {
        0
    }
}

impl Weigh for Representation {
    fn weight(&self) -> usize {
        self.weight()
    }
}

/// A document or a listing.
pub trait Value: Weigh {
    /// Equal for equal contents.
    fn digest(&self) -> &Digest;

    fn expiry(&self) -> Timestamp;

    /// Appends what [`Source::restore`] needs to make it again.
    fn write_to(&self, record: Vec<u8>) -> postcard::Result<Vec<u8>>;
}

/// The way to get a value: one request, or a whole crawl.
pub trait Source: Send + Sync + 'static {
    type Value: Value;

    /// Asks the upstream; conditionally, if there is a `copy`.
    fn load(
        &self,
        copy: Option<&Entry<Self::Value>>,
    ) -> impl Future<Output = Result<Entry<Self::Value>, Failure>> + Send;

    /// Makes a value from a store's bytes, and checks it as if it came from the upstream.
    fn restore(
        &self,
        bytes: Bytes,
    ) -> impl Future<Output = Result<Arc<Self::Value>, Failure>> + Send;

    /// Whether its value may be large, and slow to get.
    fn is_bulk(&self) -> bool;

    /// Whether it is a local file, which no store needs to keep.
    fn is_local(&self) -> bool {
        false
    }

    /// Whether `copy` is known to be out of date without asking an upstream.
    fn has_changed(&self, _copy: &Entry<Self::Value>) -> bool {
        false
    }
}

/// What a revalidation needs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Validators {
    /// As the upstream sent them.
    pub etag: Option<Box<[u8]>>,
    pub last_modified: Option<Box<[u8]>>,
    pub terms: CacheHeaders,
    /// The request that fetched the document, below the upstream's URL.
    pub path: Option<Box<str>>,
}

impl Validators {
    /// `previous` are those of the copy, if `response` is a 304. The path is left to the caller.
    pub fn of(response: &Response, previous: Option<&Self>) -> Self {
        let terms = match previous {
            Some(previous) => previous.terms.renewed(&response.headers, response.received),
            None => CacheHeaders::read(&response.headers, response.received),
        };
        let value = |name: HeaderName| {
            response
                .headers
                .get(name)
                .map(|value| value.as_bytes().into())
        };
        Self {
            etag: value(header::ETAG).or_else(|| previous?.etag.clone()),
            last_modified: value(header::LAST_MODIFIED).or_else(|| previous?.last_modified.clone()),
            terms,
            path: None,
        }
    }

    /// The header that makes a request conditional.
    pub fn condition(&self) -> Option<(HeaderName, HeaderValue)> {
        let condition = |name, value: &Option<Box<[u8]>>| {
            Some((name, HeaderValue::from_bytes(value.as_ref()?).ok()?))
        };
        condition(header::IF_NONE_MATCH, &self.etag)
            .or_else(|| condition(header::IF_MODIFIED_SINCE, &self.last_modified))
    }

    /// What an operator should know about the cache headers that these came from.
    pub fn findings(&self, upstream: &str, rules: &Lifetimes) -> Vec<Finding> {
        let (control, lifetime) = (&self.terms.control, self.terms.lifetime(Timestamp::EPOCH));
        let forbidden = control.no_store
            || control.private
            || control.no_cache
            || lifetime == Some(Duration::ZERO);
        let checks = [
            (
                forbidden && rules.min.is_zero(),
                "it forbids caching, so every request reaches it",
                "set min_lifetime to override that",
            ),
            (
                !forbidden && lifetime.is_none(),
                "it sends neither max-age nor Expires",
                "default_lifetime applies; set it to suit",
            ),
            (
                self.etag.is_none() && self.last_modified.is_none(),
                "it sends neither ETag nor Last-Modified, so each refresh is a whole download",
                "ask its operator for an ETag",
            ),
        ];
        checks
            .into_iter()
            .filter(|check| check.0)
            .map(|(_, text, remedy)| Finding::warning(upstream, text, remedy))
            .collect()
    }

    pub fn weight(&self) -> usize {
        let (etag, date) = (
            self.etag.as_deref().unwrap_or_default(),
            self.last_modified.as_deref().unwrap_or_default(),
        );
        etag.len() + date.len() + self.path.as_deref().map_or(0, str::len)
    }
}

/// The fields keep their order, so that those which a hit reads lie next to the reference count.
#[repr(C)]
pub struct Entry<V> {
    /// None for an absence.
    pub value: Option<Arc<V>>,
    pub freshness: Freshness,
    pub validators: Validators,
    refresh_taken: AtomicBool,
    setback: Mutex<Option<Box<Setback>>>,
}

/// The last failure to replace an entry.
struct Setback {
    failure: Failure,
    pause: Duration,
    until: Timestamp,
}

impl<V> Entry<V> {
    pub fn new(value: Option<Arc<V>>, freshness: Freshness, validators: Validators) -> Self {
        Self {
            value,
            freshness,
            validators,
            refresh_taken: AtomicBool::new(false),
            setback: Mutex::default(),
        }
    }

    pub(super) fn vacant() -> Arc<Self> {
        Arc::new(Self::new(None, Freshness::NONE, Validators::default()))
    }

    pub(super) fn is_vacant(&self) -> bool {
        self.freshness == Freshness::NONE
    }

    /// True for one caller, once the time to refresh ahead has come.
    pub(super) fn take_refresh(&self, now: Timestamp) -> bool {
        now >= self.freshness.refresh_at
            && !self.refresh_taken.load(Relaxed)
            && !self.refresh_taken.swap(true, Relaxed)
    }

    /// How long a client with this expired entry waits for its revalidation; None means to the end.
    pub(super) fn patience(&self, now: Timestamp, wait: Wait) -> Option<Duration> {
        let freshness = &self.freshness;
        match self.value {
            None => (wait == Wait::Briefly).then_some(freshness.slow_wait),
            Some(_) if now < freshness.while_revalidate_until => Some(Duration::ZERO),
            Some(_) => (now < freshness.slow_until).then_some(freshness.slow_wait),
        }
    }

    /// Whether it is a document that may be served if the upstream is down.
    pub fn is_usable(&self, now: Timestamp) -> bool {
        self.value.is_some()
            && now
                < self
                    .freshness
                    .if_error_until
                    .max(self.freshness.while_revalidate_until)
    }

    pub(super) fn is_permanent(&self) -> bool {
        self.freshness.if_error_until == Timestamp::NEVER
    }

    pub(super) fn stands_in_for(&self, failure: &Failure, now: Timestamp) -> bool {
        self.is_usable(now) && (!failure.is_refusal() || self.is_permanent())
    }

    /// Notes a failure to replace it. Each in a row doubles the pause before the next try.
    pub(super) fn record_failure(
        &self,
        failure: &Failure,
        now: Timestamp,
        longest_pause: Duration,
    ) {
        let mut setback = self.setback.lock().unwrap_or_else(PoisonError::into_inner);
        let pause = setback
            .as_ref()
            .map_or(Duration::from_secs(1), |last| 2 * last.pause)
            .min(longest_pause);
        *setback = Some(Box::new(Setback {
            failure: failure.clone(),
            pause,
            until: now + pause,
        }));
    }

    /// The last failure to replace it, and the end of the pause after that.
    pub(super) fn setback(&self) -> Option<(Failure, Timestamp)> {
        let setback = self.setback.lock().unwrap_or_else(PoisonError::into_inner);
        setback
            .as_ref()
            .map(|setback| (setback.failure.clone(), setback.until))
    }

    pub fn validity(&self, outcome: Outcome) -> Validity {
        let Freshness {
            born,
            fresh_until,
            storable,
            ..
        } = self.freshness;
        Validity {
            born,
            fresh_until,
            storable,
            outcome,
        }
    }
}

/// Anything in memory, whatever its type.
pub trait Item: Any + Send + Sync {
    fn weight(&self) -> usize;
    fn asked(&self) -> Timestamp;
    fn keep_until(&self) -> Timestamp;
    fn weak_value(&self) -> Option<Weak<dyn Any + Send + Sync>>;
}

impl<V: Weigh> Item for Entry<V> {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.validators.weight() + self.value.as_deref().map_or(0, V::weight)
    }

    fn asked(&self) -> Timestamp {
        self.freshness.asked
    }

    fn keep_until(&self) -> Timestamp {
        self.freshness.keep_until
    }

    fn weak_value(&self) -> Option<Weak<dyn Any + Send + Sync>> {
        Some(Arc::downgrade(self.value.as_ref()?) as _)
    }
}

/// A document or an absence that may be served now.
pub struct Answer<V> {
    /// A guard, so that threads reading one held entry share no reference count.
    entry: Guard<Arc<Entry<V>>>,
    outcome: Outcome,
    /// Why a stale copy is served.
    pub failure: Option<Failure>,
}

impl<V> Answer<V> {
    pub(super) fn new(entry: Guard<Arc<Entry<V>>>, outcome: Outcome) -> Self {
        Self {
            entry,
            outcome,
            failure: None,
        }
    }

    /// For what was loaded past the cache.
    pub fn uncached(mut entry: Entry<V>) -> Self {
        entry.freshness.storable = Storable::No;
        Self::new(Guard::from_inner(Arc::new(entry)), Outcome::Bypass)
    }

    pub(super) fn because(self, failure: Failure) -> Self {
        Self {
            failure: Some(failure),
            ..self
        }
    }

    /// None for an absence.
    pub fn value(&self) -> Option<&Arc<V>> {
        self.entry.value.as_ref()
    }

    /// The value of a source to which a 404 is a failure.
    pub fn required(&self) -> Result<&Arc<V>, Failure> {
        self.value()
            .ok_or_else(|| Failure::invalid("it answered 404"))
    }

    pub fn validity(&self) -> Validity {
        self.entry.validity(self.outcome)
    }

    /// When the upstream was last asked, and sent or confirmed it.
    pub fn validated(&self) -> Timestamp {
        self.entry.freshness.asked
    }
}

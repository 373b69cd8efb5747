//! The one cache engine: freshness, positive and negative memory, one fetch per key, and stores.
//!
//! It knows no protocol. A caller gives the [`Cache`] a [`Key`] and a [`Source`], most often a
//! [`Fetch`]: a request with a check of its answer. It gets an [`Answer`], which wraps an [`Entry`]:
//! a value or its absence, with the [`Freshness`] that says how long it may be used.
//!
//! A fresh entry in `memory` is a hit. Otherwise the caller joins the key's `flight`, of which there
//! is one at a time. The flight runs a `fill`, which asks each `store` for a newer entry and then
//! the source, puts the result into memory, tells its waiters, and writes it to the stores.
//! Meanwhile `waiting` decides for each caller when to take a stale copy instead.
//!
//! Ordinary entries live within the memory budget, and a [`Resident`] beside it. What is computed
//! from entries is kept within the budget by [`Cache::derive`], or beside it in a [`Memo`].

mod answer;
mod derived;
mod document;
mod entry;
mod fetch;
mod fill;
mod flight;
mod freshness;
mod headers;
mod key;
mod memo;
mod memory;
mod origin;
mod placement;
mod purge;
mod resident;
mod shortcuts;
mod source;
mod stale;
mod store;
mod validators;
mod value;
mod waiting;

use std::sync::Arc;

use arc_swap::Guard;
use serde::Serialize;
use tokio_util::task::TaskTracker;

pub use self::{
    answer::Answer,
    document::{Checked, Document, Payload},
    entry::Entry,
    fetch::Fetch,
    freshness::{Bounds, Freshness},
    key::{Key, Namespace, Subject},
    memo::{Memo, Memoized},
    memory::Usage,
    origin::Origin,
    purge::Purge,
    resident::Resident,
    source::Source,
    stale::StaleUse,
    store::{StoreError, StoreReport},
    validators::Validators,
    value::{Value, Weigh},
    waiting::Wait,
};
use self::{
    flight::Flights,
    memory::Memory,
    placement::{Placement, Slots},
    purge::Purges,
    stale::StaleLog,
    store::Store,
};
use crate::{
    clock::Timestamp,
    config::Config,
    reply::Outcome,
    upstream::{Failure, Network},
};

/// All that the process has cached. It outlives reloads of the configuration.
pub struct Cache {
    pub network: Arc<Network>,
    memory: Arc<Memory>,
    slots: Arc<Slots>,
    purges: Arc<Purges>,
    flights: Flights,
    stale: StaleLog,
    /// Records on their way to the stores, whose clients have been answered already.
    writes: TaskTracker,
    /// Consulted in order, never on a hit.
    stores: Vec<Store>,
}

/// The cache's part of `/status`.
#[derive(Debug, Serialize)]
pub struct CacheReport {
    pub documents: Usage,
    pub absences: Usage,
    pub fetches_under_way: usize,
    pub stores: Vec<StoreReport>,
}

impl Cache {
    pub fn in_memory(config: &Config, network: Arc<Network>) -> Self {
        let memory = Arc::new(Memory::new(&config.cache));
        let slots = Arc::default();
        let flights = Flights::new(network.limits.waiting_requests.get());
        let purges = Arc::new(Purges::new(&memory, &slots, flights.clone()));
        Self {
            network,
            memory,
            slots,
            purges,
            flights,
            stale: StaleLog::default(),
            writes: TaskTracker::new(),
            stores: Vec::new(),
        }
    }

    pub async fn with_stores(config: &Config, network: Arc<Network>) -> Result<Self, StoreError> {
        let mut cache = Self::in_memory(config, network);
        cache.stores = Store::open_all(config, &cache.network.clock, &cache.purges).await?;
        Ok(cache)
    }

    pub fn now(&self) -> Timestamp {
        self.network.clock.now()
    }

    /// The answer for `key`. `source` is called only if something has to be fetched.
    pub async fn get<S: Source>(
        self: &Arc<Self>,
        key: &Key,
        wait: Wait,
        source: impl FnOnce() -> S,
    ) -> Result<Answer<S::Value>, Failure> {
        let copy = self.memory.get(key).map(Guard::from_inner);
        self.answer(key, copy, wait, || (Placement::Budget, Arc::new(source())))
            .await
    }

    /// What memory holds for `key`, however old.
    pub fn peek<V: Value>(&self, key: &Key) -> Option<Arc<Entry<V>>> {
        self.memory.get(key)
    }

    /// Whether asking for `key` would cost its upstream nothing more.
    pub fn is_fresh_or_coming<V: Value>(&self, key: &Key) -> bool {
        self.peek::<V>(key)
            .is_some_and(|entry| self.now() < entry.freshness.fresh_until)
            || self.flights.has(key)
    }

    async fn answer<S: Source>(
        self: &Arc<Self>,
        key: &Key,
        copy: Option<Guard<Arc<Entry<S::Value>>>>,
        wait: Wait,
        source: impl FnOnce() -> (Placement<S::Value>, Arc<S>),
    ) -> Result<Answer<S::Value>, Failure> {
        let now = self.now();
        match copy {
            Some(entry) if now < entry.freshness.fresh_until => {
                if entry.take_refresh(now) {
                    let (placement, source) = source();
                    let _ = self.fill(key, placement, source, Some(Arc::clone(&entry)));
                }
                Ok(Answer::new(entry, Outcome::Hit))
            }
            copy => {
                let (placement, source) = source();
                // Boxed, or every hit would move this large future about.
                Box::pin(self.await_fill(key, placement, source, copy.map(Guard::into_inner), wait))
                    .await
            }
        }
    }

    /// The stale copies from `upstream` that were served lately, if any were.
    pub fn stale_use(&self, upstream: &str) -> Option<StaleUse> {
        self.stale.report(upstream, self.now())
    }

    /// Drops what `purge` covers from memory and the stores. Returns how many entries memory
    /// held, and whether every store has taken note.
    pub async fn purge(&self, purge: Purge) -> (usize, bool) {
        let dropped = self.purges.apply(vec![purge.clone()]).await;
        let mut everywhere = true;
        for store in &self.stores {
            everywhere &= store.purge(&purge).await;
        }
        (dropped, everywhere)
    }

    /// Frees what can no longer be served or revalidated.
    pub fn sweep(&self) {
        let now = self.now();
        self.memory
            .remove_if(|_, entry| entry.freshness().keep_until < now);
        self.slots
            .clear_if(|_, entry| entry.freshness().keep_until < now);
        self.purges.forget_old(now);
        self.stale.forget_old(now);
    }

    /// Waits for the stores to write what they have been handed.
    pub async fn close(&self) {
        self.writes.close();
        self.writes.wait().await;
        for store in &self.stores {
            store.close().await;
        }
    }

    pub fn report(&self) -> CacheReport {
        let (documents, absences) = self.memory.usage();
        let stores = self.stores.iter().map(Store::report).collect();
        CacheReport {
            documents,
            absences,
            fetches_under_way: self.flights.count(),
            stores,
        }
    }
}

/// For the fuzzer: no header or stored record may cause a panic.
#[cfg(fuzzing)]
pub fn exercise(input: &[u8]) {
    use http::header::{ACCEPT, ACCEPT_ENCODING, AGE, CACHE_CONTROL, DATE, EXPIRES, RETRY_AFTER};
    let values = input
        .split(|byte| *byte == b'\n')
        .map(http::HeaderValue::from_bytes);
    let names = [
        CACHE_CONTROL,
        AGE,
        EXPIRES,
        DATE,
        RETRY_AFTER,
        ACCEPT,
        ACCEPT_ENCODING,
    ];
    let headers = names
        .into_iter()
        .zip(values)
        .filter_map(|(name, value)| Some((name, value.ok()?)))
        .collect();
    let now = Timestamp::from_seconds(1 << 31);
    let freshness = Freshness::new(
        &headers::CacheHeaders::read(&headers, now),
        Some(Bounds::NONE),
        &Default::default(),
        now,
        0.5,
    );
    assert!(freshness.fresh_until <= now + std::time::Duration::from_hours(24));
    let _ = (
        crate::upstream::retry_after(&headers, now),
        crate::reply::negotiate::media_quality(&headers, "text/xml"),
    );
    let challenge = input
        .rsplit(|byte| *byte == b'\n')
        .next()
        .and_then(|line| str::from_utf8(line).ok());
    if let Some(Ok(mut challenge)) = challenge
        .filter(|line| line.is_ascii())
        .map(digest_auth::parse)
    {
        let _ = challenge
            .respond(&digest_auth::AuthContext::new("user", "password", "/"))
            .map(|answer| answer.to_string());
    }
    let _ = postcard::from_bytes::<(Freshness, Validators, Purge)>(input);
}

//! The one cache engine: freshness, positive and negative memory, one fetch per key, and stores.
//!
//! It knows no protocol. A caller hands it a [`Key`] and a [`Source`], most often a [`Fetch`]:
//! a request with a check of its answer. Ordinary entries live within the memory budget, and
//! [`Resident`] ones beside it. What is computed from entries is kept with [`Cache::derive`] or in
//! a [`Memo`].

mod derived;
mod document;
mod entry;
mod fetch;
mod fill;
mod flight;
mod freshness;
mod headers;
mod key;
mod memory;
mod origin;
mod purge;
mod resident;
mod shortcuts;
mod stale;
mod store;

use std::sync::Arc;

use arc_swap::Guard;
use serde::Serialize;
use tokio_util::task::TaskTracker;

pub use self::{
    derived::{Memo, Memoized},
    document::{Checked, Document, Payload},
    entry::{Answer, Entry, Source, Validators, Value, Weigh},
    fetch::Fetch,
    freshness::{Bounds, Freshness},
    key::{Key, Namespace, Subject},
    memory::Usage,
    origin::Origin,
    purge::Purge,
    resident::Resident,
    stale::StaleUse,
    store::{StoreError, StoreReport},
};
use self::{
    flight::{Flights, Progress},
    memory::Memory,
    purge::Purges,
    resident::{Placement, Slots},
    stale::StaleLog,
    store::Store,
};
use crate::{
    clock::Timestamp,
    config::Config,
    reply::Outcome,
    upstream::{Cause, Failure, Network},
};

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

/// How long to wait for an upstream that said 404 when it was last asked.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    Fully,
    /// As long as with a stale copy in hand. Then the answer is [`Cause::Slow`].
    Briefly,
}

#[derive(Debug, Serialize)]
pub struct CacheReport {
    pub documents: Usage,
    pub absences: Usage,
    pub fetches_under_way: usize,
    pub stores: Vec<StoreReport>,
}

impl Cache {
    pub fn in_memory(config: &Config, network: Arc<Network>) -> Self {
        let (memory, slots) = (Arc::new(Memory::new(&config.cache)), Arc::default());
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
        let cache = Self::in_memory(config, network);
        Ok(Self {
            stores: Store::open_all(config, &cache.network.clock, &cache.purges).await?,
            ..cache
        })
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
                    let (place, source) = source();
                    let _ = self.fill(key, place, source, Some(Arc::clone(&entry)));
                }
                Ok(Answer::new(entry, Outcome::Hit))
            }
            copy => {
                let (place, source) = source();
                // Boxed, or every hit would move this large future about.
                Box::pin(self.await_fill(key, place, source, copy.map(Guard::into_inner), wait))
                    .await
            }
        }
    }

    async fn await_fill<S: Source>(
        self: &Arc<Self>,
        key: &Key,
        place: Placement<S::Value>,
        source: Arc<S>,
        mut copy: Option<Arc<Entry<S::Value>>>,
        wait: Wait,
    ) -> Result<Answer<S::Value>, Failure> {
        let failure = match self.fill(key, place, source, copy.clone()) {
            Err(failure) => failure,
            Ok(mut flight) => loop {
                let patience = copy
                    .as_ref()
                    .and_then(|copy| copy.patience(self.now(), wait));
                // Counted from the start of the fetch, so that a long one holds up only its first clients.
                match flight
                    .next(patience.and_then(|patience| flight.started.checked_add(patience)))
                    .await
                {
                    Progress::Done(entry, outcome) => {
                        return Ok(Answer::new(Guard::from_inner(entry), outcome));
                    }
                    Progress::Recovered(entry) => copy = Some(entry),
                    Progress::Failed(failure) => break failure,
                    Progress::Pending if copy.as_ref().is_some_and(|copy| copy.value.is_none()) => {
                        break Failure::new(Cause::Slow, "it is slow to answer");
                    }
                    Progress::Pending => {
                        match copy.take_if(|copy| copy.patience(self.now(), wait).is_some()) {
                            Some(copy) => return Ok(self.serve_stale(key, copy)),
                            None => continue,
                        }
                    }
                }
            },
        };
        match copy.filter(|copy| copy.stands_in_for(&failure, self.now())) {
            Some(copy) => Ok(self.serve_stale(key, copy).because(failure)),
            None => Err(failure),
        }
    }

    fn serve_stale<V>(&self, key: &Key, copy: Arc<Entry<V>>) -> Answer<V> {
        self.stale.note(key, copy.freshness.fresh_until, self.now());
        Answer::new(Guard::from_inner(copy), Outcome::Stale)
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
        self.memory.remove_if(|_, item| item.keep_until() < now);
        self.slots.clear_if(|_, item| item.keep_until() < now);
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

//! The one cache engine: freshness, positive and negative memory, one fetch per key, and stores.
//!
//! It knows no protocol. A caller gives the [`Cache`] a [`Key`] and a [`Source`], most often a
//! [`Fetch`]: a request with a check of its answer. It gets an [`Answer`], which wraps an [`Entry`]:
//! a value or its absence, with the [`Freshness`] that says how long it may be used.
//!
//! A fresh entry in `memory` is a hit. Otherwise the caller joins the key's `flight`, of which there
//! is one at a time. The flight runs a `fill`. That tries to `recover` a later copy, from before a
//! reload or from a `store`, and else asks the source. It offers the result to the `contents`, which
//! keep the later of two answers and nothing that is purged or withdrawn. Then it tells its waiters,
//! and writes to the stores. Meanwhile `waiting` decides for each caller when to take a stale copy.
//!
//! Ordinary entries live within the memory budget, and a [`Resident`] beside it. What is computed
//! from entries is kept within the budget by [`Cache::derive`], with its document by
//! [`Cache::render`], or beside the budget in a [`Memo`].

mod computed;
mod entry;
mod fill;
mod flight;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod insight;
mod key;
mod memory;
mod removal;
mod source;
mod store;
mod warm;

use std::sync::Arc;

use arc_swap::Guard;
use futures_util::future::join_all;
use serde::Serialize;
use tokio_util::task::TaskTracker;

use self::{
    computed::remnants::Remnants,
    fill::stale::StaleLog,
    memory::{Contents, placement::Placement},
    store::{Encoded, Store},
};
pub use self::{
    computed::{
        memo::{Memo, Memoized},
        notes::{Blank, Note},
        remnants::Remnant,
        rendition::{Part, Rendered},
    },
    entry::{
        Entry,
        answer::Answer,
        freshness::{Bounds, Freshness},
        validators::Validators,
        value::{Value, Weigh},
    },
    fill::{stale::StaleUse, waiting::Wait},
    key::{Key, Namespace, Subject},
    memory::budgets::Usage,
    removal::purge::Purge,
    source::{
        Source, Stored,
        document::{Checked, Document, Payload},
        fetch::Fetch,
        origin::Origin,
        watcher::Watcher,
    },
    store::{Format, OldValidators, StoreError, StoreReport, try_redis},
    warm::{
        reserve::{Order, Reserve},
        resident::Resident,
    },
};
use crate::{
    clock::Timestamp,
    config::Config,
    reply::Outcome,
    report::{ChangeLog, Concern},
    upstream::{Failure, Network},
};

/// All that the process has cached. It outlives reloads of the configuration.
pub struct Cache {
    pub network: Arc<Network>,
    pub changes: Arc<ChangeLog>,
    contents: Arc<Contents>,
    remnants: Remnants,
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
    #[serde(skip)]
    pub concerns: Vec<Concern>,
}

impl Cache {
    pub fn in_memory(config: &Config, network: Arc<Network>) -> Self {
        let most_flights = network.limits.waiting_requests.get();
        Self {
            contents: Arc::new(Contents::new(&config.cache, most_flights, &network.clock)),
            changes: Arc::new(ChangeLog::new(&network.clock)),
            network,
            remnants: Remnants::new(config.cache.memory),
            stale: StaleLog::default(),
            writes: TaskTracker::new(),
            stores: Vec::new(),
        }
    }

    pub async fn with_stores(config: &Config, network: Arc<Network>) -> Result<Self, StoreError> {
        let mut cache = Self::in_memory(config, network);
        cache.stores = Store::open_all(config, &cache.contents).await?;
        Ok(cache)
    }

    /// Gives the stores the passwords and certificates of `config`, for their next connections.
    pub fn renew_logins(&self, config: &Config) {
        for store in &self.stores {
            store.renew_login(config);
        }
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
        let copy = self.contents.memory.get(key).map(Guard::from_inner);
        self.answer(key, copy, wait, || (Placement::Budget, Arc::new(source())))
            .await
    }

    /// Revalidates the entry for `key`, even if it is fresh, and even if only a store has it.
    pub async fn refresh<S: Source>(
        self: &Arc<Self>,
        key: &Key,
        source: S,
    ) -> Result<Answer<S::Value>, Failure> {
        let source = Arc::new(source);
        let mut seen = self.peek(key);
        if seen.is_none() {
            let placed = || (Placement::Budget, Arc::clone(&source));
            let answer = self.answer(key, None, Wait::Fully, placed).await?;
            match answer.validity().outcome {
                Outcome::Hit | Outcome::Stored | Outcome::Stale => seen = Some(answer.into_entry()),
                _ => return Ok(answer),
            }
        }
        self.revalidate(key, Placement::Budget, source, seen).await
    }

    /// `seen` is the copy that the caller has found wanting. If that has been evicted meanwhile, its
    /// record in a store must not pass for a new answer.
    async fn revalidate<S: Source>(
        self: &Arc<Self>,
        key: &Key,
        placement: Placement<S::Value>,
        source: Arc<S>,
        seen: Option<Arc<Entry<S::Value>>>,
    ) -> Result<Answer<S::Value>, Failure> {
        let copy = placement.occupant(&self.contents.memory, key).or(seen);
        let entry = self.fill(key, placement, source, copy)?.end().await?;
        Ok(Answer::new(Guard::from_inner(entry), Outcome::Revalidated))
    }

    /// What memory holds for `key`, however old.
    pub fn peek<V: Value>(&self, key: &Key) -> Option<Arc<Entry<V>>> {
        self.contents.memory.get(key)
    }

    /// Whether asking for `key` would cost its upstream nothing more.
    pub fn is_fresh_or_coming<V: Value>(&self, key: &Key) -> bool {
        self.peek::<V>(key)
            .is_some_and(|entry| entry.freshness.is_fresh(self.now()))
            || self.contents.flights.has(key)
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
            Some(entry) if entry.freshness.is_fresh(now) => {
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

    /// To be called after a reload, which may have changed how long stale copies last.
    pub fn forget_ends_of_stale_copies(&self) {
        self.stale.forget_ends();
    }

    /// Drops what `purge` covers from memory and the stores. Returns how many entries memory
    /// held, and whether every store has taken note.
    pub async fn purge(&self, mut purge: Purge) -> (usize, bool) {
        join_all(self.stores.iter().map(Store::prepare_purge)).await;
        purge.at = self.network.clock.logical();
        let (_, dropped) = self.contents.purge(vec![purge.clone()]).await;
        let told = join_all(self.stores.iter().map(|store| store.purge(&purge))).await;
        (dropped, !told.contains(&false))
    }

    /// Gives `record` to so many of the stores, from the first.
    async fn write(&self, key: &Key, record: Option<Encoded>, stores: usize) {
        let Some(record) = record else { return };
        for store in self.stores.iter().take(stores) {
            store.put(key, &record).await;
        }
    }

    /// Frees what can no longer be served or revalidated.
    pub fn sweep(&self) {
        self.contents.sweep();
        self.stale.forget_old(self.now());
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
        let (documents, absences) = self.contents.memory.usage();
        let stores = self.stores.iter().map(Store::report).collect();
        CacheReport {
            documents,
            absences,
            concerns: self.contents.memory.concerns(self.network.clock.uptime()),
            fetches_under_way: self.contents.flights.count(),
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
        &entry::headers::CacheHeaders::read(&headers, now),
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
    let _ = postcard::from_bytes::<(entry::filing::Filing, Validators, Purge)>(input);
}

//! The one cache engine. It knows no protocol, and keeps values in three ways.
//!
//! **Fetched.** Make a [`Namespace`] once for each kind of request, and a [`Key`] from it for each
//! subject. Give [`Cache::get`] the key and a [`Source`], most often a [`Fetch`]: a request with the
//! check of its answer. The [`Answer`] holds a value or its absence. Freshness, revalidation, stale
//! copies, the stores and purges all come with that.
//!
//! **Computed.** Make a [`Computed`] once for each kind of value, and call
//! [`Computed::get_or_build`] with the digests of all inputs. Such values are in memory only. One
//! result that is too large for the memory budget goes into a [`Memo`] instead.
//!
//! **Kept warm.** These are fetched values that are renewed while no client asks. A [`Resident`] is
//! one that stays fresh, beside the memory budget. A [`Reserve`] is a set that stays good enough to
//! be served in an outage. A [`Shelf`] keeps such a set from eviction. None has a timer: its owner calls
//! [`Resident::keep_fresh`] each second, or runs [`Reserve::keep_filled`].
//!
//! A fresh `entry` in `memory` is a hit. Otherwise the caller joins the key's `flight`, which runs a
//! `fill`: it looks for a later copy, from before a reload or in a `store`, and else asks the `source`.
//! Memory keeps the later of two answers, and nothing that a `removal` covers. Then the waiters are
//! told, and the stores are written.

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

use std::{any::Any, sync::Arc};

use arc_swap::Guard;
use futures_util::future::join_all;
use serde::Serialize;
use tokio_util::task::TaskTracker;

use self::{
    computed::note_read,
    fill::stale::StaleLog,
    memory::{Contents, placement::Placement},
    store::Store,
    warm::audit::Audits,
};
pub use self::{
    computed::{Computed, Keep, Memo, Memoized},
    entry::{
        Entry,
        answer::Answer,
        freshness::{Bounds, Freshness},
        validators::Validators,
        value::{Value, Weigh},
    },
    fill::{stale::StaleUse, waiting::Wait},
    key::{Key, Namespace, Scrutiny, Subject},
    memory::partition::Usage,
    removal::purge::Purge,
    source::{
        Source, Stored,
        document::{Checked, Document, Payload},
        fetch::Fetch,
        origin::Origin,
        watcher::{Transition, Watcher},
    },
    store::{FORMAT, FormerKey, StoreError, StoreReport, try_redis},
    warm::{
        reserve::{Reservation, Reserve},
        resident::Resident,
        shelf::Shelf,
    },
};
use crate::{
    clock::Timestamp,
    config::Config,
    reply::Outcome,
    report::{ChangeLog, Concern, Notices},
    upstream::{Failure, Network},
};

/// All that the process has cached. It outlives reloads of the configuration.
pub struct Cache {
    pub network: Arc<Network>,
    pub changes: Arc<ChangeLog>,
    pub notices: Arc<Notices>,
    contents: Arc<Contents>,
    audits: Audits,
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
        let notices = Arc::new(Notices::new(&network.clock));
        Self {
            contents: Arc::new(Contents::new(config, &network)),
            changes: Arc::new(ChangeLog::new(&network.clock, &notices)),
            notices,
            network,
            audits: Audits::default(),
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
        key: &Key<S::Value>,
        wait: Wait,
        source: impl FnOnce() -> S,
    ) -> Result<Answer<S::Value>, Failure> {
        let copy = self.contents.memory.get(key).map(Guard::from_inner);
        let placed = || {
            let source = source();
            (Placement::in_budget(&source), Arc::new(source))
        };
        self.answer(key, copy, wait, placed).await
    }

    /// Revalidates the entry for `key`, even if it is fresh, and even if only a store has it.
    pub async fn refresh<S: Source>(
        self: &Arc<Self>,
        key: &Key<S::Value>,
        source: S,
    ) -> Result<Answer<S::Value>, Failure> {
        let source = Arc::new(source);
        let mut seen = self.peek(key);
        if seen.is_none() {
            let placed = || (Placement::in_budget(&*source), Arc::clone(&source));
            let answer = self.answer(key, None, Wait::Fully, placed).await?;
            match answer.validity().outcome {
                Outcome::Hit | Outcome::Stored | Outcome::Stale => seen = Some(answer.into_entry()),
                _ => return Ok(answer),
            }
        }
        self.revalidate(key, Placement::in_budget(&*source), source, seen)
            .await
    }

    /// The copy for `key` from memory or a store, however stale. The upstream is asked only if there
    /// is none or it is [due](Answer::renewal_due). If that fails, the answer is the old copy, with the
    /// failure. A [`Reserve`] does this for a whole set.
    pub async fn reserve<S: Source>(
        self: &Arc<Self>,
        key: &Key<S::Value>,
        source: S,
    ) -> Result<Answer<S::Value>, Failure> {
        let result = self.reserve_since(key, source, None, async {}).await;
        note_read(key, result.as_ref().ok().and_then(Answer::asked));
        result
    }

    /// Drops the copies for `key` so far, from memory and from the stores, for good.
    pub async fn withdraw<S: Source>(&self, key: &Key<S::Value>, source: &S) {
        let at = self.network.clock.logical();
        let record_key = store::RecordKey::new(key, source);
        self.contents.withdraw(key, &record_key, at);
        self.write_withdrawal(&record_key, at).await;
    }

    /// The `cache.memory` that a reserve of so many bytes needs, if it has no store and that is too small.
    pub fn memory_needed_for(&self, bytes: usize) -> Option<usize> {
        let is_short = self.stores.is_empty() && bytes > self.contents.memory.documents.pins.room;
        is_short.then_some(bytes.div_ceil(7) * 8)
    }

    /// Checks that the stores hold all that is kept warm, and gives them what they lack. To be called
    /// about once a second.
    pub async fn audit(&self) {
        self.audit_if_due().await;
    }

    /// What memory holds for `key`, however old.
    pub fn peek<V: Value>(&self, key: &Key<V>) -> Option<Arc<Entry<V>>> {
        note_read(key, None);
        self.contents.memory.get(key)
    }

    /// All the values of `namespace` within the memory budget, for the operator. It visits every entry.
    pub fn values_in<V: Value>(&self, namespace: &Namespace<V>) -> Vec<Arc<V>> {
        let entries = self
            .contents
            .memory
            .documents
            .those(|key| namespace.has(key));
        let typed = entries.into_iter().filter_map(|entry| {
            (entry as Arc<dyn Any + Send + Sync>)
                .downcast::<Entry<V>>()
                .ok()
        });
        typed.filter_map(|entry| entry.value.clone()).collect()
    }

    /// Whether asking for `key` would cost its upstream nothing more.
    pub fn is_fresh_or_coming<V: Value>(&self, key: &Key<V>) -> bool {
        self.peek(key)
            .is_some_and(|entry| entry.freshness.is_fresh(self.now()))
            || self.contents.flights.has(key)
    }

    /// The stale copies from `upstream` that were served lately, if any were.
    pub fn stale_use(&self, upstream: &str, is_failing: bool) -> Option<StaleUse> {
        self.stale.report(upstream, is_failing, self.now())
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

    /// Changes with each purge, here or on another replica.
    pub fn purge_count(&self) -> u64 {
        self.contents.purges.count()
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
        let mut concerns = self.contents.memory.concerns(self.network.clock.uptime());
        concerns.extend(self.audits.concerns());
        CacheReport {
            documents,
            absences,
            concerns,
            fetches_under_way: self.contents.flights.count(),
            stores,
        }
    }
}

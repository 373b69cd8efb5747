//! One budget, from which the least recently used entries are evicted.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use moka::policy::EvictionPolicy;
use serde::Serialize;

use super::pressure::Pressure;
use crate::cache::{entry::AnyEntry, key::AnyKey};

/// What moka spends on an entry, with its key.
const OVERHEAD: usize = 432;

/// moka does not see reads by a shortcut. So that it still knows what is in use, the shortcuts into a
/// budget end this many times while that budget's worth is written. With fewer, more of what it
/// evicts is soon needed again.
const GENERATIONS_PER_BUDGET: usize = 16;

/// moka evicts after many writes or some time. Entries above this size must not pile up meanwhile.
pub const LARGE: usize = 128 * 1024;

/// The entries within one budget.
pub struct Partition {
    pub map: moka::sync::Cache<AnyKey, Arc<dyn AnyEntry>, foldhash::quality::RandomState>,
    pub budget: usize,
    /// The bytes written since this partition last ended a generation.
    written: AtomicUsize,
    pub pressure: Pressure,
}

/// How full one budget is.
#[derive(Debug, Serialize)]
pub struct Usage {
    pub entries: u64,
    pub bytes: u64,
    pub budget: u64,
}

impl Partition {
    pub fn new(setting: &'static str, budget: usize) -> Self {
        let map = moka::sync::Cache::builder()
            .max_capacity(budget as u64)
            // The default, TinyLFU, turns away new keys once it is full.
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, entry: &Arc<dyn AnyEntry>| {
                u32::try_from(cost(entry.as_ref())).unwrap_or(u32::MAX)
            })
            .build_with_hasher(Default::default());
        Self {
            map,
            budget,
            written: AtomicUsize::new(0),
            pressure: Pressure::new(setting),
        }
    }

    /// Returns whether this write ends a generation.
    pub fn insert(&self, key: AnyKey, entry: Arc<dyn AnyEntry>) -> bool {
        let cost = cost(entry.as_ref());
        self.map.insert(key, entry);
        if cost > LARGE {
            self.map.run_pending_tasks();
        }
        let ends_generation =
            self.written.fetch_add(cost, Relaxed) + cost > self.budget / GENERATIONS_PER_BUDGET;
        if ends_generation {
            self.written.store(0, Relaxed);
        }
        ends_generation
    }

    pub fn remove_if(&self, doomed: impl Fn(&AnyKey, &dyn AnyEntry) -> bool) -> usize {
        let mut count = 0;
        for (key, entry) in &self.map {
            if doomed(&key, &*entry) {
                self.map.invalidate(&*key);
                count += 1;
            }
        }
        self.map.run_pending_tasks();
        count
    }

    pub fn usage(&self) -> Usage {
        self.map.run_pending_tasks();
        Usage {
            entries: self.map.entry_count(),
            bytes: self.map.weighted_size(),
            budget: self.budget as u64,
        }
    }
}

pub fn cost(entry: &dyn AnyEntry) -> usize {
    OVERHEAD + entry.weight()
}

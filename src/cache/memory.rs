//! The two memory budgets: one for documents, and one for absences, so that a flood of misses
//! evicts no document.

use std::{any::Any, sync::Arc};

use moka::policy::EvictionPolicy;
use serde::Serialize;

use super::{Entry, Key, Weigh, entry::Item};
use crate::config::CacheSettings;

/// What moka spends on an entry, with its key.
const OVERHEAD: usize = 400;

type Map = moka::sync::Cache<Key, Arc<dyn Item>, foldhash::quality::RandomState>;

/// moka's own expiry is not used: it cannot follow our clock. [`super::Cache::sweep`] does that job.
pub struct Memory {
    documents: Map,
    absences: Map,
}

#[derive(Debug, Serialize)]
pub struct Usage {
    pub entries: u64,
    pub bytes: u64,
    pub budget: u64,
}

impl Memory {
    pub fn new(settings: &CacheSettings) -> Self {
        let map = |budget: usize| {
            moka::sync::Cache::builder()
                .max_capacity(budget as u64)
                // The default, TinyLFU, turns away new keys once it is full.
                .eviction_policy(EvictionPolicy::lru())
                .weigher(|_, item: &Arc<dyn Item>| u32::try_from(OVERHEAD + item.weight()).unwrap_or(u32::MAX))
                .build_with_hasher(Default::default())
        };
        Self { documents: map(settings.memory), absences: map(settings.negative_memory) }
    }

    pub fn get<V: Weigh>(&self, key: &Key) -> Option<Arc<Entry<V>>> {
        let item: Arc<dyn Any + Send + Sync> =
            self.documents.get(&key.in_form(0)).or_else(|| self.absences.get(key))?;
        item.downcast().ok()
    }

    pub fn insert<V: Weigh>(&self, key: &Key, entry: Arc<Entry<V>>) {
        /// moka evicts after many writes or some time. Large entries must not pile up meanwhile.
        const LARGE: usize = 128 * 1024;
        if entry.value.is_none() {
            return self.absences.insert(*key, entry);
        }
        let is_large = entry.weight() > LARGE;
        self.documents.insert(key.in_form(0), entry);
        self.absences.invalidate(key);
        if is_large {
            self.documents.run_pending_tasks();
        }
    }

    pub fn remove(&self, key: &Key) {
        self.documents.invalidate(&key.in_form(0));
        self.absences.invalidate(key);
    }

    pub fn remove_if(&self, doomed: impl Fn(&Key, &dyn Item) -> bool) -> usize {
        let mut count = 0;
        for map in [&self.documents, &self.absences] {
            for (key, _) in map.iter().filter(|(key, item)| doomed(key, item.as_ref())) {
                map.invalidate(&*key);
                count += 1;
            }
            map.run_pending_tasks();
        }
        count
    }

    /// Of documents, and of absences.
    pub fn usage(&self) -> (Usage, Usage) {
        let usage = |map: &Map| {
            map.run_pending_tasks();
            let budget = map.policy().max_capacity().unwrap_or_default();
            Usage { entries: map.entry_count(), bytes: map.weighted_size(), budget }
        };
        (usage(&self.documents), usage(&self.absences))
    }
}

//! The memory budgets. Absences have their own, so that a flood of misses evicts no document. So do
//! small computed values: a signature outlasts its document, which comes back from a store at a
//! fraction of the cost of signing it again.

use std::{
    any::Any,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use moka::policy::EvictionPolicy;
use serde::Serialize;

use crate::{
    cache::{
        Entry, Key, Weigh,
        entry::AnyEntry,
        key::AnyKey,
        memory::{pressure::Pressure, recent::Recent, shortcuts::Shortcuts},
    },
    clock::Uptime,
    config::CacheSettings,
    prefetch,
    report::Concern,
};

/// What moka spends on an entry, with its key.
const OVERHEAD: usize = 432;

/// moka does not see reads by a shortcut. So that it still knows what is in use, the shortcuts into a
/// budget end this many times while that budget's worth is written. With fewer, more of what it
/// evicts is soon needed again.
const GENERATIONS_PER_BUDGET: usize = 16;

/// moka evicts after many writes or some time. Entries above this size must not pile up meanwhile.
const LARGE: usize = 128 * 1024;

/// Computed values up to this weight are small. They may take this fraction of `cache.memory`, beside it.
const SMALL: usize = 2048;
const SHARE_OF_SMALL: usize = 8;

/// One document that was left in its store is remembered for each so many bytes of the budget. That
/// comes to a fifth as many as the budget holds of average entities.
const BYTES_PER_LEFT_OUT: usize = 64 * 1024;

/// The entries within the budgets, of which the least recently used are evicted.
///
/// moka's own expiry is not used: it cannot follow our clock. [`crate::cache::Cache::sweep`] does that job.
pub struct Memory {
    documents: Partition,
    absences: Partition,
    small: Partition,
    shortcuts: Shortcuts,
    left_in_store: Recent,
}

/// The entries within one budget.
struct Partition {
    map: moka::sync::Cache<AnyKey, Arc<dyn AnyEntry>, foldhash::quality::RandomState>,
    budget: usize,
    /// The bytes written since this partition last ended a generation.
    written: AtomicUsize,
    pressure: Pressure,
}

/// How full one budget is.
#[derive(Debug, Serialize)]
pub struct Usage {
    pub entries: u64,
    pub bytes: u64,
    pub budget: u64,
}

impl Memory {
    pub fn new(settings: &CacheSettings) -> Self {
        Self {
            documents: Partition::new("cache.memory", settings.memory),
            absences: Partition::new("cache.negative_memory", settings.negative_memory),
            small: Partition::new("cache.memory", settings.memory / SHARE_OF_SMALL),
            shortcuts: Shortcuts::new(),
            left_in_store: Recent::new(settings.memory / BYTES_PER_LEFT_OUT),
        }
    }

    pub fn get<V: Weigh>(&self, key: &Key<V>) -> Option<Arc<Entry<V>>> {
        let entry: Arc<dyn Any + Send + Sync> = self.shortcuts.get(key, || self.look_up(key))?;
        let entry: Arc<Entry<V>> = entry.downcast().ok()?;
        entry
            .value
            .as_deref()
            .inspect(|value| prefetch::note(*value));
        Some(entry)
    }

    pub fn computed<T: AnyEntry>(&self, key: &AnyKey) -> Option<Arc<T>> {
        let look_up = || self.small.map.get(key).or_else(|| self.document(key));
        let value: Arc<dyn Any + Send + Sync> = self.shortcuts.get(key, look_up)?;
        value.downcast().ok()
    }

    pub fn insert_computed(&self, key: &AnyKey, value: Arc<dyn AnyEntry>) {
        let (home, other) = match value.weight() {
            ..=SMALL => (&self.small, &self.documents),
            _ => (&self.documents, &self.small),
        };
        other.map.invalidate(key);
        if home.insert(*key, value) {
            self.shortcuts.outdate_documents();
        }
        self.shortcuts.outdate(key);
    }

    /// A document serves all forms of its key, and an absence only its own.
    fn look_up(&self, key: &AnyKey) -> Option<Arc<dyn AnyEntry>> {
        self.document(key).or_else(|| self.absences.map.get(key))
    }

    /// Unlike [`Self::get`], it does not count as a use.
    pub fn has_document(&self, key: &AnyKey) -> bool {
        self.documents.map.contains_key(&key.without_form())
    }

    pub fn document(&self, key: &AnyKey) -> Option<Arc<dyn AnyEntry>> {
        self.documents.map.get(&key.without_form())
    }

    /// moka weighs an entry only when it is put in, so the [`Self::document`] is put in again.
    pub fn weigh_again(&self, key: &AnyKey, document: Arc<dyn AnyEntry>) {
        self.documents.map.insert(key.without_form(), document);
        // It may have been evicted, and missed, since the caller read it.
        self.shortcuts.outdate(key);
    }

    pub fn document_budget(&self) -> usize {
        self.documents.budget
    }

    pub fn insert<V: Weigh>(&self, key: &Key<V>, entry: Arc<Entry<V>>) {
        if entry.value.is_some() {
            if self.documents.insert(key.without_form(), entry) {
                self.shortcuts.outdate_documents();
            }
            self.absences.map.invalidate(&**key);
        } else if self.absences.insert(**key, entry) {
            self.shortcuts.outdate_absences();
        }
        self.shortcuts.outdate(key);
    }

    pub fn remove(&self, key: &AnyKey) {
        self.documents.map.invalidate(&key.without_form());
        self.absences.map.invalidate(key);
        self.shortcuts.outdate(key);
    }

    pub fn remove_if(&self, doomed: impl Fn(&AnyKey, &dyn AnyEntry) -> bool) -> usize {
        let mut count = 0;
        for Partition { map, .. } in [&self.documents, &self.absences, &self.small] {
            for (key, _) in map
                .iter()
                .filter(|(key, entry)| doomed(key, entry.as_ref()))
            {
                map.invalidate(&*key);
                count += 1;
            }
            map.run_pending_tasks();
        }
        // All shortcuts end, because one may lead to a doomed entry that moka has evicted already,
        // and that lives on while it is being sent.
        self.shortcuts.outdate_all();
        count
    }

    /// To be called when an entry has come in where there was none.
    pub fn note_arrival(&self, key: &AnyKey, is_absence: bool, now: Uptime) {
        let partition = if is_absence {
            &self.absences
        } else {
            &self.documents
        };
        if partition.map.weighted_size() >= partition.budget as u64 / 10 * 9 {
            partition.pressure.note_arrival(key, now);
        }
    }

    /// Whether a `document` that a store has given back should come in. One that would evict others
    /// has to be asked for twice in a short while, so that those in steady use stay.
    pub fn has_place_for(&self, key: &AnyKey, document: &dyn AnyEntry) -> bool {
        let cost = cost(document);
        let used = self.documents.map.weighted_size();
        let fits = used + cost as u64 <= self.documents.budget as u64;
        // A large one costs too much to read and check twice.
        fits || cost > LARGE || self.left_in_store.note(&key.without_form())
    }

    /// One for each budget that is too small for what is in use.
    pub fn concerns(&self, now: Uptime) -> Vec<Concern> {
        let partitions = [&self.documents, &self.absences].into_iter();
        partitions
            .filter_map(|partition| partition.pressure.concern(partition.budget, now))
            .collect()
    }

    /// Of documents, and of absences.
    pub fn usage(&self) -> (Usage, Usage) {
        (self.documents.usage(), self.absences.usage())
    }
}

impl Partition {
    fn new(setting: &'static str, budget: usize) -> Self {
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
    fn insert(&self, key: AnyKey, entry: Arc<dyn AnyEntry>) -> bool {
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

    fn usage(&self) -> Usage {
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

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use proptest::prelude::*;

    use super::*;
    use crate::cache::{Freshness, Validators};

    proptest! {
        #![proptest_config(crate::seeded())]

        /// Every entry stays alive, as if a client were still reading it.
        #[test]
        fn a_read_sees_the_latest_write(steps in prop::collection::vec((0..4_u8, 0..3_u8, 0..2_u8), 0..40)) {
            let key = |subject: u8, form| Key::named(subject).in_form(form);
            let memory = Memory::new(&CacheSettings::default());
            let mut alive = Vec::new();
            let mut documents = HashMap::new();
            let mut absences = HashMap::new();
            for (step, subject, form) in steps {
                let value = (step == 0).then(Arc::default);
                let entry = Arc::new(Entry::<()>::new(value, Freshness::NONE, Validators::default()));
                alive.push(Arc::clone(&entry));
                match step {
                    0 => {
                        documents.insert(subject, Arc::as_ptr(&entry));
                        absences.remove(&(subject, form));
                        memory.insert(&key(subject, form), entry);
                    }
                    1 => {
                        absences.insert((subject, form), Arc::as_ptr(&entry));
                        memory.insert(&key(subject, form), entry);
                    }
                    2 => {
                        documents.remove(&subject);
                        absences.remove(&(subject, form));
                        memory.remove(&key(subject, form));
                    }
                    _ => {
                        documents.remove(&subject);
                        absences.retain(|(other, _), _| *other != subject);
                        memory.remove_if(|other, _| other.without_form() == *key(subject, 0));
                    }
                }
                for (subject, form) in (0..3).flat_map(|subject| [(subject, 0), (subject, 1)]) {
                    let found = memory.get::<()>(&key(subject, form)).map(|entry| Arc::as_ptr(&entry));
                    prop_assert_eq!(found.as_ref(), documents.get(&subject).or(absences.get(&(subject, form))));
                }
            }
        }
    }
}

//! The memory budgets. Absences have their own, so that a flood of misses evicts no document. So do
//! small computed values: a signature outlasts its document, which comes back from a store at a
//! fraction of the cost of signing it again.

use std::{any::Any, sync::Arc};

use super::{
    documents::{Demand, Documents},
    partition::{LARGE, Partition, Usage, cost},
};
use crate::{
    cache::{
        Entry, Key, Value,
        entry::AnyEntry,
        key::AnyKey,
        memory::{recent::Recent, shortcuts::Shortcuts},
    },
    clock::Uptime,
    config::CacheSettings,
    prefetch,
    report::Concern,
};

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
    pub documents: Documents,
    absences: Partition,
    small: Partition,
    shortcuts: Shortcuts,
    left_in_store: Recent,
}

impl Memory {
    pub fn new(settings: &CacheSettings, has_store: bool) -> Self {
        Self {
            documents: Documents::new(settings.memory, has_store),
            absences: Partition::new("cache.negative_memory", settings.negative_memory),
            small: Partition::new("cache.memory", settings.memory / SHARE_OF_SMALL),
            shortcuts: Shortcuts::new(),
            left_in_store: Recent::new(settings.memory / BYTES_PER_LEFT_OUT),
        }
    }

    pub fn get<V: Value>(&self, key: &Key<V>) -> Option<Arc<Entry<V>>> {
        let entry: Arc<dyn Any + Send + Sync> = self.shortcuts.get(key, || self.look_up(key))?;
        let entry: Arc<Entry<V>> = entry.downcast().ok()?;
        entry
            .value
            .as_deref()
            .inspect(|value| prefetch::note(*value));
        Some(entry)
    }

    pub fn computed<T: AnyEntry>(&self, key: &AnyKey) -> Option<Arc<T>> {
        let look_up = || self.small.map.get(key).or_else(|| self.documents.get(key));
        let value: Arc<dyn Any + Send + Sync> = self.shortcuts.get(key, look_up)?;
        value.downcast().ok()
    }

    pub fn insert_computed(&self, key: &AnyKey, value: Arc<dyn AnyEntry>) {
        let ends_generation = if value.weight() <= SMALL {
            self.documents.remove(key);
            self.small.insert(*key, value)
        } else {
            self.small.map.invalidate(key);
            self.documents.insert(key, value, Demand::Optional)
        };
        self.note_write(key, ends_generation);
    }

    fn note_write(&self, key: &AnyKey, ends_generation: bool) {
        if ends_generation {
            self.shortcuts.outdate_documents();
        }
        self.shortcuts.outdate(key);
    }

    /// A document serves all forms of its key, and an absence only its own.
    fn look_up(&self, key: &AnyKey) -> Option<Arc<dyn AnyEntry>> {
        self.documents
            .get(key)
            .or_else(|| self.absences.map.get(key))
    }

    /// Puts in a `document` that was there already: it has grown, or its key was pinned or released.
    pub fn put_back(&self, key: &AnyKey, document: Arc<dyn AnyEntry>) {
        self.documents
            .insert(key, document, self.documents.demand(key));
        // It may have been evicted, and missed, since the caller read it.
        self.shortcuts.outdate(key);
    }

    pub fn insert<V: Value>(&self, key: &Key<V>, entry: Arc<Entry<V>>, demand: Demand) {
        let mut ends_generation = false;
        if entry.value.is_some() {
            ends_generation = self.documents.insert(key, entry, demand);
            self.absences.map.invalidate(&**key);
        } else if self.absences.insert(**key, entry) {
            self.shortcuts.outdate_absences();
        }
        self.note_write(key, ends_generation);
    }

    pub fn remove(&self, key: &AnyKey) {
        self.documents.remove(key);
        self.absences.map.invalidate(key);
        self.shortcuts.outdate(key);
    }

    pub fn remove_if(&self, doomed: impl Fn(&AnyKey, &dyn AnyEntry) -> bool) -> usize {
        let count = self.documents.remove_if(&doomed)
            + self.absences.remove_if(&doomed)
            + self.small.remove_if(&doomed);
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
            &self.documents.others
        };
        if partition.map.weighted_size() >= partition.budget as u64 / 10 * 9 {
            partition.pressure.note_arrival(key, now);
        }
    }

    /// Whether a `document` that a store has given back should come in. One that would evict others
    /// has to be asked for twice in a short while, so that those in steady use stay.
    pub fn has_place_for(&self, key: &AnyKey, document: &dyn AnyEntry) -> bool {
        // A large one costs too much to read and check twice.
        self.documents.has_room_for(key, document)
            || cost(document) > LARGE
            || self.left_in_store.note(&key.without_form())
    }

    /// One for each budget that is too small for what is in use.
    pub fn concerns(&self, now: Uptime) -> Vec<Concern> {
        let partitions = [&self.documents.others, &self.absences].into_iter();
        partitions
            .filter_map(|partition| partition.pressure.concern(partition.budget, now))
            .collect()
    }

    /// Of documents, and of absences.
    pub fn usage(&self) -> (Usage, Usage) {
        (self.documents.usage(), self.absences.usage())
    }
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
            let memory = Memory::new(&CacheSettings::default(), false);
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
                        memory.insert(&key(subject, form), entry, Demand::Ordinary);
                    }
                    1 => {
                        absences.insert((subject, form), Arc::as_ptr(&entry));
                        memory.insert(&key(subject, form), entry, Demand::Ordinary);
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

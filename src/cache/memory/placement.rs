//! Where in memory an entry lives: within the budget, or in a slot of its own beside it.

use std::{
    any::Any,
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::documents::Demand;
use crate::{
    cache::{
        Entry, Key, Source, Value,
        entry::AnyEntry,
        key::{AnyKey, RulesTag, StoredKey},
        memory::budgets::Memory,
        store::RecordKey,
    },
    clock::LogicalTime,
};

/// Where an entry lives.
pub enum Placement<V> {
    /// Among the others, from where it may be evicted.
    Budget(Demand),
    Resident(Arc<Slot<V>>),
}

impl<V: Value> Placement<V> {
    /// That of a value of `source` which is no resident.
    pub fn in_budget(source: &impl Source<Value = V>) -> Self {
        Self::Budget(if source.is_optional() {
            Demand::Optional
        } else {
            Demand::Ordinary
        })
    }

    pub fn is_resident(&self) -> bool {
        matches!(self, Self::Resident(_))
    }

    pub fn get(&self, memory: &Memory, key: &Key<V>) -> Option<Arc<Entry<V>>> {
        self.occupant(memory, key)
            .filter(|entry| !entry.is_vacant())
    }

    /// Like [`Self::get`], but with the vacant entry of an empty slot, which can hold a setback.
    pub fn occupant(&self, memory: &Memory, key: &Key<V>) -> Option<Arc<Entry<V>>> {
        match self {
            Self::Budget(_) => memory.get(key),
            Self::Resident(slot) => Some(slot.entry.load_full()),
        }
    }

    pub fn put(&self, memory: &Memory, key: &Key<V>, entry: Arc<Entry<V>>) {
        match self {
            Self::Budget(demand) => memory.insert(key, entry, *demand),
            Self::Resident(slot) => {
                slot.entry.store(entry);
                slot.uncacheable.store(false, Relaxed);
            }
        }
    }

    pub fn remove(&self, memory: &Memory, key: &Key<V>) {
        match self {
            Self::Budget(_) => memory.remove(key),
            Self::Resident(slot) => slot.entry.store(Entry::vacant()),
        }
    }

    pub fn note_uncacheable(&self) {
        if let Self::Resident(slot) = self {
            // A new vacant entry has no setback.
            slot.entry.rcu(|entry| {
                if entry.is_vacant() {
                    Entry::vacant()
                } else {
                    Arc::clone(entry)
                }
            });
            slot.uncacheable.store(true, Relaxed);
        }
    }

    /// The latest copy that a resident's rules have refused.
    pub fn refused(&self) -> LogicalTime {
        match self {
            Self::Budget(_) => LogicalTime::ZERO,
            Self::Resident(slot) => *slot.refused.lock(),
        }
    }

    /// Frees the copies that a resident was left, once they have been looked at.
    pub fn settle_inheritance(&self, refused: LogicalTime) {
        if let Self::Resident(slot) = self {
            slot.inheritance.lock().clear();
            let mut latest = slot.refused.lock();
            *latest = refused.max(*latest);
        }
    }
}

/// An entry for the same key under other rules.
pub struct Sibling<V> {
    pub rules: RulesTag,
    pub entry: Arc<Entry<V>>,
}

impl<V> Clone for Sibling<V> {
    fn clone(&self) -> Self {
        Self {
            rules: self.rules,
            entry: Arc::clone(&self.entry),
        }
    }
}

/// The place of one resident entry.
pub struct Slot<V> {
    pub entry: ArcSwap<Entry<V>>,
    /// Whether the upstream's last answer was not to be stored.
    pub uncacheable: AtomicBool,
    /// What the slots under other rules held when this one was made. Those go with their mounts.
    pub inheritance: Mutex<Vec<Sibling<V>>>,
    /// The latest copy that its rules have refused. A large one is not read and checked at each retry.
    refused: Mutex<LogicalTime>,
}

/// A [`Slot`], whatever the type of its value.
trait AnySlot: Any + Send + Sync {
    /// Returns whether it held an entry that was `doomed`.
    fn clear_if(&self, doomed: &dyn Fn(&dyn AnyEntry) -> bool) -> bool;

    fn erased(&self) -> Entry<dyn Value>;
}

impl<V: Value> AnySlot for Slot<V> {
    fn clear_if(&self, doomed: &dyn Fn(&dyn AnyEntry) -> bool) -> bool {
        let entry = self.entry.load_full();
        if entry.is_vacant() || !doomed(&*entry) {
            return false;
        }
        self.entry.compare_and_swap(&entry, Entry::vacant());
        true
    }

    fn erased(&self) -> Entry<dyn Value> {
        self.entry.load().for_stores()
    }
}

/// All slots. One passes from a mount to its successor after a reload. It lives on for a sweep or two
/// when no mount uses it, since a successor may make its residents only when it has read a folder.
#[derive(Default)]
pub struct Slots(Mutex<HashMap<StoredKey, Vec<Registered>>>);

/// One of the slots whose keys differ only in their rules.
#[derive(Clone)]
struct Registered {
    key: AnyKey,
    record_key: RecordKey,
    slot: Arc<dyn AnySlot>,
    /// Whether no mount used it at the last sweep.
    was_idle: bool,
}

impl Registered {
    fn is_idle(&self) -> bool {
        Arc::strong_count(&self.slot) == 1
    }
}

impl Slots {
    /// The slot that is in use for `key`, or a new one that inherits from those under other rules.
    pub fn get<V: Value>(&self, key: Key<V>, record_key: RecordKey) -> Arc<Slot<V>> {
        let mut slots = self.0.lock();
        let family = slots.entry(key.stored()).or_default();
        let mut inheritance = Vec::new();
        for registered in family.iter() {
            let is_idle = registered.is_idle();
            let Some(slot) = downcast::<V>(&registered.slot) else {
                continue;
            };
            if registered.key == *key && !is_idle {
                return slot;
            }
            inheritance.extend(slot.inheritance.lock().iter().cloned());
            inheritance.push(Sibling {
                rules: registered.key.rules,
                entry: slot.entry.load_full(),
            });
        }
        inheritance.retain(|sibling| !sibling.entry.is_vacant());
        let slot = Arc::new(Slot {
            entry: ArcSwap::new(Entry::vacant()),
            uncacheable: AtomicBool::new(false),
            inheritance: Mutex::new(inheritance),
            refused: Mutex::default(),
        });
        family.push(Registered {
            key: *key,
            record_key,
            slot: Arc::clone(&slot) as Arc<dyn AnySlot>,
            was_idle: false,
        });
        slot
    }

    /// Drops the entries for `key`, under any rules, that were asked for before `at`.
    pub fn withdraw(&self, key: &AnyKey, at: LogicalTime) {
        let slots = self.0.lock();
        let family = slots.get(&key.stored()).into_iter().flatten();
        for registered in family {
            registered.slot.clear_if(&|entry| entry.asked() < at);
        }
    }

    /// Returns the number of entries that were `doomed`.
    pub fn clear_if(&self, doomed: impl Fn(&AnyKey, &dyn AnyEntry) -> bool) -> usize {
        let mut cleared = 0;
        for Registered { key, slot, .. } in self.all() {
            if slot.clear_if(&|entry| doomed(&key, entry)) {
                cleared += 1;
            }
        }
        cleared
    }

    /// Whether any mount keeps a resident whose record lies under `key`.
    pub fn has(&self, key: &StoredKey) -> bool {
        let slots = self.0.lock();
        slots
            .get(key)
            .is_some_and(|family| family.iter().any(|each| !each.is_idle()))
    }

    /// The entries in use that hold a value.
    pub fn values(&self) -> Vec<(AnyKey, RecordKey, Entry<dyn Value>)> {
        let slots = self.0.lock();
        let in_use = slots.values().flatten().filter(|each| !each.is_idle());
        let entries = in_use.map(|each| (each.key, each.record_key, each.slot.erased()));
        entries
            .filter(|(.., entry)| entry.value.is_some())
            .collect()
    }

    /// Frees the slots that no mount has used since the last sweep.
    pub fn sweep(&self) {
        self.0.lock().retain(|_, family| {
            family.retain(|registered| !(registered.was_idle && registered.is_idle()));
            for registered in family.iter_mut() {
                registered.was_idle = registered.is_idle();
            }
            !family.is_empty()
        });
    }

    fn all(&self) -> Vec<Registered> {
        self.0.lock().values().flatten().cloned().collect()
    }
}

fn downcast<V: Value>(slot: &Arc<dyn AnySlot>) -> Option<Arc<Slot<V>>> {
    let slot: Arc<dyn Any + Send + Sync> = Arc::clone(slot) as _;
    slot.downcast().ok()
}

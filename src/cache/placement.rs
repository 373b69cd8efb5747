//! Where in memory an entry lives: within the budget, or in a slot of its own beside it.

use std::{
    any::Any,
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::{Entry, Key, Weigh, entry::AnyEntry, memory::Memory};

/// Where an entry lives.
pub enum Placement<V> {
    /// Among the others, from where it may be evicted.
    Budget,
    Resident(Arc<Slot<V>>),
}

impl<V: Weigh> Placement<V> {
    pub fn is_resident(&self) -> bool {
        matches!(self, Self::Resident(_))
    }

    pub fn get(&self, memory: &Memory, key: &Key) -> Option<Arc<Entry<V>>> {
        match self {
            Self::Budget => memory.get(key),
            Self::Resident(slot) => Some(slot.entry.load_full()),
        }
    }

    pub fn put(&self, memory: &Memory, key: &Key, entry: Arc<Entry<V>>) {
        match self {
            Self::Budget => memory.insert(key, entry),
            Self::Resident(slot) => {
                slot.entry.store(entry);
                slot.uncacheable.store(false, Relaxed);
            }
        }
    }

    pub fn remove(&self, memory: &Memory, key: &Key) {
        match self {
            Self::Budget => memory.remove(key),
            Self::Resident(slot) => slot.entry.store(Entry::vacant()),
        }
    }

    pub fn note_uncacheable(&self) {
        if let Self::Resident(slot) = self {
            slot.uncacheable.store(true, Relaxed);
        }
    }
}

/// The place of one resident entry.
pub struct Slot<V> {
    pub entry: ArcSwap<Entry<V>>,
    /// Whether the upstream's last answer was not to be stored.
    pub uncacheable: AtomicBool,
}

/// A [`Slot`], whatever the type of its value.
trait AnySlot: Any + Send + Sync {
    /// Returns whether it held an entry that was `doomed`.
    fn clear_if(&self, doomed: &dyn Fn(&dyn AnyEntry) -> bool) -> bool;
}

impl<V: Weigh> AnySlot for Slot<V> {
    fn clear_if(&self, doomed: &dyn Fn(&dyn AnyEntry) -> bool) -> bool {
        let entry = self.entry.load_full();
        if entry.is_vacant() || !doomed(&*entry) {
            return false;
        }
        self.entry.compare_and_swap(&entry, Entry::vacant());
        true
    }
}

/// All slots. One lives as long as a mount uses it, and so passes from one configuration to the next.
#[derive(Default)]
pub struct Slots(Mutex<HashMap<Key, Weak<dyn AnySlot>>>);

impl Slots {
    /// The slot that is in use for `key`, or a new one.
    pub fn get<V: Weigh>(&self, key: Key) -> Arc<Slot<V>> {
        let mut slots = self.0.lock();
        slots.retain(|_, slot| slot.strong_count() > 0);
        if let Some(slot) = slots.get(&key).and_then(downcast) {
            return slot;
        }
        let slot = Arc::new(Slot {
            entry: ArcSwap::new(Entry::vacant()),
            uncacheable: AtomicBool::new(false),
        });
        slots.insert(key, Arc::downgrade(&slot) as Weak<dyn AnySlot>);
        slot
    }

    /// Returns the number of entries that were `doomed`.
    pub fn clear_if(&self, doomed: impl Fn(&Key, &dyn AnyEntry) -> bool) -> usize {
        let slots = self.0.lock().clone();
        let mut cleared = 0;
        for (key, slot) in slots {
            if let Some(slot) = slot.upgrade()
                && slot.clear_if(&|entry| doomed(&key, entry))
            {
                cleared += 1;
            }
        }
        cleared
    }
}

fn downcast<V: Weigh>(slot: &Weak<dyn AnySlot>) -> Option<Arc<Slot<V>>> {
    let slot: Arc<dyn Any + Send + Sync> = slot.upgrade()?;
    slot.downcast().ok()
}

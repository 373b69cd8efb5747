//! The documents that are kept in reserve. They count against the budget, but nothing evicts them.

use std::{collections::HashMap, sync::Arc};

use foldhash::fast::RandomState;
use parking_lot::RwLock;

use super::partition::cost;
use crate::{
    cache::{
        entry::AnyEntry,
        key::{AnyKey, StoredKey},
    },
    clock::LogicalTime,
};

/// The keys that are wanted in reserve, each with its document as far as there is room.
pub struct Pins {
    pub room: usize,
    state: RwLock<State>,
}

#[derive(Default)]
struct State {
    pins: HashMap<AnyKey, Pin, RandomState>,
    /// How many of the pins each record in a store stands for.
    records: HashMap<StoredKey, usize, RandomState>,
    bytes: usize,
}

/// What is known of one key that is wanted in reserve.
#[derive(Clone, Default)]
pub struct Pin {
    holders: usize,
    /// None if there is no room for it. It may be among the other documents then, or in a store.
    pub document: Option<Arc<dyn AnyEntry>>,
    /// When its last document was asked for. None if it has had none, or was found not to exist.
    pub asked: Option<LogicalTime>,
    /// The memory that that document took.
    pub cost: usize,
    /// Where that document was when the stores were last looked at.
    pub stored: StoredIn,
}

/// Which of the stores have a document.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum StoredIn {
    /// Each that works and has room, as far as is known.
    #[default]
    Each,
    Some,
    None,
}

impl Pins {
    pub fn new(room: usize) -> Self {
        Self {
            room,
            state: RwLock::default(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.state.read().bytes
    }

    pub fn count(&self) -> usize {
        let state = self.state.read();
        state
            .pins
            .values()
            .filter(|pin| pin.document.is_some())
            .count()
    }

    pub fn get(&self, key: &AnyKey) -> Option<Pin> {
        self.state.read().pins.get(key).cloned()
    }

    pub fn all(&self) -> Vec<(AnyKey, Pin)> {
        let state = self.state.read();
        state
            .pins
            .iter()
            .map(|(key, pin)| (*key, pin.clone()))
            .collect()
    }

    pub fn has_document(&self, key: &AnyKey) -> bool {
        let state = self.state.read();
        state
            .pins
            .get(key)
            .is_some_and(|pin| pin.document.is_some())
    }

    /// The room that all documents would take that have been seen so far.
    pub fn bytes_wanted(&self) -> usize {
        self.state.read().pins.values().map(|pin| pin.cost).sum()
    }

    pub fn has_record(&self, key: &StoredKey) -> bool {
        self.state.read().records.contains_key(key)
    }

    pub fn has_room_for(&self, key: &AnyKey, cost: usize) -> bool {
        let state = self.state.read();
        state.pins.contains_key(key) && state.bytes + cost <= self.room
    }

    /// Adds a holder of `key`, who knows of a document that was `asked` for then. True if that
    /// is not pinned, and may have room.
    pub fn hold(&self, key: AnyKey, asked: Option<LogicalTime>) -> bool {
        let state = &mut *self.state.write();
        let pin = state.pins.entry(key).or_default();
        pin.asked = pin.asked.max(asked);
        pin.holders += 1;
        if pin.holders == 1 {
            *state.records.entry(key.stored()).or_default() += 1;
        }
        pin.document.is_none() && (pin.holders == 1 || state.bytes + pin.cost <= self.room)
    }

    /// Takes a holder away. After the last, it returns the document that was pinned.
    pub fn release(&self, key: &AnyKey) -> Option<Arc<dyn AnyEntry>> {
        let state = &mut *self.state.write();
        let pin = state.pins.get_mut(key)?;
        pin.holders -= 1;
        if pin.holders > 0 {
            return None;
        }
        let record = key.stored();
        match state.records.get_mut(&record) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(state.records.remove(&record)),
        }
        let document = state.unpin(key);
        state.pins.remove(key);
        document
    }

    /// Pins `document` if its key is wanted and there is room. One that is pinned may always grow.
    pub fn offer(&self, key: &AnyKey, document: &Arc<dyn AnyEntry>) -> bool {
        if !self.state.read().pins.contains_key(key) {
            return false;
        }
        let cost = cost(&**document);
        let state = &mut *self.state.write();
        let was_pinned = state.unpin(key).is_some();
        let Some(pin) = state.pins.get_mut(key) else {
            return false;
        };
        if pin.asked != Some(document.asked()) {
            pin.stored = StoredIn::Each;
        }
        pin.asked = Some(document.asked());
        pin.cost = cost;
        if was_pinned || state.bytes + cost <= self.room {
            pin.document = Some(Arc::clone(document));
            state.bytes += cost;
        }
        pin.document.is_some()
    }

    pub fn remove(&self, key: &AnyKey) {
        if self.state.read().pins.contains_key(key) {
            self.state.write().unpin(key);
        }
    }

    pub fn remove_if(&self, doomed: impl Fn(&AnyKey, &dyn AnyEntry) -> bool) -> usize {
        let mut count = 0;
        let state = &mut *self.state.write();
        for (key, pin) in &mut state.pins {
            if pin.document.take_if(|own| doomed(key, &**own)).is_some() {
                state.bytes -= pin.cost;
                count += 1;
            }
        }
        count
    }

    /// Notes which stores have the document that was `asked` for then.
    pub fn note_stored(&self, key: &AnyKey, asked: LogicalTime, stored: StoredIn) {
        let mut state = self.state.write();
        if let Some(pin) = state
            .pins
            .get_mut(key)
            .filter(|pin| pin.asked == Some(asked))
        {
            pin.stored = stored;
        }
    }
}

impl State {
    fn unpin(&mut self, key: &AnyKey) -> Option<Arc<dyn AnyEntry>> {
        let pin = self.pins.get_mut(key)?;
        let document = pin.document.take()?;
        self.bytes -= pin.cost;
        Some(document)
    }
}

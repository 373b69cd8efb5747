//! The values that purges have dropped, until their successors have been compared with them. They are
//! never served.

use std::{any::Any, collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;

use crate::{
    cache::{Entry, Key, Value, entry::AnyEntry, key::AnyKey},
    clock::Timestamp,
};

/// An entity may not be asked for again before the next login.
const SMALL_FOR: Duration = Duration::from_hours(24);
const ROOM_FOR_SMALL: usize = 16 << 20;

/// A feed or a listing is loaded again at once, and takes no more room than during any refresh.
const RESIDENT_FOR: Duration = Duration::from_mins(10);

/// What has been purged, by its key.
#[derive(Default)]
pub struct Purged(Mutex<State>);

#[derive(Default)]
struct State {
    values: HashMap<AnyKey, Dropped>,
    bytes: usize,
}

struct Dropped {
    /// None for an absence.
    value: Option<Arc<dyn Value>>,
    /// What it counts against the room.
    bytes: usize,
    until: Timestamp,
}

impl Purged {
    pub fn note(&self, key: &AnyKey, entry: &dyn AnyEntry, is_resident: bool, now: Timestamp) {
        let (bytes, span) = if is_resident {
            (0, RESIDENT_FOR)
        } else {
            (entry.weight(), SMALL_FOR)
        };
        let mut state = self.0.lock();
        if state.bytes + bytes <= ROOM_FOR_SMALL
            && let Some(Entry { value, .. }) = entry.erased()
            // An empty slot is no absence.
            && (value.is_some() || !is_resident)
        {
            let replaced = state.values.insert(
                key.without_form(),
                Dropped {
                    value,
                    bytes,
                    until: now + span,
                },
            );
            state.bytes = state.bytes + bytes - replaced.map_or(0, |old| old.bytes);
        }
    }

    /// The inner None is for an absence.
    pub fn take<V: Value>(&self, key: &Key<V>) -> Option<Option<Arc<V>>> {
        let mut state = self.0.lock();
        let dropped = state.values.remove(&key.without_form())?;
        state.bytes -= dropped.bytes;
        match dropped.value {
            Some(value) => (value as Arc<dyn Any + Send + Sync>)
                .downcast()
                .ok()
                .map(Some),
            None => Some(None),
        }
    }

    pub fn forget_old(&self, now: Timestamp) {
        let state = &mut *self.0.lock();
        state.values.retain(|_, dropped| now < dropped.until);
        state.bytes = state.values.values().map(|dropped| dropped.bytes).sum();
    }
}

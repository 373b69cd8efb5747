//! What a protocol has concluded from several entries, kept so that it need not read them each time.

use std::sync::Arc;

use crate::{
    cache::{Cache, Entry, Freshness, Key, Weigh},
    clock::{LogicalTime, Timestamp},
};

/// What the cache has under the key of a note.
pub enum Note<V> {
    Kept(Arc<V>),
    Blank(Blank),
}

/// The place for a note. What is written there is void if a purge has come since it was looked for.
pub struct Blank {
    key: Key,
    since: LogicalTime,
}

impl Cache {
    /// The key has to be in [`crate::cache::Namespace::MERGED`], so that any purge drops the note.
    pub fn note<V: Weigh>(&self, key: &Key, now: Timestamp) -> Note<V> {
        let entry = self.contents.memory.get::<V>(key);
        let current = entry.filter(|entry| entry.freshness.is_fresh(now));
        match current.and_then(|entry| entry.value.clone()) {
            Some(value) => Note::Kept(value),
            None => Note::Blank(Blank {
                key: *key,
                since: self.network.clock.logical(),
            }),
        }
    }

    pub fn write_note<V: Weigh>(&self, blank: Blank, value: V, until: Timestamp) {
        let freshness = Freshness {
            received: self.now(),
            fresh_until: until,
            keep_until: until,
            ..Freshness::NONE
        };
        let entry = Entry::computed(value, freshness, blank.since);
        self.contents.keep_computed(&blank.key, &entry);
    }
}

//! Keeping a set of documents from eviction, in memory and in the stores.

use std::sync::Arc;

use crate::{
    cache::{Cache, computed::record_reads, key::AnyKey, memory::pins::StoredIn},
    clock::LogicalTime,
};

/// Documents that go last for as long as it lives. It fetches nothing, but tells which are gone.
pub struct Shelf {
    cache: Arc<Cache>,
    keys: Vec<AnyKey>,
}

impl Shelf {
    /// Runs `reading`, and shelves each document that it gets from the cache in its own task.
    pub async fn of_reads<T>(cache: &Arc<Cache>, reading: impl Future<Output = T>) -> (T, Self) {
        let (result, mut reads) = record_reads(reading).await;
        reads.retain(|key, asked| asked.is_some() && !cache.contents.slots.has(&key.stored()));
        (result, Self::new(cache, reads))
    }

    /// Each key comes with when its document was asked for, if it is known to have one.
    pub(super) fn new(
        cache: &Arc<Cache>,
        documents: impl IntoIterator<Item = (AnyKey, Option<LogicalTime>)>,
    ) -> Self {
        let mut keys = Vec::new();
        for (key, asked) in documents {
            cache.contents.pin(&key, asked);
            keys.push(key);
        }
        Self {
            cache: Arc::clone(cache),
            keys,
        }
    }

    /// How many of its documents could not be served in an outage, although no one has withdrawn them.
    pub fn missing(&self) -> usize {
        let keys = self.keys.iter();
        keys.filter(|key| self.cache.whereabouts(key).is_missing())
            .count()
    }

    /// Whether any would be kept better if it were read again.
    pub fn can_be_mended(&self) -> bool {
        let mut keys = self.keys.iter();
        keys.any(|key| self.cache.whereabouts(key).can_be_mended())
    }
}

impl Drop for Shelf {
    fn drop(&mut self) {
        for key in &self.keys {
            self.cache.contents.unpin(key);
        }
    }
}

/// How it stands with the last document of a key that is on a shelf.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::cache) enum Whereabouts {
    /// It is pinned in memory, or in a store.
    Safe,
    /// Only a store has it. Reading it from there gives it to the store that lacks it.
    NotInEachStore,
    /// It was purged or withdrawn, or there has been none.
    Void,
    /// It is nowhere.
    Lost,
    /// Clients could evict it from memory, or its store is down. Fetching it again would not help.
    Unsafe,
}

impl Whereabouts {
    pub fn is_missing(self) -> bool {
        matches!(self, Self::Lost | Self::Unsafe)
    }

    pub fn can_be_mended(self) -> bool {
        matches!(self, Self::Lost | Self::NotInEachStore)
    }
}

impl Cache {
    pub(in crate::cache) fn whereabouts(&self, key: &AnyKey) -> Whereabouts {
        let documents = &self.contents.memory.documents;
        let pin = documents.pins.get(&key.without_form()).unwrap_or_default();
        if pin.document.is_some() {
            return Whereabouts::Safe;
        }
        if pin
            .asked
            .is_none_or(|asked| self.contents.is_void(key, asked))
        {
            return Whereabouts::Void;
        }
        match pin.stored {
            _ if self.stores.is_empty() => {}
            StoredIn::Each => return Whereabouts::Safe,
            StoredIn::Some => return Whereabouts::NotInEachStore,
            StoredIn::None => {}
        }
        let would_be_kept = documents.pins.has_room_for(&key.without_form(), pin.cost)
            || (!documents.contains(key) && self.audits.any_store_takes_more());
        if would_be_kept {
            Whereabouts::Lost
        } else {
            Whereabouts::Unsafe
        }
    }
}

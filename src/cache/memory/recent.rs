//! Telling a key that has come by lately from one that has not, in four bytes a key.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::cache::key::AnyKey;

/// A fixed number of places. Each key has one, and is remembered until another key takes it.
pub struct Recent(Box<[AtomicU32]>);

impl Recent {
    pub fn new(places: usize) -> Self {
        Self((0..places.max(1)).map(|_| AtomicU32::new(0)).collect())
    }

    /// Remembers `key`, and returns whether it was remembered already.
    pub fn note(&self, key: &AnyKey) -> bool {
        let hash = key.stripe() ^ usize::from(key.form);
        let mark = (hash / self.0.len()) as u32;
        let place = self.0.get(hash % self.0.len());
        place.is_some_and(|place| place.swap(mark, Relaxed) == mark)
    }
}

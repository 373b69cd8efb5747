//! Where in a store the record of a key lies.

use super::FormerKey;
use crate::cache::{
    Source,
    key::{AnyKey, StoredKey, Topic},
};

/// The place of a record, and that in which an earlier release may have left it.
#[derive(Clone, Copy)]
pub struct RecordKey {
    pub present: StoredKey,
    pub former: Option<FormerKey>,
}

impl RecordKey {
    pub fn new(key: &AnyKey, source: &impl Source) -> Self {
        Self {
            present: key.stored(),
            former: source.former_key(),
        }
    }

    pub fn topic(&self) -> Topic {
        Topic::of(&self.present)
    }

    pub fn former_place(&self) -> Option<StoredKey> {
        Some(self.topic().stored(&self.former?.identity))
    }
}

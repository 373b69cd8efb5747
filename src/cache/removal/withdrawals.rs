//! The copies that upstreams have withdrawn, with a 404, a denial or `no-store`.
//!
//! Each withdrawal is remembered, so that nothing has to wait for a store to take note of it, and
//! neither a slower fetch nor a store that missed it brings the copy back.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use moka::policy::EvictionPolicy;

use crate::{
    cache::{key::StoredKey, removal::purge::MEMORY_SPAN, store::RecordKey},
    clock::LogicalTime,
};

/// Past these numbers, the least recently needed are left to the stores' own records of them.
const MOST_CERTAIN: u64 = 50_000;
const MOST_PRESUMED: u64 = 10_000;

type Table = moka::sync::Cache<StoredKey, (RecordKey, LogicalTime), foldhash::quality::RandomState>;

/// The moment of the last withdrawal under each key, for all its forms and rules.
pub struct Withdrawals {
    certain: Table,
    /// Denials of what a store that was down may hold. Clients can cause any number of these, so they
    /// must not push out the others.
    presumed: Table,
    /// Each fetch asks several times, and most proxies have had no withdrawal.
    is_used: AtomicBool,
}

impl Default for Withdrawals {
    fn default() -> Self {
        Self {
            certain: table(MOST_CERTAIN),
            presumed: table(MOST_PRESUMED),
            is_used: AtomicBool::new(false),
        }
    }
}

impl Withdrawals {
    /// What was asked for before this moment is withdrawn.
    pub fn last(&self, key: &StoredKey) -> LogicalTime {
        if !self.is_used.load(SeqCst) {
            return LogicalTime::ZERO;
        }

        let found = self.tables().filter_map(|table| table.get(key));
        found.map(|(_, at)| at).max().unwrap_or_default()
    }

    pub fn note(&self, key: &RecordKey, at: LogicalTime) {
        if at > self.last(&key.present) {
            self.is_used.store(true, SeqCst);
            self.certain.insert(key.present, (*key, at));
        }
    }

    pub fn presume(&self, key: &RecordKey, at: LogicalTime) {
        self.is_used.store(true, SeqCst);
        self.presumed.insert(key.present, (*key, at));
    }

    pub fn all(&self) -> Vec<(RecordKey, LogicalTime)> {
        self.tables()
            .flatten()
            .map(|(_, withdrawal)| withdrawal)
            .collect()
    }

    pub fn forget_old(&self, now: LogicalTime) {
        for table in self.tables() {
            for (stored, (_, at)) in table {
                if now.since(at) > MEMORY_SPAN {
                    table.invalidate(&*stored);
                }
            }
        }
    }

    fn tables(&self) -> impl Iterator<Item = &Table> {
        [&self.certain, &self.presumed].into_iter()
    }
}

fn table(capacity: u64) -> Table {
    moka::sync::Cache::builder()
        .max_capacity(capacity)
        .eviction_policy(EvictionPolicy::lru())
        .build_with_hasher(Default::default())
}

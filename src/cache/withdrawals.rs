//! The copies that upstreams have withdrawn, with a 404, a denial or `no-store`.
//!
//! Each withdrawal is remembered, so that nothing has to wait for a store to take note of it, and
//! neither a slower fetch nor a store that missed it brings the copy back.

use moka::policy::EvictionPolicy;

use super::{Key, key::StoredKey, purge::MEMORY_SPAN};
use crate::clock::LogicalTime;

/// Past this number, the least recently needed are left to the stores' own records of them.
const MOST_REMEMBERED: u64 = 50_000;

/// The moment of the last withdrawal under each key, for all its forms and rules.
pub struct Withdrawals(moka::sync::Cache<StoredKey, (Key, LogicalTime)>);

impl Default for Withdrawals {
    fn default() -> Self {
        let cache = moka::sync::Cache::builder()
            .max_capacity(MOST_REMEMBERED)
            .eviction_policy(EvictionPolicy::lru());
        Self(cache.build())
    }
}

impl Withdrawals {
    /// What was asked for before this moment is withdrawn.
    pub fn last(&self, key: &Key) -> LogicalTime {
        let withdrawal = self.0.get(&key.stored());
        withdrawal.map_or(LogicalTime::ZERO, |(_, at)| at)
    }

    pub fn note(&self, key: &Key, at: LogicalTime) {
        if at > self.last(key) {
            self.0.insert(key.stored(), (*key, at));
        }
    }

    pub fn all(&self) -> Vec<(Key, LogicalTime)> {
        self.0.iter().map(|(_, withdrawal)| withdrawal).collect()
    }

    pub fn forget_old(&self, now: LogicalTime) {
        for (stored, (_, at)) in &self.0 {
            if now.since(at) > MEMORY_SPAN {
                self.0.invalidate(&*stored);
            }
        }
    }
}

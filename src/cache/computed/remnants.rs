//! The small and costly part of a rendition, such as its signature, kept beyond its document.
//!
//! When the memory budget is too small, documents are evicted and come back from a store all the
//! time. Signing one again would take several times as long as reading it.

use std::sync::Arc;

use crate::{
    cache::{Cache, Key},
    digest::Digest,
};

/// Remnants may take this fraction of `cache.memory`, beside it.
const SHARE_OF_BUDGET: usize = 8;

/// What moka spends on a remnant, with its key.
const OVERHEAD: usize = 464;

/// The latest remnant for each key.
pub struct Remnants(moka::sync::Cache<Key, Remnant, foldhash::quality::RandomState>);

/// What it takes to make a rendition again at little cost.
#[derive(Clone)]
pub struct Remnant {
    /// The digest of all that the rendition depends on.
    pub inputs: Digest,
    /// The digest of the rendition.
    pub output: Digest,
    pub bytes: Arc<[u8]>,
}

impl Remnants {
    pub fn new(budget: usize) -> Self {
        let map = moka::sync::Cache::builder()
            .max_capacity((budget / SHARE_OF_BUDGET) as u64)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .weigher(|_, remnant: &Remnant| {
                u32::try_from(OVERHEAD + remnant.bytes.len()).unwrap_or(u32::MAX)
            })
            .build_with_hasher(Default::default());
        Self(map)
    }
}

impl Cache {
    /// What was kept for the document under `key`, if that was computed from the same `inputs`. So
    /// a remnant cannot be out of date, and no purge has to drop it.
    pub fn remnant(&self, key: &Key, inputs: Digest) -> Option<Remnant> {
        let remnant = self.remnants.0.get(key)?;
        (remnant.inputs == inputs).then_some(remnant)
    }

    pub fn keep_remnant(&self, key: Key, remnant: Remnant) {
        self.remnants.0.insert(key, remnant);
    }
}

//! The key sets that responses have named since the last walk. A client asks for one as soon as it
//! has the response, and must not get a 404 for it.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::federation::{
    endpoints::{Address, Endpoint},
    entity::Entity,
};

/// Further ones wait for the next walk.
const MOST: usize = 256;

/// Each with its owner, the oldest first.
#[derive(Default)]
pub struct NewKeySets(Mutex<Vec<(Arc<Entity>, Endpoint)>>);

impl NewKeySets {
    pub fn add(&self, owner: &Arc<Entity>, key_set: Endpoint) {
        let mut all = self.0.lock();
        if all.len() < MOST && all.iter().all(|(_, known)| known.url != key_set.url) {
            all.push((Arc::clone(owner), key_set));
        }
    }

    pub fn at(&self, address: Address<'_>) -> Option<(Arc<Entity>, Endpoint)> {
        let all = self.0.lock();
        all.iter().find(|(_, own)| address.is(&own.url)).cloned()
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    /// To be called after a walk, with the `count` from before it.
    pub fn forget(&self, count: usize) {
        let mut all = self.0.lock();
        let count = count.min(all.len());
        all.drain(..count);
    }
}

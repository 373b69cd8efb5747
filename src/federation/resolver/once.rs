//! Sharing one result among all who need it within a request or a walk.

use std::{collections::HashMap, hash::Hash, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::OnceCell;

/// Results that are computed once for each key, however many wait for them.
pub struct Once<K, V>(Mutex<HashMap<K, Arc<OnceCell<V>>>>);

impl<K: Eq + Hash, V: Clone> Once<K, V> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    pub async fn get(&self, key: K, compute: impl Future<Output = V>) -> V {
        let cell = Arc::clone(self.0.lock().entry(key).or_default());
        cell.get_or_init(|| compute).await.clone()
    }
}

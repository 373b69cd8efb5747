//! Which entries a builder has read from the cache, so that a purge drops only what was made from them.

use std::{cell::RefCell, collections::HashSet};

use crate::cache::key::Topic;

tokio::task_local! {
    static READS: RefCell<HashSet<Topic>>;
}

/// Runs `building`, and returns what it has read too.
pub async fn record<T>(building: impl Future<Output = T>) -> (T, Box<[Topic]>) {
    let recording = async {
        let result = building.await;
        (result, READS.with(RefCell::take).into_iter().collect())
    };
    READS.scope(RefCell::default(), recording).await
}

/// Does nothing outside a build.
pub fn note_read(topic: &Topic) {
    let _ = READS.try_with(|reads| reads.borrow_mut().insert(*topic));
}

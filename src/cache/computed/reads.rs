//! Which entries a task has read from the cache: what a computed value is made from, or a shelf holds.

use std::{cell::RefCell, collections::HashMap};

use crate::{cache::key::AnyKey, clock::LogicalTime};

/// Each key, with when its document was asked for if it gave one.
pub type Reads = HashMap<AnyKey, Option<LogicalTime>>;

tokio::task_local! {
    static READS: RefCell<Reads>;
}

/// Runs `reading`, and returns what it has read too.
pub async fn record_reads<T>(reading: impl Future<Output = T>) -> (T, Reads) {
    let recording = async { (reading.await, READS.with(RefCell::take)) };
    READS.scope(RefCell::default(), recording).await
}

/// Does nothing unless the task is being recorded.
pub fn note_read(key: &AnyKey, asked: Option<LogicalTime>) {
    let _ = READS.try_with(|reads| {
        let reads = &mut *reads.borrow_mut();
        let known = reads.entry(*key).or_default();
        *known = asked.max(*known);
    });
}

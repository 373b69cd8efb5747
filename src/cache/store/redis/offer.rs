//! Giving Redis back the records that it has lost or missed.

use std::sync::Arc;

use super::{link::Link, records::Remote};
use crate::{
    cache::{contents::Contents, store::record::Record},
    clock::LogicalTime,
};

/// What Redis is given again, where it lacks it.
#[derive(PartialEq)]
pub enum Offer {
    Residents,
    /// The withdrawals too.
    Everything,
}

impl Offer {
    pub async fn make(self, link: Arc<Link>, contents: Arc<Contents>) {
        let clock = &contents.clock;
        if self == Self::Everything {
            for (key, at) in contents.withdrawals.all() {
                if let Some(record) = Record::withdrawal(at, clock.now()) {
                    Remote::new(&link, &key).put(&record, clock).await;
                }
            }
        }
        for (key, entry) in contents.slots.values() {
            let remote = Remote::new(&link, &key);
            if remote.outranked_by(&entry.filing()).await.is_some()
                && let Some(record) = Record::encode(entry, LogicalTime::ZERO).await
            {
                remote.put(&record, clock).await;
            }
        }
    }
}

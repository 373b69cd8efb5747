//! Giving Redis back the records that it has lost or missed.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{link::Link, records::Remote};
use crate::{
    cache::{key::StoredKey, memory::Contents, store::record::Record},
    clock::LogicalTime,
};

/// A record that Redis will not take, such as one over its `maxmemory`, breaks the session, and each
/// new session makes an offer. So such a record is left alone for this long.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_mins(10);

/// When each resident was last offered without success.
#[derive(Default)]
pub struct Attempts(Mutex<HashMap<StoredKey, Instant>>);

impl Attempts {
    /// False if the last one for `key` was a short while ago.
    fn begin(&self, key: StoredKey) -> bool {
        let mut attempts = self.0.lock();
        attempts.retain(|_, at| at.elapsed() < PAUSE_AFTER_FAILURE);
        if attempts.contains_key(&key) {
            return false;
        }
        attempts.insert(key, Instant::now());
        true
    }

    fn succeed(&self, key: &StoredKey) {
        self.0.lock().remove(key);
    }
}

/// What Redis is given again, where it lacks it.
#[derive(PartialEq)]
pub enum Offer {
    Residents,
    /// The withdrawals too.
    Everything,
}

impl Offer {
    pub async fn make(self, link: Arc<Link>, contents: Arc<Contents>, attempts: Arc<Attempts>) {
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
            if remote.filing_to_replace(&entry.filing()).await.is_some()
                && attempts.begin(key.present)
                && let Some(record) = Record::encode(entry, LogicalTime::ZERO).await
                && remote.put(&record, clock).await.is_some()
            {
                attempts.succeed(&key.present);
            }
        }
    }
}

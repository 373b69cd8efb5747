//! Where entries outlive the process or reach other replicas. A store that fails is skipped.

mod disk;
mod record;
mod redis;

use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;

use self::{disk::Disk, record::Encoded, redis::RedisStore};
pub use self::{record::Record, redis::Lease};
use super::{Key, Purge, purge::Purges};
use crate::{
    clock::{Clock, Timestamp},
    config::Config,
};

/// A store that is set up wrongly, as opposed to one that is down.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(String);

/// A place under memory, which is read on a miss and written after a fetch.
pub enum Store {
    Disk(Disk),
    Redis(RedisStore),
}

/// What a store says to a replica that is about to fetch.
pub enum Claim {
    /// It has a record that was asked for at that time, later than the caller's. None if it cannot be read.
    Newer(Timestamp, Option<Box<Record>>),
    /// Another replica is fetching, under this token.
    Leased(String),
    /// Go ahead. The lease, if any, ends when it is dropped.
    Granted(Option<Lease>),
}

/// One store's row in `/status`.
#[derive(Debug, Serialize)]
pub struct StoreReport {
    pub kind: &'static str,
    pub location: String,
    pub up: bool,
    pub last_error: Option<String>,
}

impl Store {
    pub async fn open_all(
        config: &Config,
        clock: &Clock,
        purges: &Arc<Purges>,
    ) -> Result<Vec<Self>, StoreError> {
        let disk = match &config.cache.dir {
            Some(folder) => Some(Disk::open(folder, config.cache.dir_size, clock).await?),
            None => None,
        };
        let redis = match &config.redis {
            Some(settings) => Some(RedisStore::open(settings, clock, purges, disk.clone()).await),
            None => None,
        };
        Ok(disk
            .map(Self::Disk)
            .into_iter()
            .chain(redis.map(Self::Redis))
            .collect())
    }

    /// `bulk` says that the record may be large, and take long.
    pub async fn claim(&self, key: &Key, known: Timestamp, bulk: bool) -> Claim {
        let claim = match self {
            Self::Disk(disk) => disk.claim(key, known).await,
            Self::Redis(redis) => redis.claim(key, known, bulk).await,
        };
        claim.unwrap_or(Claim::Granted(None))
    }

    pub async fn put(&self, key: &Key, record: &Encoded, bulk: bool) {
        match self {
            Self::Disk(disk) => disk.put(key, record),
            Self::Redis(redis) => redis.put(key, record, bulk).await,
        }
    }

    pub async fn remove(&self, key: &Key) {
        match self {
            Self::Disk(disk) => disk.remove(key).await,
            Self::Redis(redis) => redis.remove(key).await,
        }
    }

    /// False if the store is down. It is told when it comes back.
    pub async fn purge(&self, purge: &Purge) -> bool {
        match self {
            Self::Disk(disk) => disk.purge(vec![purge.clone()]).await,
            Self::Redis(redis) => redis.purge(purge).await,
        }
    }

    pub async fn close(&self) {
        if let Self::Disk(disk) = self {
            disk.close().await;
        }
    }

    pub fn report(&self) -> StoreReport {
        match self {
            Self::Disk(disk) => disk.condition().report(),
            Self::Redis(redis) => redis.condition().report(),
        }
    }
}

/// Whether a store works. A change is one line in the log.
pub struct Condition {
    kind: &'static str,
    location: String,
    /// The error, while it is down.
    error: Mutex<Option<String>>,
}

impl Condition {
    fn new(kind: &'static str, location: impl ToString) -> Self {
        Self {
            kind,
            location: location.to_string(),
            error: Mutex::default(),
        }
    }

    fn set(&self, error: Option<String>) {
        let error = error.as_deref().map(crate::text::printable);
        let mut known = self.error.lock();
        match (&*known, &error) {
            (None, Some(error)) => {
                tracing::warn!(
                    store = self.location,
                    error,
                    "the {} store is down; going on without it",
                    self.kind
                )
            }
            (Some(_), None) => {
                tracing::info!(store = self.location, "the {} store is back", self.kind)
            }
            _ => {}
        }
        *known = error;
    }

    fn report(&self) -> StoreReport {
        let last_error = self.error.lock().clone();
        StoreReport {
            kind: self.kind,
            location: self.location.clone(),
            up: last_error.is_none(),
            last_error,
        }
    }
}

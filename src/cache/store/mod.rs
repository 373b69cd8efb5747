//! Where entries outlive the process or reach other replicas.
//!
//! Before a fetch, each [`Store`] is asked for a [`Claim`]: a later [`Record`], and whether to go on.
//! After it, each is given the new record, and keeps it by the rule of `filing`. A store that fails
//! or stalls is skipped. Nothing relies on it having taken note of a purge or a withdrawal, because
//! the process remembers those and applies them to whatever it reads.

mod claim;
mod condition;
mod disk;
mod format_1;
mod key;
mod record;
mod redis;

use std::sync::Arc;

pub use self::{
    claim::{Claim, Lease, Newer, TimeLimit, Turn},
    condition::StoreReport,
    format_1::FormerKey,
    key::RecordKey,
    record::{Content, Encoded, Record},
    redis::try_redis,
};
use self::{disk::Disk, redis::RedisStore};
use super::{Purge, memory::Contents};
use crate::{clock::LogicalTime, config::Config};

/// A store that is set up wrongly, as opposed to one that is down.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(String);

/// A place under memory, which is read on a miss and written after a fetch.
pub enum Store {
    Disk(Disk),
    Redis(RedisStore),
}

impl Store {
    pub async fn open_all(
        config: &Config,
        contents: &Arc<Contents>,
    ) -> Result<Vec<Self>, StoreError> {
        let mut stores = Vec::new();
        let mut disk = None;
        if let Some(folder) = &config.cache.dir {
            let opened = Disk::open(folder, config.cache.dir_size, contents).await;
            disk = Some(opened.map_err(|error| {
                StoreError(format!(
                    "cannot use {} as cache.dir: {error}",
                    folder.display()
                ))
            })?);
        }
        stores.extend(disk.clone().map(Self::Disk));
        if let Some(settings) = &config.redis {
            stores.push(Self::Redis(
                RedisStore::open(settings, contents, disk).await,
            ));
        }
        Ok(stores)
    }

    /// `known` is when the caller's copy was asked for. None if the store is down or too slow.
    pub async fn claim(
        &self,
        key: &RecordKey,
        known: LogicalTime,
        time_limit: TimeLimit,
    ) -> Option<Claim> {
        match self {
            Self::Disk(disk) => disk.claim(key, known, time_limit).await,
            Self::Redis(redis) => redis.claim(key, known, time_limit).await,
        }
    }

    pub async fn put(&self, key: &RecordKey, record: &Encoded) {
        match self {
            Self::Disk(disk) => disk.put(key, record),
            Self::Redis(redis) => redis.put(key, record).await,
        }
    }

    /// Makes sure that a purge which is dated next covers all that the store holds, and reaches it.
    pub async fn prepare_purge(&self) {
        if let Self::Redis(redis) = self {
            redis.prepare_purge().await;
        }
    }

    /// False if the store is down or stalled. It is told when it comes back.
    pub async fn purge(&self, purge: &Purge) -> bool {
        match self {
            Self::Disk(disk) => {
                disk.purge(vec![purge.clone()]);
                disk.flush().await
            }
            Self::Redis(redis) => redis.purge(purge).await,
        }
    }

    pub fn renew_login(&self, config: &Config) {
        if let (Self::Redis(redis), Some(settings)) = (self, &config.redis) {
            redis.renew_login(settings);
        }
    }

    pub async fn close(&self) {
        if let Self::Disk(disk) = self {
            disk.close().await;
        }
    }

    pub fn report(&self) -> StoreReport {
        match self {
            Self::Disk(disk) => disk.report(),
            Self::Redis(redis) => redis.report(),
        }
    }
}

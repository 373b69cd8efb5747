//! Where entries outlive the process or reach other replicas.
//!
//! Before a fetch, each [`Store`] is asked for a [`Claim`]: a later [`Record`], and whether to go on.
//! After it, each is given the new record, and keeps it by the rule of its [`Stamp`]. A store that fails
//! or stalls is skipped. Nothing relies on it having taken note of a purge or a withdrawal, because
//! the process remembers those and applies them to whatever it reads.

mod claim;
mod condition;
mod disk;
mod format_1;
mod key;
mod record;
mod redis;
mod stamp;

use std::sync::Arc;

use bytes::Bytes;
use bytesize::ByteSize;

pub use self::{
    claim::{Claim, Lease, Newer, TimeLimit, Turn},
    condition::StoreReport,
    format_1::FormerKey,
    key::RecordKey,
    record::{Content, Draft, Encoded, FORMAT, LARGE_BODY, Rank, Record},
    redis::try_redis,
    stamp::{Look, Stamp},
};
use self::{disk::Disk, redis::RedisStore, stamp::BodyId};
use super::{Purge, memory::Contents};
use crate::{
    clock::LogicalTime,
    config::Config,
    report::{Concern, Trouble},
    work,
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

    /// The body that a claim has left unread. None if it is gone, or the store is down.
    pub async fn body(&self, key: &RecordKey, id: &BodyId) -> Option<Bytes> {
        match self {
            Self::Disk(disk) => disk.body(key, id).await,
            Self::Redis(redis) => redis.body(key, id).await,
        }
    }

    pub async fn put(&self, key: &RecordKey, draft: &Arc<Draft>) {
        let most_whole = match self {
            Self::Disk(_) => disk::MOST_WHOLE,
            Self::Redis(_) => LARGE_BODY,
        };
        let draft = Arc::clone(draft);
        if let Ok(Some(record)) =
            work::by_size(draft.size(), move || draft.encode(most_whole)).await
        {
            self.put_encoded(key, record).await;
        }
    }

    pub async fn put_encoded(&self, key: &RecordKey, record: Encoded) {
        match self {
            Self::Disk(disk) => disk.put(key, record),
            Self::Redis(redis) => redis.put(key, &record).await,
        }
    }

    /// Waits until what it has been given is written, or has failed.
    pub async fn flush(&self) {
        if let Self::Disk(disk) = self {
            disk.flush().await;
        }
    }

    /// What it holds under each of the `keys`.
    pub async fn look(&self, keys: Vec<RecordKey>) -> Vec<Look> {
        match self {
            Self::Disk(disk) => disk.look(keys).await,
            Self::Redis(redis) => redis.look(&keys).await,
        }
    }

    /// Its size, if that is a setting of ours.
    pub fn room(&self) -> Option<usize> {
        match self {
            Self::Disk(disk) => Some(disk.size),
            Self::Redis(_) => None,
        }
    }

    /// About how large it must be for values of these `sizes`.
    pub fn room_for(&self, sizes: impl Iterator<Item = usize>) -> usize {
        match self {
            Self::Disk(_) => disk::size_for(sizes),
            Self::Redis(_) => sizes.sum(),
        }
    }

    /// For a store that does not take so many records, and has to hold `needed` bytes in all.
    pub fn shortage(&self, count: usize, needed: usize) -> Concern {
        let (setting, remedy) = match self {
            Self::Disk(_) => (
                "cache.dir_size",
                "raise it and restart, and see that the disk has that much room",
            ),
            Self::Redis(_) => (
                "maxmemory",
                "raise it in Redis, and set maxmemory-policy to volatile-ttl",
            ),
        };
        let kind = self.report().kind;
        let needed = ByteSize(needed as u64);
        let cause = format!(
            "the {kind} store lacks {count} of the records that are kept for an outage: {setting} must be about {needed} for all of them"
        );
        Concern::warning(Trouble::ReserveIncomplete, setting, cause, remedy)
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

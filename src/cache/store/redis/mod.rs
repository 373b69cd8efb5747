//! The shared store: records, a lease per key, and a log of purges that every replica follows.
//!
//! `records` reads and writes one key with the `commands`, over the `link`, which holds the `session`
//! in use and gives it up on a failure. The `follower` opens the next one, once it passes the `probe`.

mod commands;
mod connection;
mod fleet;
mod follower;
mod link;

mod probe;
mod records;
mod session;
mod shards;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::timeout;

use self::{fleet::Fleet, follower::Follower, link::RedisLink, records::Remote, session::Session};
use super::{
    claim::{Claim, TimeLimit},
    condition::StoreReport,
    disk::Disk,
    record::Encoded,
    stamp::{BodyId, Look},
};
use crate::{
    cache::{Purge, memory::Contents, store::RecordKey},
    clock::LogicalTime,
    config::Redis,
};

/// How long reading an aggregate or a listing may delay its fetch.
const LARGE_READ: Duration = Duration::from_secs(10);

/// So many stamps are asked for at a time.
const LOOKS_AT_ONCE: usize = 128;

/// The records that replicas share.
pub struct RedisStore(Arc<Fleet>);

impl RedisStore {
    /// The purges of other replicas are passed on to `disk`.
    pub async fn open(settings: &Redis, contents: &Arc<Contents>, disk: Option<Disk>) -> Self {
        let fleet = Arc::new(Fleet::new(RedisLink::new(settings), contents, disk));
        Follower::start(&fleet).await;
        Self(fleet)
    }

    pub fn renew_login(&self, settings: &Redis) {
        self.0.link.renew_login(settings);
    }

    pub fn report(&self) -> StoreReport {
        self.0.link.condition.report()
    }

    pub async fn claim(
        &self,
        key: &RecordKey,
        known: LogicalTime,
        time_limit: TimeLimit,
    ) -> Option<Claim> {
        let horizon = self.horizon();
        let wants_turn = time_limit != TimeLimit::Full;
        let remote = Remote::new(&self.0.link, key);
        // Each command has a limit of its own, but a large record may also wait behind another.
        let commands = 3 * self.0.link.settings.timeout;
        let limit = match time_limit {
            TimeLimit::Brief => commands,
            TimeLimit::Bulk | TimeLimit::Full => commands + LARGE_READ,
        };
        timeout(limit, remote.claim(known, horizon, wants_turn))
            .await
            .ok()?
    }

    pub async fn body(&self, key: &RecordKey, id: &BodyId) -> Option<Bytes> {
        let remote = Remote::new(&self.0.link, key);
        timeout(LARGE_READ, remote.body(id)).await.ok()?
    }

    pub async fn look(&self, keys: &[RecordKey]) -> Vec<Look> {
        let horizon = self.horizon();
        let mut looks = Vec::with_capacity(keys.len());
        for batch in keys.chunks(LOOKS_AT_ONCE) {
            let asking = batch
                .iter()
                .map(|key| async { Remote::new(&self.0.link, key).look(horizon).await });
            looks.extend(join_all(asking).await);
        }
        looks
    }

    pub async fn put(&self, key: &RecordKey, record: &Encoded) {
        let clock = &self.0.contents.clock;
        Remote::new(&self.0.link, key).put(record, clock).await;
    }

    fn horizon(&self) -> LogicalTime {
        let contents = &self.0.contents;
        contents.purges.horizon(contents.clock.logical())
    }

    /// Catches up with the fleet's logical clock, and with a failover.
    pub async fn prepare_purge(&self) {
        let Some(session) = self.0.link.session() else {
            return;
        };
        match self.0.meet(&session).await {
            Ok(_) => self.0.check_master(&session).await,
            Err(fault) => self.0.link.give_up(&session, &fault),
        }
    }

    pub async fn purge(&self, purge: &Purge) -> bool {
        let announcement = self.0.announcement(purge);
        self.0
            .link
            .run::<()>(&announcement, None, 0)
            .await
            .is_some()
    }
}

/// For `metagate check`: connects, and tries each command on keys of its own.
pub async fn try_redis(settings: &Redis) -> Result<(), String> {
    let prefix = format!("{}:probe:{}", settings.prefix, commands::token());
    let trying = async { probe::run(&Session::open(settings).await?, &prefix, "probe").await };
    trying.await.map_err(|fault| fault.to_string())
}

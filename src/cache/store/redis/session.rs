//! A pair of connections that are opened, used and given up together.

use std::time::Duration;

use redis::{Cmd, FromRedisValue, RedisResult};
use tokio::{sync::Mutex, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{
    commands::{self, LARGE_RECORD},
    connection::{self, Address, Connection},
    shards::Shards,
};
use crate::config::Redis;

/// A large record gets more time than `redis.timeout`: a second for this many bytes.
const SLOWEST_TRANSFER: u64 = 1024 * 1024;

/// Why a command has no reply.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// Redis or something on the way has closed the connection. A new one may well work.
    #[error("{0}")]
    Closed(String),
    #[error("no answer within {}", humantime::format_duration(*.0))]
    Silent(Duration),
    /// Redis has answered with an error.
    #[error("{0}")]
    Error(String),
}

/// One connection for lookups, and one for large records, where they hold up no lookup.
pub struct Session {
    quick: Connection,
    bulk: Connection,
    /// Held by the one transfer on `bulk`, whose time limit then covers no other.
    bulk_turn: Mutex<()>,
    timeout: Duration,
    /// The master that the sentinels named, if there are any.
    master: Option<Address>,
    /// None unless it is with a cluster.
    pub shards: Option<Shards>,
    /// Cancelled when it is given up, which ends the commands under way.
    pub ended: CancellationToken,
}

impl Session {
    pub async fn open(settings: &Redis) -> Result<Self, Fault> {
        let limit = 2 * connection::connect_timeout(settings);
        let master = within(limit, connection::find_master(settings)).await?;
        let quick = within(limit, Connection::open(settings, master.as_ref())).await?;
        let shards = match quick {
            Connection::Cluster(_) => Some(Shards::read(
                within(limit, quick.query(&commands::read_slots())).await?,
            )),
            Connection::Single(_) => None,
        };
        Ok(Self {
            quick,
            shards,
            bulk: within(limit, Connection::open(settings, master.as_ref())).await?,
            bulk_turn: Mutex::default(),
            timeout: settings.timeout,
            master,
            ended: CancellationToken::new(),
        })
    }

    /// `size` is that of the record which it reads or writes, if it does.
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd, size: usize) -> Result<T, Fault> {
        let querying = async {
            if size <= LARGE_RECORD {
                return within(self.timeout, self.quick.query(command)).await;
            }
            let _turn = self.bulk_turn.lock().await;
            let transfer = Duration::from_secs(1 + size as u64 / SLOWEST_TRANSFER);
            within(self.timeout + transfer, self.bulk.query(command)).await
        };
        let reply = self.ended.run_until_cancelled(querying).await;
        reply.unwrap_or_else(|| Err(Fault::Closed("the connection was given up".into())))
    }

    /// Keeps Redis and firewalls from closing the second connection while it is idle.
    pub async fn keep_alive(&self, prefix: &str) -> Result<(), Fault> {
        let Ok(_turn) = self.bulk_turn.try_lock() else {
            return Ok(());
        };
        let command = commands::keep_alive(prefix);
        within(self.timeout, self.bulk.query::<()>(&command)).await
    }

    /// Whether the sentinels now name another master. The old one takes writes, and loses them,
    /// for some seconds more.
    pub async fn is_deposed(&self, settings: &Redis) -> bool {
        let master = within(self.timeout, connection::find_master(settings)).await;
        master.is_ok_and(|master| master != self.master)
    }
}

async fn within<T>(
    limit: Duration,
    work: impl Future<Output = RedisResult<T>>,
) -> Result<T, Fault> {
    match timeout(limit, work).await {
        Ok(Ok(reply)) => Ok(reply),
        Ok(Err(error)) if error.is_connection_dropped() || error.is_io_error() => {
            Err(Fault::Closed(error.to_string()))
        }
        Ok(Err(error)) => Err(Fault::Error(error.to_string())),
        Err(_) => Err(Fault::Silent(limit)),
    }
}

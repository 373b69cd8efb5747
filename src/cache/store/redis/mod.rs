//! The shared store: records, a lease per key, and a log of purges that every replica follows.
//!
//! `PREFIX:{KEY}` is a hash of `asked` and `record`, and `PREFIX:{KEY}:lease` holds its
//! holder's token; the braces keep both on one cluster node. `PREFIX:purges` is a stream.

mod link;

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use redis::{Cmd, FromRedisValue, Value, cmd};
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use self::link::Connection;
use super::{Claim, Condition, Record, disk::Disk, record::Encoded};
use crate::{
    cache::{
        Key, Purge,
        purge::{MEMORY_SPAN, Purges},
    },
    clock::{Clock, Timestamp},
    config::Redis,
    work,
};

/// A lease outlasts a holder that dies by this much. A living one renews it.
const LEASE_TIME: Duration = Duration::from_secs(3);
/// How often the purge log is read, or a lost connection tried again.
const TICK: Duration = Duration::from_millis(500);
const BULK_TIMEOUT: Duration = Duration::from_secs(60);
/// A larger record goes over the second connection, where it holds up no lookup.
const BULK_SIZE: usize = 256 * 1024;
/// Redis refuses larger strings, and closes the connection.
const LARGEST_RECORD: usize = 512 * 1024 * 1024;
/// Absences expire soonest, so `maxmemory-policy volatile-ttl` evicts them before any document.
const ABSENCE_KEEP: Duration = Duration::from_mins(30);

/// Keys: record, lease. Arguments: the caller's `asked`, its token, the lease time.
const CLAIM: &str = "
    local asked = redis.call('HGET', KEYS[1], 'asked')
    if asked and (tonumber(asked) or 0) > tonumber(ARGV[1]) then
        return {'newer', asked, redis.call('HGET', KEYS[1], 'record') or ''}
    elseif redis.call('SET', KEYS[2], ARGV[2], 'NX', 'PX', ARGV[3]) then
        return {'granted', '', ''}
    end
    return {'leased', redis.call('GET', KEYS[2]), ''}";

/// Key: record. Arguments: `asked`, the record, its time to live.
const PUT: &str = "
    if (tonumber(redis.call('HGET', KEYS[1], 'asked')) or 0) > tonumber(ARGV[1]) then return 0 end
    redis.call('HSET', KEYS[1], 'asked', ARGV[1], 'record', ARGV[2])
    return redis.call('PEXPIRE', KEYS[1], ARGV[3])";

/// Key: lease. Arguments: the token, the new lease time, of which zero ends the lease.
const RENEW: &str = "
    if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
    return 0";

/// The records that replicas share. Clones use the same connections.
#[derive(Clone)]
pub struct RedisStore(Arc<Inner>);

struct Inner {
    settings: Redis,
    clock: Clock,
    condition: Condition,
    /// None while Redis is down, so that nothing waits for it.
    link: ArcSwapOption<Link>,
    purges: Arc<Purges>,
    disk: Option<Disk>,
    unannounced: Mutex<Vec<Purge>>,
}

struct Link {
    quick: Connection,
    bulk: Connection,
    broken: CancellationToken,
}

/// The right to fetch a key for the whole fleet. Dropping it gives it up.
pub struct Lease {
    _held: DropGuard,
}

impl RedisStore {
    pub async fn open(
        settings: &Redis,
        clock: &Clock,
        purges: &Arc<Purges>,
        disk: Option<Disk>,
    ) -> Self {
        let this = Self(Arc::new(Inner {
            settings: settings.clone(),
            clock: clock.clone(),
            condition: Condition::new("redis", &settings.url),
            link: ArcSwapOption::empty(),
            purges: Arc::clone(purges),
            disk,
            unannounced: Mutex::default(),
        }));
        let mut position = String::new();
        this.follow(&mut position).await;
        let weak = Arc::downgrade(&this.0);
        tokio::spawn(async move {
            sleep(TICK).await;
            while let Some(inner) = Weak::upgrade(&weak) {
                Self(inner).follow(&mut position).await;
                sleep(TICK).await;
            }
        });
        this
    }

    pub fn condition(&self) -> &Condition {
        &self.0.condition
    }

    pub async fn claim(&self, key: &Key, known: Timestamp, bulk: bool) -> Option<Claim> {
        let (name, token) = (self.name(key), format!("{:032x}", fastrand::u128(..)));
        let lease = format!("{name}:lease");
        let mut claim = script(CLAIM, &[&name, &lease]);
        claim
            .arg(known.micros())
            .arg(&token)
            .arg(millis(LEASE_TIME));
        let (verdict, detail, bytes): (String, String, Vec<u8>) = self.run(&claim, bulk).await?;
        Some(match verdict.as_str() {
            "newer" => {
                // Lua compares doubles. Only a time that is truly later ends the caller's loop.
                let asked = detail
                    .parse()
                    .map(Timestamp::from_micros)
                    .ok()
                    .filter(|asked| *asked > known)?;
                Claim::Newer(
                    asked,
                    work::by_size(bytes.len(), || Record::decode(&bytes.into()).map(Box::new))
                        .await
                        .ok()?,
                )
            }
            "leased" => Claim::Leased(detail),
            _ => Claim::Granted(Some(self.hold(lease, token))),
        })
    }

    fn hold(&self, lease: String, token: String) -> Lease {
        let (this, ended) = (self.clone(), CancellationToken::new());
        let guard = ended.clone().drop_guard();
        tokio::spawn(async move {
            let mut time = LEASE_TIME;
            while !time.is_zero() {
                if timeout(LEASE_TIME / 3, ended.cancelled()).await.is_ok() {
                    time = Duration::ZERO;
                }
                this.run::<()>(
                    script(RENEW, &[&lease]).arg(&token).arg(millis(time)),
                    false,
                )
                .await;
            }
        });
        Lease { _held: guard }
    }

    pub async fn put(&self, key: &Key, record: &Encoded, bulk: bool) {
        if record.bytes.len() >= LARGEST_RECORD {
            return;
        }
        let freshness = &record.freshness;
        let end = if record.is_absence {
            freshness.fresh_until + ABSENCE_KEEP
        } else {
            freshness.keep_until
        };
        let life = end
            .min(freshness.asked + MEMORY_SPAN)
            .since(self.0.clock.now());
        let mut put = script(PUT, &[&self.name(key)]);
        put.arg(freshness.asked.micros())
            .arg(&record.bytes[..])
            .arg(millis(life));
        self.run::<()>(&put, bulk || record.bytes.len() > BULK_SIZE)
            .await;
    }

    pub async fn remove(&self, key: &Key) {
        self.run::<()>(cmd("DEL").arg(self.name(key)), false).await;
    }

    pub async fn purge(&self, purge: &Purge) -> bool {
        let oldest = (self.0.clock.now() - MEMORY_SPAN).micros() / 1000;
        let mut add = cmd("XADD");
        add.arg(self.log_name())
            .arg("MINID")
            .arg(oldest)
            .arg("*")
            .arg("v1")
            .arg(postcard::to_stdvec(purge).unwrap_or_default());
        let announced = self.run::<()>(&add, false).await.is_some();
        if !announced {
            self.0.unannounced.lock().push(purge.clone());
        }
        announced
    }

    fn name(&self, key: &Key) -> String {
        format!(
            "{}:{{{}}}",
            self.0.settings.prefix,
            hex::encode(key.stored())
        )
    }

    fn log_name(&self) -> String {
        format!("{}:purges", self.0.settings.prefix)
    }

    /// Any failure takes the store out of use until [`Self::follow`] has connected anew.
    async fn run<T: FromRedisValue>(&self, command: &Cmd, bulk: bool) -> Option<T> {
        let link = self.0.link.load_full()?;
        let (connection, limit) = if bulk {
            (&link.bulk, BULK_TIMEOUT)
        } else {
            (&link.quick, self.0.settings.timeout)
        };
        match link
            .broken
            .run_until_cancelled(within(limit, connection.query(command)))
            .await?
        {
            Ok(value) => Some(value),
            Err(error) => {
                self.0.link.compare_and_swap(&link, None);
                link.broken.cancel();
                self.0.condition.set(Some(error));
                None
            }
        }
    }

    /// Connects if need be, and exchanges purges. `position` is the last one read.
    async fn follow(&self, position: &mut String) {
        if self.0.link.load().is_some() {
            if let Some(entries) = self.run(&self.read_log(position), false).await {
                self.obey(entries, position).await;
            }
        } else if let Err(error) = self.connect(position).await {
            return self.0.condition.set(Some(error));
        }
        let unannounced = std::mem::take(&mut *self.0.unannounced.lock());
        for purge in unannounced {
            self.purge(&purge).await;
        }
    }

    /// No record is read before the whole purge log has been.
    async fn connect(&self, position: &mut String) -> Result<(), String> {
        let settings = &self.0.settings;
        let limit = 2 * link::connect_timeout(settings);
        let quick = within(limit, Connection::open(settings)).await?;
        let bulk = within(limit, Connection::open(settings)).await?;
        // A replica, or a server out of memory, answers reads but is of no use.
        within::<()>(
            limit,
            quick.query(
                cmd("SET")
                    .arg(format!("{}:probe", settings.prefix))
                    .arg(1)
                    .arg("EX")
                    .arg(60),
            ),
        )
        .await?;
        position.clear();
        self.obey(
            within(limit, quick.query(&self.read_log(position))).await?,
            position,
        )
        .await;
        self.0.link.store(Some(Arc::new(Link {
            quick,
            bulk,
            broken: CancellationToken::new(),
        })));
        self.0.condition.set(None);
        Ok(())
    }

    fn read_log(&self, position: &str) -> Cmd {
        let start = if position.is_empty() {
            "-".into()
        } else {
            format!("({position}")
        };
        cmd("XRANGE")
            .arg(self.log_name())
            .arg(start)
            .arg("+")
            .clone()
    }

    async fn obey(&self, entries: Vec<Value>, position: &mut String) {
        let mut purges = Vec::new();
        for (id, (version, bytes)) in entries
            .into_iter()
            .filter_map(|entry| <(String, (String, Vec<u8>))>::from_redis_value(entry).ok())
        {
            *position = id;
            purges.extend(
                postcard::from_bytes::<Purge>(&bytes)
                    .ok()
                    .filter(|_| version == "v1"),
            );
        }
        if purges.is_empty() {
            return;
        }
        self.0.purges.apply(purges.clone()).await;
        if let Some(disk) = &self.0.disk {
            disk.purge(purges).await;
        }
    }
}

fn script(source: &str, keys: &[&str]) -> Cmd {
    cmd("EVAL").arg(source).arg(keys.len()).arg(keys).clone()
}

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

async fn within<T>(
    limit: Duration,
    work: impl Future<Output = redis::RedisResult<T>>,
) -> Result<T, String> {
    match timeout(limit, work).await {
        Ok(result) => result.map_err(|error| error.to_string()),
        Err(_) => Err(format!(
            "no answer within {}",
            humantime::format_duration(limit)
        )),
    }
}

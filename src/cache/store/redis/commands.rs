//! The keys in Redis, and the commands and scripts that use them.
//!
//! | Key | Holds |
//! |---|---|
//! | `PREFIX:{KEY}` | A hash of `asked`, `record` and `filing`, which holds the stamp. A body that stands apart is in `0`, `1` and so on. |
//! | `PREFIX:{KEY}:lease` | The token of the replica that is fetching it |
//! | `PREFIX:{KEY}:timeout` | For a moment after a fetch has timed out: how long that took |
//! | `PREFIX:{KEY}:TOKEN` | A body, until it is renamed into its place |
//! | `PREFIX:purges` | A stream of purges |
//! | `PREFIX:fleet` | A hash of the latest logical `clock`, and an `epoch` that is lost with the data |
//!
//! The braces keep the keys of one record on one node of a cluster.

use std::time::Duration;

use redis::{Cmd, cmd};

use crate::{
    cache::{
        key::StoredKey,
        removal::purge::{MEMORY_SPAN, MOST_PURGES},
        store::record::Encoded,
    },
    clock::LogicalTime,
};

/// A lease outlasts a holder that dies by this much. A living one renews it.
pub const LEASE_TIME: Duration = Duration::from_secs(3);

/// `volatile-ttl` evicts what expires soonest, so a key that must stay gets more time to live than
/// any record. A lease has run out when no more than this is left.
const OUTLASTING: Duration = MEMORY_SPAN.saturating_add(Duration::from_hours(24));

/// A record of the reserve has more time to live than any other document, by up to this much.
pub const LEAD_OF_RESERVE: Duration = Duration::from_hours(2);

/// A script copies each string that passes through it, which blocks the server seven times as long
/// as a plain command. Larger records go around the scripts.
pub const LARGE_RECORD: usize = 256 * 1024;

/// A body is moved in chunks of this size, so that no copy of all of it is made.
pub const CHUNK: usize = 1024 * 1024;

/// Long enough for each waiting replica to see it.
const TIMEOUT_NOTICE: Duration = Duration::from_secs(2);

/// Keys: record, lease, timeout. Arguments: the caller's `asked`, its token or nothing if it wants
/// no lease, the lease's time to live, [`OUTLASTING`], [`LARGE_RECORD`].
const CLAIM: &str = "
    local asked = redis.call('HGET', KEYS[1], 'asked')
    local size = redis.call('HSTRLEN', KEYS[1], 'record')
    if asked and (tonumber(asked) or 0) > tonumber(ARGV[1]) then
        local is_small = size <= tonumber(ARGV[5])
        return {'newer', asked, size, is_small and redis.call('HGET', KEYS[1], 'record') or '', 0}
    end
    if ARGV[2] == '' then return {'none', '', size, '', 0} end
    local timeout = tonumber(redis.call('GET', KEYS[3])) or 0
    local is_running = redis.call('PTTL', KEYS[2]) > tonumber(ARGV[4])
    local holder = redis.call('GET', KEYS[2])
    if is_running and holder ~= ARGV[2] then
        return {'leased', holder, size, '', timeout}
    end
    redis.call('SET', KEYS[2], ARGV[2], 'PX', ARGV[3])
    return {'granted', '', size, '', timeout}";

/// The verdict of [`CLAIM`]; the record's `asked` or the lease's holder; the record's size; the
/// record if it is newer and small; and the milliseconds of a recent time-out, or zero.
pub type ClaimReply = (String, String, usize, Vec<u8>, u64);

/// Gives a record's stamp, or nothing. Key: record. Arguments: the time to live below which it gets a
/// new one, and that.
const LOOK: &str = "
    local stamp = redis.call('HGET', KEYS[1], 'filing')
    if stamp and redis.call('PTTL', KEYS[1]) < tonumber(ARGV[1]) then
        redis.call('PEXPIRE', KEYS[1], ARGV[2])
    end
    return stamp or ''";

/// Key: lease. Arguments: the token, the new time to live.
const RENEW: &str = "
    if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
    return 0";

/// Keys: lease, timeout. Arguments: the token, the time-out or zero, [`TIMEOUT_NOTICE`].
const RELEASE: &str = "
    if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
    redis.call('DEL', KEYS[1])
    if ARGV[2] ~= '0' then redis.call('SET', KEYS[2], ARGV[2], 'PX', ARGV[3]) end
    return 0";

/// Replaces a record unless another has since the caller looked, and says whether it did.
///
/// Keys: record, upload. Arguments: the stamp that the caller saw, the new stamp, `asked`, the time to
/// live, the record, and its [`Body`]: `none`, `kept`, or how many fields the upload must have.
const REPLACE: &str = "
    if (redis.call('HGET', KEYS[1], 'filing') or '') ~= ARGV[1] then return 0 end
    if ARGV[6] == 'none' then
        redis.call('DEL', KEYS[1])
    elseif ARGV[6] ~= 'kept' then
        if redis.call('HLEN', KEYS[2]) ~= tonumber(ARGV[6]) then return 0 end
        redis.call('RENAME', KEYS[2], KEYS[1])
    end
    redis.call('HSET', KEYS[1], 'record', ARGV[5], 'filing', ARGV[2], 'asked', ARGV[3])
    redis.call('PEXPIRE', KEYS[1], ARGV[4])
    return 1";

/// Key: upload. Argument: its time to live. It is made first, so that it expires if its writer dies.
const BEGIN_UPLOAD: &str = "
    redis.call('HSET', KEYS[1], 'asked', 0)
    return redis.call('PEXPIRE', KEYS[1], ARGV[1])";

/// Key: fleet. Arguments: the caller's clock, an epoch in case there is none, the time to live.
const MEET: &str = "
    local epoch = redis.call('HGET', KEYS[1], 'epoch') or ARGV[2]
    local clock = redis.call('HGET', KEYS[1], 'clock')
    if (tonumber(clock) or 0) < tonumber(ARGV[1]) then clock = ARGV[1] end
    redis.call('HSET', KEYS[1], 'epoch', epoch, 'clock', clock)
    redis.call('PEXPIRE', KEYS[1], ARGV[3])
    return {epoch, clock}";

/// Tells one lease, upload or epoch from any other.
pub fn token() -> String {
    format!("{:032x}", fastrand::u128(..))
}

/// Where the body of a record is that is being written.
#[derive(Clone, Copy)]
pub enum Body<'a> {
    None,
    /// The record that it replaces has the same.
    Kept,
    /// In so many chunks, under this token.
    Uploaded(&'a str, usize),
}

/// The keys of one record.
#[derive(Clone)]
pub struct RecordKeys {
    name: String,
    /// The part in braces, which decides the node of a cluster.
    pub tag: String,
}

impl RecordKeys {
    pub fn new(prefix: &str, key: &StoredKey) -> Self {
        Self::tagged(prefix, hex::encode(key))
    }

    pub fn tagged(prefix: &str, tag: String) -> Self {
        Self {
            name: format!("{prefix}:{{{tag}}}"),
            tag,
        }
    }

    pub fn claim(&self, known: LogicalTime, token: &str) -> Cmd {
        let mut claim = script(
            CLAIM,
            &[&self.name, &self.beside("lease"), &self.beside("timeout")],
        );
        claim
            .arg(known.micros())
            .arg(token)
            .arg(millis(OUTLASTING + LEASE_TIME));
        claim.arg(millis(OUTLASTING)).arg(LARGE_RECORD);
        claim
    }

    pub fn renew(&self, token: &str) -> Cmd {
        let mut renew = script(RENEW, &[&self.beside("lease")]);
        renew.arg(token).arg(millis(OUTLASTING + LEASE_TIME));
        renew
    }

    pub fn release(&self, token: &str, timeout: Option<Duration>) -> Cmd {
        let mut release = script(RELEASE, &[&self.beside("lease"), &self.beside("timeout")]);
        release
            .arg(token)
            .arg(timeout.map_or(0, millis))
            .arg(millis(TIMEOUT_NOTICE));
        release
    }

    pub fn look(&self) -> Cmd {
        let mut look = script(LOOK, &[&self.name]);
        look.arg(millis(MEMORY_SPAN - LEAD_OF_RESERVE / 2))
            .arg(millis(MEMORY_SPAN));
        look
    }

    pub fn size(&self) -> Cmd {
        command("HSTRLEN", &[&self.name, "record"])
    }

    pub fn read(&self, field: &str) -> Cmd {
        command("HGET", &[&self.name, field])
    }

    pub fn delete(&self) -> Cmd {
        command("DEL", &[&self.name])
    }

    pub fn begin_upload(&self, token: &str, life: Duration) -> Cmd {
        let mut begin = script(BEGIN_UPLOAD, &[&self.beside(token)]);
        begin.arg(millis(life));
        begin
    }

    pub fn upload(&self, token: &str, number: usize, chunk: &[u8]) -> Cmd {
        let mut upload = command("HSET", &[&self.beside(token), &number.to_string()]);
        upload.arg(chunk);
        upload
    }

    pub fn cancel_upload(&self, token: &str) -> Cmd {
        command("DEL", &[&self.beside(token)])
    }

    pub fn replace(&self, seen: &[u8], record: &Encoded, body: Body<'_>, life: Duration) -> Cmd {
        let (token, body) = match body {
            Body::None => ("", "none".into()),
            Body::Kept => ("", "kept".into()),
            // Beginning the upload has made one more.
            Body::Uploaded(token, chunks) => (token, (chunks + 1).to_string()),
        };
        let mut replace = script(REPLACE, &[&self.name, &self.beside(token)]);
        replace.arg(seen).arg(record.stamp.encode());
        replace
            .arg(record.stamp.filing.asked.micros())
            .arg(millis(life));
        replace.arg(&record.bytes[..]).arg(body);
        replace
    }

    fn beside(&self, suffix: &str) -> String {
        format!("{}:{suffix}", self.name)
    }
}

/// Exchanges logical clocks with the other replicas. The reply is the epoch and the latest clock.
pub fn meet(prefix: &str, clock: LogicalTime) -> Cmd {
    let mut meet = script(MEET, &[&format!("{prefix}:fleet")]);
    meet.arg(clock.micros())
        .arg(token())
        .arg(millis(OUTLASTING));
    meet
}

/// Reads the purges from the entry with the ID `start` on, or all.
pub fn read_purges(prefix: &str, start: Option<&str>) -> Cmd {
    command(
        "XRANGE",
        &[&format!("{prefix}:purges"), start.unwrap_or("-"), "+"],
    )
}

/// Adds a purge. The stream keeps more than a replica does, even with repeats, so one that reads it
/// all learns that some have been forgotten.
pub fn add_purge(prefix: &str, purge: &[u8]) -> Cmd {
    let mut add = command("XADD", &[&format!("{prefix}:purges"), "MAXLEN"]);
    add.arg(2 * MOST_PURGES).arg("*").arg("v1").arg(purge);
    add
}

pub fn delete_purges(prefix: &str) -> Cmd {
    command("DEL", &[&format!("{prefix}:purges")])
}

pub fn read_slots() -> Cmd {
    command("CLUSTER", &["SLOTS"])
}

/// The cheapest command that needs no permission of its own.
pub fn keep_alive(prefix: &str) -> Cmd {
    command("HGET", &[&format!("{prefix}:fleet"), "epoch"])
}

fn command(name: &str, arguments: &[&str]) -> Cmd {
    let mut command = cmd(name);
    command.arg(arguments);
    command
}

fn script(source: &str, keys: &[&str]) -> Cmd {
    let mut script = cmd("EVAL");
    script.arg(source).arg(keys.len()).arg(keys);
    script
}

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

//! Reading, leasing and writing the record of one key.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use redis::{Cmd, FromRedisValue};
use tokio::{sync::oneshot, time::timeout};

use super::{
    commands::{self, Body, CHUNK, ClaimReply, LARGE_RECORD, LEASE_TIME, RecordKeys},
    link::RedisLink,
};
use crate::{
    cache::{
        removal::purge::MEMORY_SPAN,
        store::{
            FormerKey, Rank, RecordKey,
            claim::{Claim, Lease, Newer, Turn},
            record::{Encoded, Record},
            stamp::{BodyId, Look, Stamp},
        },
    },
    clock::{Clock, LogicalTime, Timestamp},
    work,
};

/// Absences expire soonest, so `maxmemory-policy volatile-ttl` evicts them before any document.
const ABSENCE_KEEP: Duration = Duration::from_mins(30);

/// So do optional documents, and then those that are not kept for an outage, unless they are still usable.
const OPTIONAL_KEEP: Duration = Duration::from_hours(1);
const ORDINARY_KEEP: Duration = Duration::from_hours(4 * 24);

/// Nothing else is kept as long as the reserve, whose time to live each audit renews.
const LONGEST_UNRESERVED: Duration = MEMORY_SPAN.saturating_sub(commands::LEAD_OF_RESERVE);

/// An upload that is never renamed into its place goes after this long.
const UPLOAD_LIFE: Duration = Duration::from_mins(10);

/// A write is given up when other replicas' writes have come in between this often.
const WRITE_TRIES: usize = 3;

/// One key's record.
pub struct Remote<'a> {
    link: &'a Arc<RedisLink>,
    keys: RecordKeys,
    key: RecordKey,
}

impl<'a> Remote<'a> {
    pub fn new(link: &'a Arc<RedisLink>, key: &RecordKey) -> Self {
        Self {
            link,
            keys: RecordKeys::new(link.prefix(), &key.present),
            key: *key,
        }
    }

    pub async fn claim(
        &self,
        known: LogicalTime,
        horizon: LogicalTime,
        wants_turn: bool,
    ) -> Option<Claim> {
        let has_copy = known > LogicalTime::ZERO;
        let known = known.max(horizon);
        let token = wants_turn.then(commands::token).unwrap_or_default();
        let reply: ClaimReply = self.run(&self.keys.claim(known, &token), 0).await?;
        let (verdict, detail, size, bytes, timeout) = reply;
        let mut claim = Claim {
            newer: None,
            turn: Turn::AskAgain,
            recent_timeout: (timeout > 0).then(|| Duration::from_millis(timeout)),
        };
        match verdict.as_str() {
            "newer" => {
                // Lua compares doubles. Only a time that is truly later ends the caller's loop.
                let asked = detail.parse().map(LogicalTime::from_micros).ok();
                let asked = asked.filter(|asked| *asked > known)?;
                let bytes = if size > LARGE_RECORD {
                    self.read(size).await?
                } else {
                    bytes
                };
                claim.newer = Some(Newer {
                    asked,
                    record: decode(bytes, None).await,
                });
            }
            "leased" => claim.turn = Turn::Leased(detail),
            "granted" => claim.turn = Turn::Granted(Some(self.hold(token))),
            _ => claim.turn = Turn::Granted(None),
        }
        if size == 0 && !has_copy && claim.newer.is_none() {
            claim.newer = self.read_former(known).await;
        }
        Some(claim)
    }

    async fn read(&self, size: usize) -> Option<Vec<u8>> {
        let bytes: Option<Vec<u8>> = self.run(&self.keys.read("record"), size).await?;
        Some(bytes.unwrap_or_default())
    }

    async fn read_former(&self, known: LogicalTime) -> Option<Newer> {
        let old = self.in_former_place()?;
        let size: usize = old.run(&old.keys.size(), 0).await?;
        if size == 0 {
            return None;
        }
        let record = decode(old.read(size).await?, self.key.former).await?;
        let asked = record.filing.asked;
        (asked > known).then_some(Newer {
            asked,
            record: Some(record),
        })
    }

    /// Renews the lease until it is dropped, and then gives it up.
    fn hold(&self, token: String) -> Lease {
        let (lease, mut ended) = oneshot::channel();
        let link = Arc::clone(self.link);
        let keys = self.keys.clone();
        tokio::spawn(async move {
            let tag = Some(keys.tag.as_str());
            let timed_out = loop {
                match timeout(LEASE_TIME / 3, &mut ended).await {
                    Ok(timed_out) => break timed_out.ok(),
                    Err(_) => link.run::<()>(&keys.renew(&token), tag, 0).await,
                };
            };
            link.run::<()>(&keys.release(&token, timed_out), tag, 0)
                .await;
        });
        Lease(lease)
    }

    /// None if another body has taken its place meanwhile, or Redis is down.
    pub async fn body(&self, id: &BodyId) -> Option<Bytes> {
        let mut body = Vec::new();
        body.try_reserve_exact(id.length).ok()?;
        for number in 0..id.length.div_ceil(CHUNK) {
            let chunk: Option<Vec<u8>> = self
                .run(&self.keys.read(&number.to_string()), CHUNK)
                .await?;
            let Some(chunk) = chunk else { break };
            body.extend_from_slice(&chunk);
        }
        let id = *id;
        let checking = work::by_size(id.length, move || id.matches(&body).then_some(body));
        if let Some(body) = checking.await.ok()? {
            return Some(body.into());
        }
        // It is damaged, and no later write must take it for good.
        if Stamp::decode(&self.stamp().await?).is_some_and(|stamp| stamp.body == Some(id)) {
            self.run::<()>(&self.keys.delete(), 0).await;
        }
        None
    }

    /// For a record of the reserve, which it puts last in the order of eviction. One from before the
    /// `horizon` would never be read.
    pub async fn look(&self, horizon: LogicalTime) -> Look {
        let Some(bytes) = self.run::<Vec<u8>>(&self.keys.look(), 0).await else {
            return Look::Failed;
        };
        let stamp = Stamp::decode(&bytes).filter(|stamp| stamp.filing.asked > horizon);
        stamp.map_or(Look::Absent, Look::Found)
    }

    /// The bytes of the stamp that Redis holds, which are empty if it has none.
    async fn stamp(&self) -> Option<Vec<u8>> {
        let bytes: Option<Vec<u8>> = self.run(&self.keys.read("filing"), 0).await?;
        Some(bytes.unwrap_or_default())
    }

    /// Writes `record`, unless Redis has one that outranks it. None if it is not written.
    pub async fn put(&self, record: &Encoded, clock: &Clock) -> Option<()> {
        let life = life_of(record, clock);
        // The record of format 1 is left to replicas that read only that, unless it could outlast this document.
        let is_short_lived = !record.stamp.filing.is_absence && life < MEMORY_SPAN / 2;
        if (record.is_withdrawal() || is_short_lived)
            && let Some(old) = self.in_former_place()
        {
            old.run::<()>(&old.keys.delete(), 0).await?;
        }
        if life.is_zero() {
            return None;
        }
        let mut upload = None;
        let written = self.replace(record, life, clock, &mut upload).await;
        if let (None, Some(token)) = (written, upload) {
            self.run::<()>(&self.keys.cancel_upload(&token), 0).await;
        }
        written
    }

    /// Sets `upload` to the token under which it uploads the body, if it has to.
    async fn replace(
        &self,
        record: &Encoded,
        life: Duration,
        clock: &Clock,
        upload: &mut Option<String>,
    ) -> Option<()> {
        for _ in 0..WRITE_TRIES {
            let seen = self.stamp().await?;
            let held = Stamp::decode(&seen);
            if held.is_some_and(|held| !record.stamp.replaces(&held, clock.now())) {
                return None;
            }
            let chunks = record.body.len().div_ceil(CHUNK);
            let body = match (record.stamp.body, &mut *upload) {
                (None, _) => Body::None,
                (_, Some(token)) => Body::Uploaded(token, chunks),
                (id, None) if held.is_some_and(|held| held.body == id) => Body::Kept,
                (_, none) => {
                    let token = none.insert(commands::token());
                    self.upload(token, &record.body).await?;
                    Body::Uploaded(token, chunks)
                }
            };
            if self
                .run(
                    &self.keys.replace(&seen, record, body, life),
                    record.bytes.len(),
                )
                .await?
            {
                return Some(());
            }
        }
        None
    }

    async fn upload(&self, token: &str, body: &[u8]) -> Option<()> {
        self.run::<()>(&self.keys.begin_upload(token, UPLOAD_LIFE), 0)
            .await?;
        for (number, chunk) in body.chunks(CHUNK).enumerate() {
            self.run::<()>(&self.keys.upload(token, number, chunk), CHUNK)
                .await?;
        }
        Some(())
    }

    fn in_former_place(&self) -> Option<Self> {
        Some(Self {
            link: self.link,
            keys: RecordKeys::new(self.link.prefix(), &self.key.former_place()?),
            key: self.key,
        })
    }

    async fn run<T: FromRedisValue>(&self, command: &Cmd, size: usize) -> Option<T> {
        self.link.run(command, Some(&self.keys.tag), size).await
    }
}

/// No record outlives the memory of a purge that could cover it. An audit renews none that is purged.
fn life_of(record: &Encoded, clock: &Clock) -> Duration {
    let filing = &record.stamp.filing;
    let now = clock.now();
    let end = match record.rank {
        _ if record.is_withdrawal() => record.keep_until,
        _ if filing.is_absence => record.fresh_until + ABSENCE_KEEP,
        Rank::Optional => record.keep_until.min(record.fresh_until + OPTIONAL_KEEP),
        Rank::Ordinary => {
            let usable_until = record.stamp.usable_until;
            let wanted = usable_until.clamp(now + ORDINARY_KEEP, now + LONGEST_UNRESERVED);
            record.keep_until.min(wanted)
        }
        Rank::Reserved if now < record.keep_until => Timestamp::NEVER,
        Rank::Reserved => now,
    };
    let remembered = MEMORY_SPAN.saturating_sub(clock.logical().since(filing.asked));
    end.since(now).min(remembered)
}

async fn decode(bytes: Vec<u8>, former: Option<FormerKey>) -> Option<Box<Record>> {
    let bytes = Bytes::from(bytes);
    let record = work::by_size(bytes.len(), move || Record::decode(&bytes, former)).await;
    record.ok()?.map(Box::new)
}

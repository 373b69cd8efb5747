//! The task that keeps a replica in step with Redis, twice a second.
//!
//! It connects, exchanges logical clocks, and obeys the purges of other replicas. Redis may have
//! lost anything in an outage, a failover or a restart, so it is also given back the purges and
//! withdrawals that it lacks. It also finds out when a dead shard is back.

use std::{
    collections::HashSet,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use redis::{FromRedisValue, Value};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::{
    commands,
    fleet::Fleet,
    probe,
    records::Remote,
    session::{Fault, Session},
    shards::Shards,
};
use crate::cache::{Purge, store::Encoded};

const TICK: Duration = Duration::from_millis(500);
const ASK_SENTINELS_EVERY: Duration = Duration::from_secs(2);

/// What the task knows of the server's contents.
pub struct Follower {
    /// The prefix of this replica's probes.
    probe_prefix: String,
    epoch: String,
    /// The ID of the last entry that was read from the stream of purges.
    position: Option<String>,
    /// How many purges this replica had heard of when the stream was last seen to hold them all.
    announced: Option<u64>,
    /// The purges that the stream has been seen to hold.
    seen: HashSet<Purge>,
    sentinels_asked: Instant,
    offering: Option<AbortOnDropHandle<()>>,
}

impl Follower {
    /// Returns after the first try to connect.
    pub async fn start(fleet: &Arc<Fleet>) {
        let mut follower = Self {
            probe_prefix: format!("{}:probe:{}", fleet.link.prefix(), commands::token()),
            epoch: String::new(),
            position: None,
            announced: None,
            seen: HashSet::new(),
            sentinels_asked: Instant::now(),
            offering: None,
        };
        follower.tick(fleet).await;
        tokio::spawn(follower.run(Arc::downgrade(fleet)));
    }

    async fn run(mut self, fleet: Weak<Fleet>) {
        while let Some(closed) = fleet.upgrade().map(|fleet| fleet.link.needs_replacing()) {
            let _ = timeout(TICK, closed).await;
            if let Some(fleet) = fleet.upgrade() {
                self.tick(&fleet).await;
            }
        }
    }

    async fn tick(&mut self, fleet: &Fleet) {
        let Some(session) = fleet.link.session() else {
            if let Err(fault) = self.connect(fleet).await {
                fleet.link.set_down(&fault);
            }
            return;
        };
        let kept_up = self.keep_up(fleet, &session).await;
        if let Some(shards) = &session.shards {
            self.tend_shards(fleet, &session, shards, kept_up).await;
        } else if let Err(fault) = kept_up {
            fleet.link.give_up(&session, &fault);
        } else if self.sentinels_asked.elapsed() >= ASK_SENTINELS_EVERY {
            self.sentinels_asked = Instant::now();
            fleet.check_master(&session).await;
        }
    }

    /// While the shard with the purges is dead, no replica can announce one. The others' records are
    /// then no more out of date than those in memory, so they stay in use.
    async fn tend_shards(
        &mut self,
        fleet: &Fleet,
        session: &Arc<Session>,
        shards: &Shards,
        kept_up: Result<(), Fault>,
    ) {
        for tag in shards.dead() {
            match probe::run(session, &self.probe_prefix, &tag).await {
                Ok(()) => {
                    shards.note_return(&tag);
                    self.restore(fleet);
                }
                Err(fault) => fleet.link.report(&fault),
            }
        }
        match kept_up {
            Ok(()) if shards.dead().is_empty() => fleet.link.condition.set_up(),
            Ok(()) => {}
            Err(fault) if shards.is_any_alive(session, &self.probe_prefix).await => {
                fleet.link.condition.set_down(&fault.to_string())
            }
            Err(fault) => fleet.link.give_up(session, &fault),
        }
    }

    /// No record is read before all purges have been.
    async fn connect(&mut self, fleet: &Fleet) -> Result<(), Fault> {
        let session = Session::open(&fleet.link.login()).await?;
        probe::run(&session, &self.probe_prefix, &fleet.purges_key()).await?;
        if let Ok(epoch) = meet(fleet, &session).await? {
            self.epoch = epoch;
        }
        self.exchange_purges(fleet, &session, None).await?;
        fleet.link.set_up(Arc::new(session));
        self.restore(fleet);
        Ok(())
    }

    async fn keep_up(&mut self, fleet: &Fleet, session: &Session) -> Result<(), Fault> {
        let met = meet(fleet, session).await?;
        let position = self.position.clone();
        let is_whole = self.exchange_purges(fleet, session, position).await?;
        if !is_whole || met.as_ref().is_ok_and(|epoch| *epoch != self.epoch) {
            self.exchange_purges(fleet, session, None).await?;
            self.restore(fleet);
        }
        self.epoch = met?;
        Ok(())
    }

    /// Obeys the purges from the entry `start` on, and announces those that the stream lacks.
    /// False if that entry is gone, and so others may be.
    async fn exchange_purges(
        &mut self,
        fleet: &Fleet,
        session: &Session,
        start: Option<String>,
    ) -> Result<bool, Fault> {
        let read = commands::read_purges(fleet.link.prefix(), start.as_deref());
        let entries: Vec<Value> = session.query(&read, 0).await?;
        let entries: Vec<_> = entries.into_iter().filter_map(StreamEntry::read).collect();
        let known = match start {
            None => {
                self.seen.clear();
                self.announced = None;
                0
            }
            Some(start) if entries.first().is_some_and(|first| first.id == start) => 1,
            Some(_) => return Ok(false),
        };
        self.position = entries.last().map(|last| last.id.clone());

        let purges = entries
            .into_iter()
            .skip(known)
            .filter_map(|entry| entry.purge);
        let unseen = purges
            .filter(|purge| self.seen.insert(purge.clone()))
            .collect();
        let (new, _) = fleet.contents.purge(unseen).await;
        if let Some(disk) = &fleet.disk
            && !new.is_empty()
        {
            disk.purge(new);
        }

        self.announce_missing(fleet, session).await?;
        Ok(true)
    }

    async fn announce_missing(&mut self, fleet: &Fleet, session: &Session) -> Result<(), Fault> {
        let purges = &fleet.contents.purges;
        let count = Some(purges.count());
        if count == self.announced {
            return Ok(());
        }
        let horizon = purges.horizon(fleet.contents.clock.logical());
        self.seen.retain(|purge| purge.at > horizon);
        for purge in purges.those(|purge| purge.at > horizon && !self.seen.contains(purge)) {
            session.query::<()>(&fleet.announcement(&purge), 0).await?;
        }
        self.announced = count;
        Ok(())
    }

    /// Gives Redis the withdrawals, beside the ticks since there may be many. An audit gives it the reserve.
    fn restore(&mut self, fleet: &Fleet) {
        fleet.contents.is_audit_due.store(true, Relaxed);
        let link = Arc::clone(&fleet.link);
        let contents = Arc::clone(&fleet.contents);
        let offering = async move {
            for (key, at) in contents.withdrawals.all() {
                if let Some(record) = Encoded::withdrawal(at, contents.clock.now()) {
                    Remote::new(&link, &key).put(&record, &contents.clock).await;
                }
            }
        };
        self.offering = Some(AbortOnDropHandle::new(tokio::spawn(offering)));
    }
}

/// The fleet's epoch. The inner fault is that of one shard of a cluster, whose others may still work.
async fn meet(fleet: &Fleet, session: &Session) -> Result<Result<String, Fault>, Fault> {
    let meeting = async {
        session.keep_alive(fleet.link.prefix()).await?;
        fleet.meet(session).await
    };
    match meeting.await {
        Err(fault) if session.shards.is_none() => Err(fault),
        met => Ok(met),
    }
}

/// One entry of the stream of purges.
struct StreamEntry {
    id: String,
    /// None if it is of a later format.
    purge: Option<Purge>,
}

impl StreamEntry {
    fn read(entry: Value) -> Option<Self> {
        let (id, (format, bytes)) = <(String, (String, Vec<u8>))>::from_redis_value(entry).ok()?;
        let purge = postcard::from_bytes(&bytes).ok().filter(|_| format == "v1");
        Some(Self { id, purge })
    }
}

//! Keeping the tree of one anchor: when it is walked again, and who waits for that.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use arc_swap::{ArcSwapOption, Guard};
use parking_lot::Mutex;
use tokio::{
    sync::{self, OwnedMutexGuard},
    time::{Instant, timeout_at},
};

use super::{
    catalogue::Catalogue,
    collection::Page,
    identity::Identity,
    new_key_sets::NewKeySets,
    reader::{ReadFor, Reader, Reads},
    resolution::Resolved,
    resolve::Verdict,
    scout::{LOOK_EVERY, Scout},
    tree::Tree,
    walk::{Lead, Walk, WalkLimits},
};
use crate::{
    backoff::Backoff,
    cache::{Computed, Shelf},
    clock::{Clock, Timestamp, Uptime},
    federation::{entity::Need, member::Member},
    upstream::{Failure, Hosts},
    work,
};

/// After a walk there is a pause of this many times its duration, however often clients ask for one.
const PAUSE_FACTOR: u32 = 4;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Lists with a shorter lifetime are walked again sooner only if a client needs that.
const SHORTEST_IDLE: Duration = Duration::from_secs(60);

/// The wait before a walk that had failures is repeated.
const RETRY: Backoff = Backoff {
    first: Duration::from_secs(2),
    longest: Duration::from_mins(5),
};

/// The same for a walk that was to bring back lost documents.
const MENDING: Backoff = Backoff {
    first: Duration::from_secs(15),
    ..RETRY
};

/// How long a client waits for the very first walk.
const FIRST_WALK_WAIT: Duration = Duration::from_secs(5);

/// One upstream as a trust anchor, and the latest walk down from it.
pub struct Walker {
    pub anchor: Member,
    pub hosts: Arc<Hosts>,
    pub verdicts: Computed<Verdict>,
    pub pages: Computed<Page>,
    pub identity: Arc<Identity>,
    pub scout: Scout,
    pub new_key_sets: NewKeySets,
    pub limits: WalkLimits,
    /// The links that requests have led to, for the next walk.
    leads: Mutex<BTreeSet<Lead>>,
    latest: ArcSwapOption<Walked>,
    /// Held while a walk is under way.
    walking: Arc<sync::Mutex<()>>,
    schedule: Mutex<Schedule>,
}

/// The result of one walk.
pub struct Walked {
    pub tree: Arc<Tree>,
    /// None if the walk was made under other settings, before a reload.
    pub catalogue: Option<Catalogue>,
    pub tally: Reads,
    /// The memory that its documents take in the cache.
    pub reserve_bytes: usize,
    /// Those documents.
    pub shelf: Arc<Shelf>,
    pub started: Timestamp,
    /// How many purges there had been when it began.
    purges: u64,
    /// Tells it from every other walk, in the keys of what is made from it.
    pub serial: u64,
}

struct Schedule {
    /// When the next walk is due although no client needs it: by the wall clock, and by the steady clock
    /// in case that is set back. None until the first walk has ended.
    due: Option<(Timestamp, Uptime)>,
    /// No walk starts before this.
    pause_until: Uptime,
    /// No walk starts before this only because a client's subject may lie in a gap.
    next_for_gaps: Uptime,
    /// The wait for the next walk, if the last one had failures.
    retry: Option<Duration>,
    /// When to look for lost documents next, and the pause since the last walk that was for those.
    mending: (Uptime, Option<Duration>),
    /// When the latest walk began.
    started: Instant,
}

impl Walker {
    pub fn new(
        anchor: Member,
        hosts: Arc<Hosts>,
        identity: Arc<Identity>,
        limits: WalkLimits,
    ) -> Self {
        let schedule = Schedule {
            due: None,
            pause_until: Uptime::START,
            next_for_gaps: Uptime::START,
            retry: None,
            mending: (Uptime::START, None),
            started: Instant::now(),
        };
        Self {
            verdicts: Computed::new(&anchor.entity.cache),
            pages: Computed::new(&anchor.entity.cache),
            scout: Scout::new(&anchor.entity.cache),
            new_key_sets: NewKeySets::default(),
            leads: Mutex::default(),
            identity,
            anchor,
            hosts,
            limits,
            latest: ArcSwapOption::empty(),
            walking: Arc::default(),
            schedule: Mutex::new(schedule),
        }
    }

    /// Starts from the tree of the walker before a reload, so that no client waits for a walk.
    pub fn inherit(&self, previous: &Self) {
        let Some(walked) = previous.latest.load_full() else {
            return;
        };
        let rules = [self, previous].map(|walker| walker.anchor.entity.namespace.fingerprint());
        if rules[0] == rules[1] {
            return self.latest.store(Some(walked));
        }
        // Chains are checked on use, but the catalogue would show what only the old rules let in.
        let tree = Arc::clone(&walked.tree);
        self.latest.store(Some(Arc::new(Walked {
            tree,
            catalogue: None,
            shelf: Arc::clone(&walked.shelf),
            ..*walked
        })));
    }

    /// None until the first walk has ended.
    pub fn latest(&self) -> Guard<Option<Arc<Walked>>> {
        self.latest.load()
    }

    pub fn reader(&self, read_for: ReadFor) -> Reader {
        Reader::new(&self.anchor.entity, &self.hosts, &self.identity, read_for)
    }

    /// The latest walk. If there is none yet, the client waits a little for the first.
    pub async fn walked(self: &Arc<Self>) -> Result<Arc<Walked>, Failure> {
        if let Some(walked) = self.latest.load_full() {
            return Ok(walked);
        }
        self.start(Need::Reserve);
        let _ = timeout_at(Instant::now() + FIRST_WALK_WAIT, self.walking.lock()).await;
        self.latest.load_full().ok_or_else(|| self.still_walking())
    }

    /// For a client that finds the latest walk out of date. It waits for a new one as long as for any
    /// revalidation with a copy at hand, and gets the old one if that is not enough.
    pub async fn renewed(self: &Arc<Self>, need: Need) -> Result<Arc<Walked>, Failure> {
        self.start(need);
        self.await_walk().await
    }

    /// The same for a subject that may lie in a gap of the tree. Clients can name any number of those.
    pub async fn renewed_for_gaps(self: &Arc<Self>) -> Result<Arc<Walked>, Failure> {
        let now = self.clock().uptime();
        let is_due = now >= self.schedule.lock().next_for_gaps;
        if is_due && self.start(Need::Reserve) {
            self.schedule.lock().next_for_gaps = now + LOOK_EVERY;
        }
        self.await_walk().await
    }

    async fn await_walk(self: &Arc<Self>) -> Result<Arc<Walked>, Failure> {
        let slow_wait = self.anchor.entity.upstream.lifetimes().slow_wait;
        let started = self.schedule.lock().started;
        if let Some(deadline) = started.checked_add(slow_wait) {
            let _ = timeout_at(deadline, self.walking.lock()).await;
        }
        self.walked().await
    }

    pub fn still_walking(&self) -> Failure {
        Failure::busy(format!(
            "the walk down from {} has not ended yet",
            self.anchor.entity.id
        ))
    }

    /// Has the next walk take in the last link of `path`, so that its subject joins the tree and the reserve.
    pub fn adopt(&self, path: &[Arc<str>]) {
        if let [.., superior, subject] = path {
            self.leads
                .lock()
                .insert((Arc::clone(superior), Arc::clone(subject)));
        }
    }

    /// Has the stand-in answer for the key sets of `resolved`, even if the latest walk has not seen them.
    pub fn note_key_sets(&self, resolved: &Resolved) {
        let latest = self.latest();
        let catalogue = latest.as_ref().and_then(|walked| walked.catalogue.as_ref());
        for key_set in resolved.key_sets() {
            if !catalogue.is_some_and(|own| own.key_sets.has(&resolved.entity.id, &key_set.url)) {
                self.new_key_sets.add(&resolved.entity, key_set);
            }
        }
    }

    /// Makes a walk due.
    pub fn hasten(&self) {
        if let Some((_, steady)) = &mut self.schedule.lock().due {
            *steady = Uptime::START;
        }
    }

    /// Whether a purge may have dropped documents since `walked` read them.
    pub fn is_purged(&self, walked: &Walked) -> bool {
        self.anchor.entity.cache.purge_count() != walked.purges
    }

    /// Walks if that is due. To be called about once a second. The first call ends with the first walk.
    pub async fn keep_fresh(&self) {
        let is_first = self.schedule.lock().due.is_none();
        let walking = match Arc::clone(&self.walking).try_lock_owned() {
            Ok(walking) => walking,
            Err(_) if is_first => Arc::clone(&self.walking).lock_owned().await,
            Err(_) => return,
        };
        let is_purged = self
            .latest()
            .as_ref()
            .is_some_and(|walked| self.is_purged(walked));
        let has_leads = !self.leads.lock().is_empty();
        let is_due = is_purged
            || has_leads
            || self.schedule.lock().is_due(self.clock())
            || self.needs_mending();
        if is_due && self.may_start() {
            self.walk(Need::Reserve, walking).await;
        }
    }

    /// Whether documents of the latest walk have been lost. It looks every few seconds, and ever more
    /// rarely while walks do not help.
    fn needs_mending(&self) -> bool {
        let now = self.clock().uptime();
        let (next_look, last_pause) = self.schedule.lock().mending;
        if now < next_look {
            return false;
        }
        let is_lost = self
            .latest()
            .as_ref()
            .is_some_and(|walked| walked.shelf.can_be_mended());
        let pause = is_lost.then(|| MENDING.after(last_pause));
        self.schedule.lock().mending = (now + pause.unwrap_or(RETRY.first), pause);
        is_lost
    }

    fn clock(&self) -> &Clock {
        &self.anchor.entity.cache.network.clock
    }

    /// False if a walk is under way, or the pause after the last is still on.
    fn start(self: &Arc<Self>, need: Need) -> bool {
        let walking = Arc::clone(&self.walking).try_lock_owned().ok();
        let Some(walking) = walking.filter(|_| self.may_start()) else {
            return false;
        };
        let walker = Arc::clone(self);
        tokio::spawn(async move { walker.walk(need, walking).await });
        true
    }

    /// Notes the start of a walk, unless the pause after the last is still on.
    fn may_start(&self) -> bool {
        let mut schedule = self.schedule.lock();
        let may_start = self.clock().uptime() >= schedule.pause_until;
        if may_start {
            schedule.started = Instant::now();
        }
        may_start
    }

    async fn walk(&self, need: Need, _walking: OwnedMutexGuard<()>) {
        let cache = &self.anchor.entity.cache;
        let started = cache.now();
        let purges = cache.purge_count();
        let reader = self.reader(ReadFor::Walk(need));
        let previous = self.latest.load_full();
        let previous_tree = previous.as_ref().map(|walked| &walked.tree);
        let leads = Vec::from_iter(std::mem::take(&mut *self.leads.lock()));
        let new_key_sets = self.new_key_sets.count();
        let walking = async {
            let walk = Walk::new(&self.anchor, &reader, self.limits, previous_tree, &leads);
            let tree = walk.run().await.ok()?;
            // The catalogue reads the same documents again.
            let reserve_bytes = reader.tally().bytes;
            let catalogue = Catalogue::compile(&tree, &reader, self.limits).await;
            Some((tree, catalogue, reserve_bytes))
        };
        let (Some((tree, catalogue, reserve_bytes)), shelf) =
            Shelf::of_reads(cache, Box::pin(walking)).await
        else {
            return;
        };
        if tree.is_cut_short || catalogue.is_cut_short {
            tracing::warn!(
                upstream = self.anchor.name(),
                resolved = catalogue.entries.len(),
                "resolver.walk_timeout has cut the walk short"
            );
        } else if previous_tree.is_none_or(|previous| {
            previous.nodes.len() != tree.nodes.len() || previous.gaps.len() != tree.gaps.len()
        }) {
            tracing::info!(
                upstream = self.anchor.name(),
                resolved = catalogue.entries.len(),
                broken = catalogue.broken.len(),
                gaps = tree.gaps.len(),
                millis = cache.now().since(started).as_millis(),
                "walked the tree"
            );
        }
        let walked = Walked {
            tree: Arc::new(tree),
            catalogue: Some(catalogue),
            tally: reader.tally(),
            reserve_bytes,
            shelf: Arc::new(shelf),
            started,
            purges,
            serial: fastrand::u64(..),
        };
        self.schedule.lock().plan(&walked, self.clock());
        self.latest.store(Some(Arc::new(walked)));
        self.new_key_sets.forget(new_key_sets);
        if let Some(previous) = previous {
            // Freeing a large tree takes many milliseconds.
            tokio::spawn(work::bulk(move || drop(previous)));
        }
    }
}

impl Walked {
    /// Whether an outage, a limit or a bad document has kept something out of it.
    fn has_failures(&self) -> bool {
        let is_doubtful = self
            .catalogue
            .as_ref()
            .is_some_and(|catalogue| !catalogue.doubtful.is_empty());
        self.tally.has_failures || is_doubtful || !self.tree.gaps.is_empty()
    }
}

impl Schedule {
    fn is_due(&self, clock: &Clock) -> bool {
        self.due
            .is_none_or(|(wall, steady)| clock.now() >= wall || clock.uptime() >= steady)
    }

    /// The next walk is due when a list expires, or a copy in reserve has to be renewed.
    fn plan(&mut self, walked: &Walked, clock: &Clock) {
        let now = clock.now();
        let pause = self.started.elapsed().saturating_mul(PAUSE_FACTOR);
        self.pause_until = clock.uptime() + pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        let mut due = walked.tree.lists.fresh_until.max(now + SHORTEST_IDLE);
        if walked.has_failures() {
            // A copy whose renewal has failed is overdue, and must not make the walks endless.
            let retry = RETRY.after(self.retry);
            due = due.min(now + retry);
            self.retry = Some(retry);
        } else {
            self.retry = None;
        }
        if walked.tally.renew_at > now || !walked.has_failures() {
            due = due.min(walked.tally.renew_at.max(now));
        }
        self.due = Some((due, clock.uptime() + due.since(now)));
    }
}

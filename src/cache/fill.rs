//! Replacing one entry: with a later copy that is at hand, or else from its source.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Cache, Entry, Key, Source,
    contents::Admission,
    filing::Filing,
    flight::{Flight, Progress, Reporter},
    placement::Placement,
    recover,
    store::{Content, Format, Lease, Newer, Patience, Record, Store, Turn},
};
use crate::{
    clock::LogicalTime,
    reply::{Outcome, Storable},
    upstream::{Cause, Failure},
};

/// How often a replica looks whether the holder of a lease is done, at first.
const LEASE_POLL: Duration = Duration::from_millis(20);

/// How long clients wait for this replica's own try, after they have waited out another's time-out.
const SECOND_TRY: Duration = Duration::from_millis(500);

/// The longest pauses between tries to replace an entry.
const PAUSE: Duration = Duration::from_secs(5);
const BULK_PAUSE: Duration = Duration::from_secs(60);

/// The work of one flight.
struct Fill<S: Source> {
    cache: Arc<Cache>,
    key: Key,
    placement: Placement<S::Value>,
    source: Arc<S>,
    started: Instant,
    /// The best that is known so far.
    copy: Option<Arc<Entry<S::Value>>>,
    /// How many of the stores, from the first, lack `copy` in its present form.
    stores_lacking_copy: usize,
    /// Whether a store was down or too slow, and so may hold a copy that was not seen.
    missed_a_store: bool,
    /// The latest copy that today's rules have refused.
    refused: Filing,
    lease: Option<Lease>,
    /// How long it took until the upstream timed out on the replica that this one waited for.
    others_timeout: Option<Duration>,
}

impl Cache {
    /// Starts to replace `copy`, unless that is under way or has failed a moment ago.
    pub(super) fn fill<S: Source>(
        self: &Arc<Self>,
        key: &Key,
        placement: Placement<S::Value>,
        source: Arc<S>,
        copy: Option<Arc<Entry<S::Value>>>,
    ) -> Result<Flight<S::Value>, Failure> {
        if let Some(setback) = copy.as_ref().and_then(|copy| copy.setback())
            && self.network.clock.uptime() < setback.until
        {
            return Err(setback.failure);
        }
        self.contents.flights.join(key, |reporter| {
            let fill = Fill {
                cache: Arc::clone(self),
                key: *key,
                placement,
                source,
                started: Instant::now(),
                copy: copy.filter(|copy| !copy.is_vacant()),
                stores_lacking_copy: 0,
                missed_a_store: false,
                refused: Filing::default(),
                lease: None,
                others_timeout: None,
            };
            fill.run(reporter)
        })
    }
}

impl<S: Source> Fill<S> {
    async fn run(mut self, reporter: Reporter<S::Value>) {
        let recovered = self.recover(&reporter).await;
        self.placement.settle_inheritance(self.refused.asked);
        let Some((entry, outcome)) = recovered else {
            return self.fetch(reporter).await;
        };
        let _writing = self.cache.writes.token();
        reporter.finish(Progress::Done(entry, outcome));
        self.write_copy().await;
    }

    /// Looks for an entry that makes the fetch needless. Else it may leave a better copy, and a lease.
    async fn recover(
        &mut self,
        reporter: &Reporter<S::Value>,
    ) -> Option<(Arc<Entry<S::Value>>, Outcome)> {
        // Another flight may have ended since the caller looked.
        if let Some(current) = self.placement.get(&self.cache.contents.memory, &self.key) {
            let seen = self.copy.replace(Arc::clone(&current));
            let is_new = seen.is_none_or(|seen| !Arc::ptr_eq(&seen, &current));
            if is_new && self.is_fresh(&current) {
                return Some((current, Outcome::Hit));
            }
        }
        if let Some(entry) = self.inherit().await {
            if self.is_fresh(&entry) && !self.source.has_changed(&entry).await {
                return Some((entry, Outcome::Hit));
            }
            reporter.announce(Progress::Recovered(entry));
        }
        // A local file is read first, since it may have changed while the proxy was not running.
        if self.source.is_local() {
            return None;
        }
        let cache = Arc::clone(&self.cache);
        for (index, store) in cache.stores.iter().enumerate() {
            if let Some(entry) = self.consult(index, store, reporter).await {
                return Some((entry, Outcome::Stored));
            }
        }
        None
    }

    /// Takes up the latest copy under other rules that today's rules accept.
    async fn inherit(&mut self) -> Option<Arc<Entry<S::Value>>> {
        for sibling in self.cache.contents.siblings(&self.key, &self.placement) {
            let filing = sibling.entry.filing();
            if filing.asked <= self.known() {
                break;
            }
            let recovered = recover::from_sibling(&*self.source, &self.key, &sibling).await;
            if let Some(entry) = self.adopt(filing, recovered) {
                return Some(entry);
            }
        }
        None
    }

    /// Returns an entry from `store` that will do. While another replica fetches one, it waits.
    async fn consult(
        &mut self,
        index: usize,
        store: &Store,
        reporter: &Reporter<S::Value>,
    ) -> Option<Arc<Entry<S::Value>>> {
        let patience = if self.source.is_bulk() {
            Patience::Bulk
        } else {
            Patience::Brief
        };
        let mut known = self.known();
        let mut awaited = None;
        loop {
            let Some(claim) = store.claim(&self.key, known, patience).await else {
                self.missed_a_store = true;
                return None;
            };
            if let Some(newer) = claim.newer {
                known = newer.asked;
                if let Some(entry) = self.adopt_record(index, newer).await {
                    // What the holder of a lease has just fetched will do, even if it has no lifetime.
                    if self.is_fresh(&entry) || awaited.is_some() {
                        return Some(entry);
                    }
                    reporter.announce(Progress::Recovered(entry));
                }
            }
            if awaited.is_some() {
                self.others_timeout = claim.recent_timeout;
            }
            match claim.turn {
                Turn::AskAgain => {}
                Turn::Granted(lease) => {
                    self.lease = lease;
                    return None;
                }
                // If the first holder left no record, its waiters do not queue behind the next one.
                Turn::Leased(holder) if awaited.as_ref().is_some_and(|first| *first != holder) => {
                    return None;
                }
                Turn::Leased(holder) => {
                    if awaited.replace(holder).is_none() {
                        tracing::debug!("waiting for another replica's fetch");
                    }
                    let pause = self.started.elapsed() / 10;
                    tokio::time::sleep(pause.clamp(LEASE_POLL, 10 * LEASE_POLL)).await;
                }
            }
        }
    }

    /// `index` is the position of the store that it comes from.
    async fn adopt_record(&mut self, index: usize, newer: Newer) -> Option<Arc<Entry<S::Value>>> {
        let record = newer.record?;
        let filing = record.filing;
        self.cache.network.clock.observe(filing.asked);
        if filing.withdrawn > LogicalTime::ZERO {
            self.cache
                .contents
                .withdraw::<S::Value>(&self.key, filing.withdrawn);
        }
        let is_of_no_use = match record.head.content {
            Content::Value(_) => false,
            Content::Absence => filing.form != self.key.form,
            Content::Withdrawal => true,
        };
        if is_of_no_use || self.cache.contents.is_void(&self.key, filing.asked) {
            return None;
        }
        let is_migrated = record.format == Format::One;
        let known = self.copy.as_ref().and_then(|copy| copy.value.as_ref());
        let recovered = recover::from_record(&*self.source, *record, known).await;
        let entry = self.adopt(filing, recovered)?;
        tracing::debug!("a store has a later copy");
        self.stores_lacking_copy = index + usize::from(is_migrated);
        Some(entry)
    }

    fn adopt(
        &mut self,
        filing: Filing,
        recovered: Result<Entry<S::Value>, Failure>,
    ) -> Option<Arc<Entry<S::Value>>> {
        let entry = match recovered {
            Ok(entry) => Arc::new(entry),
            Err(failure) => {
                tracing::debug!(error = failure.to_string(), "a kept copy is refused");
                if failure.is_bad_document() && filing.asked > self.refused.asked {
                    self.refused = filing;
                }
                return None;
            }
        };
        if entry.freshness.keep_until < self.cache.now() || !self.admit(&entry) {
            return None;
        }
        self.copy = Some(Arc::clone(&entry));
        Some(entry)
    }

    async fn fetch(mut self, reporter: Reporter<S::Value>) {
        let asked = self.cache.network.clock.logical();
        self.drop_void_copy();
        let loaded = self.load(&reporter).await;
        let _writing = self.cache.writes.token();
        let is_withdrawn = self.is_withdrawn(&loaded);
        if is_withdrawn {
            self.cache.contents.withdraw::<S::Value>(&self.key, asked);
        }
        match loaded {
            Ok(entry) if entry.freshness.storable == Storable::Yes => {
                return self.keep(entry, asked, reporter).await;
            }
            Ok(entry) => {
                self.placement.note_uncacheable();
                reporter.finish(Progress::Done(Arc::new(entry), Outcome::Bypass));
            }
            Err(failure) => {
                self.drop_void_copy();
                if self.copy.is_none() && !failure.is_refusal() {
                    self.search_stores().await;
                }
                reporter.finish(self.failed(failure));
            }
        }
        if is_withdrawn {
            let record = Record::withdrawal(asked, self.cache.now());
            self.cache
                .write(&self.key, record, self.cache.stores.len())
                .await;
        } else {
            self.write_copy().await;
        }
    }

    /// Asks the source. Clients that have waited out another replica's time-out are let go early,
    /// while the request goes on.
    async fn load(&mut self, reporter: &Reporter<S::Value>) -> Result<Entry<S::Value>, Failure> {
        let source = Arc::clone(&self.source);
        let copy = self.copy.clone();
        let started = Instant::now();
        let mut loading = pin!(source.load(copy.as_deref()));
        if let Some(timeout) = self.others_timeout {
            let left = timeout.saturating_sub(self.started.elapsed());
            if let Ok(loaded) = tokio::time::timeout(left.max(SECOND_TRY), &mut loading).await {
                return loaded;
            }
            let name = source.upstream().map_or("", |upstream| upstream.name());
            let failure = Failure::new(Cause::Timeout, "it has timed out on another replica");
            reporter.announce(self.failed(failure.of(name)));
        }
        let loaded = loading.await;
        if loaded
            .as_ref()
            .is_err_and(|failure| matches!(failure.cause, Cause::Timeout))
            && let Some(lease) = self.lease.take()
        {
            lease.end_with_timeout(started.elapsed());
        }
        loaded
    }

    /// Whether the upstream has said that a copy must not be used again. That includes one which only
    /// other rules accept, or which a store that is down may hold.
    fn is_withdrawn(&self, loaded: &Result<Entry<S::Value>, Failure>) -> bool {
        let has_refused_document =
            self.refused.asked > LogicalTime::ZERO && !self.refused.is_absence;
        match (loaded, &self.copy) {
            (Ok(entry), None) => {
                entry.value.is_none() && has_refused_document && self.refused.form == self.key.form
            }
            (Ok(entry), Some(copy)) => {
                let is_removed = entry.value.is_none() && copy.value.is_some();
                is_removed || entry.freshness.storable != Storable::Yes
            }
            (Err(failure), None) => {
                failure.is_denial() && (has_refused_document || self.missed_a_store)
            }
            (Err(failure), Some(copy)) => failure.is_denial() && !copy.is_permanent(),
        }
    }

    async fn keep(
        mut self,
        mut entry: Entry<S::Value>,
        asked: LogicalTime,
        reporter: Reporter<S::Value>,
    ) {
        entry.provenance.asked = asked;
        entry.provenance.form = match &self.copy {
            // A document is revalidated in the form that fetched it.
            Some(copy) if entry.is_asked_like(copy) => copy.provenance.form,
            _ => self.key.form,
        };
        let entry = Arc::new(entry);
        let outcome = match &self.copy {
            None => Outcome::Miss,
            Some(copy) if copy.digest() == entry.digest() => Outcome::Revalidated,
            Some(_) => Outcome::Replaced,
        };
        let is_worth_writing = outcome != Outcome::Revalidated || self.is_worth_rewriting(&entry);
        let is_admitted = self.admit(&entry);
        // The withdrawal has emptied its place, so this change has not been told yet.
        if let Some(removed) = self.copy.as_ref().and_then(|copy| copy.value.as_ref())
            && entry.value.is_none()
            && is_admitted
        {
            self.source.note_change(Some(removed), None);
        }
        reporter.finish(Progress::Done(Arc::clone(&entry), outcome));
        if is_admitted && is_worth_writing {
            self.copy = Some(entry);
            self.stores_lacking_copy = self.cache.stores.len();
            self.write_copy().await;
        }
    }

    /// An unchanged local file is written once a day, which keeps its record from expiring.
    fn is_worth_rewriting(&self, entry: &Entry<S::Value>) -> bool {
        let day = |entry: &Entry<S::Value>| entry.freshness.received.seconds() / 86_400;
        !self.source.is_local() || self.copy.as_deref().map(day) != Some(day(entry))
    }

    /// The last resort after a failure: the stores that were not asked, or not waited for.
    async fn search_stores(&mut self) {
        if !self.source.is_local() && !self.missed_a_store {
            return;
        }
        let cache = Arc::clone(&self.cache);
        for (index, store) in cache.stores.iter().enumerate() {
            let claim = store.claim(&self.key, self.known(), Patience::Full).await;
            if let Some(newer) = claim.and_then(|claim| claim.newer) {
                self.adopt_record(index, newer).await;
            }
        }
        self.placement.settle_inheritance(self.refused.asked);
    }

    /// Puts `entry` into memory, unless it is void or a later one is there.
    fn admit(&self, entry: &Arc<Entry<S::Value>>) -> bool {
        let admission = self.cache.contents.admit(&self.key, &self.placement, entry);
        let Admission::Admitted(previous) = admission else {
            return false;
        };
        if let Some(previous) = previous
            && previous.digest() != entry.digest()
        {
            self.source
                .note_change(previous.value.as_ref(), entry.value.as_ref());
        }
        true
    }

    /// Starts the pause before the next try, but only where that costs no client an answer that it
    /// could have had soon: beside a usable copy, or in place of a large download.
    fn failed(&self, failure: Failure) -> Progress<S::Value> {
        let now = self.cache.now();
        if let Some(current) = self
            .placement
            .occupant(&self.cache.contents.memory, &self.key)
            && (self.placement.is_resident() || current.stands_in_for(&failure, now))
        {
            let is_download = self.source.is_bulk() && !self.source.is_local();
            let can_wait = current.is_usable(now) || failure.is_bad_document();
            let longest_pause = if is_download && can_wait {
                BULK_PAUSE
            } else {
                PAUSE
            };
            current.record_failure(&failure, self.cache.network.clock.uptime(), longest_pause);
        }
        Progress::Failed(failure, self.copy.clone())
    }

    fn drop_void_copy(&mut self) {
        let contents = &self.cache.contents;
        self.copy
            .take_if(|copy| contents.is_void(&self.key, copy.provenance.asked));
    }

    fn is_fresh(&self, entry: &Entry<S::Value>) -> bool {
        entry.freshness.is_fresh(self.cache.now())
    }

    /// No copy that was asked for up to this moment is worth a look.
    fn known(&self) -> LogicalTime {
        let own = self.copy.as_ref().map(|copy| copy.provenance.asked);
        own.unwrap_or_default().max(self.placement.refused())
    }

    async fn write_copy(&self) {
        if let Some(copy) = &self.copy
            && self.stores_lacking_copy > 0
        {
            let withdrawn = self.cache.contents.withdrawals.last(&self.key);
            let record = Record::encode(copy.erased(), withdrawn).await;
            self.cache
                .write(&self.key, record, self.stores_lacking_copy)
                .await;
        }
    }
}

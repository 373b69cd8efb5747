//! The first half of a fill: looking for a later copy, under other rules and in the stores.

use std::{sync::Arc, time::Duration};

use super::Fill;
use crate::{
    cache::{
        Entry, Source, Value,
        entry::filing::Filing,
        fill::recover,
        flight::{Progress, Reporter},
        memory::Admission,
        store::{Content, Newer, Store, TimeLimit, Turn},
        warm::shelf::Whereabouts,
    },
    clock::LogicalTime,
    reply::Outcome,
    upstream::Failure,
};

/// How often a replica looks whether the holder of a lease is done, at first.
const LEASE_POLL: Duration = Duration::from_millis(20);

/// How far the clock of a lease's holder may lag before its waiters fetch again.
const CLOCK_SKEW: Duration = Duration::from_secs(2);

impl<S: Source> Fill<S> {
    /// Looks for an entry that makes the fetch needless. Else it may leave a better copy, and a lease.
    pub(super) async fn search(
        &mut self,
        reporter: &Reporter<Entry<S::Value>>,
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
            if self.source.is_guarded() && self.copy.is_none() {
                self.read_stores().await;
            }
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
    pub(super) async fn inherit(&mut self) -> Option<Arc<Entry<S::Value>>> {
        let siblings = self.cache.contents.siblings(&self.key, &self.placement);
        // A store may have what the guard has to compare them with.
        if self.source.is_guarded()
            && self.copy.is_none()
            && siblings.iter().any(|own| !own.rules.scrutiny.is_guarded)
        {
            Box::pin(self.read_stores()).await;
        }
        for sibling in siblings {
            let filing = sibling.entry.filing();
            if filing.asked <= self.known() {
                break;
            }
            let recovered = recover::from_sibling(&*self.source, &self.key, &sibling).await;
            let Some(entry) = self.accept(filing, recovered) else {
                continue;
            };
            // The fill that fetched it has told of the change, so it is not told again here.
            let admission = self
                .cache
                .contents
                .admit(&self.key, &self.placement, &entry);
            let Some(entry) = self.adopt(entry, admission) else {
                continue;
            };
            self.cache.contents.drop_outgrown(&self.key, sibling.rules);
            if sibling.rules.scrutiny < self.key.rules.scrutiny {
                self.stores_lacking_copy = self.cache.stores.len();
            }
            return Some(entry);
        }
        None
    }

    /// Returns an entry from `store` that will do. While another replica fetches one, it waits.
    async fn consult(
        &mut self,
        index: usize,
        store: &Store,
        reporter: &Reporter<Entry<S::Value>>,
    ) -> Option<Arc<Entry<S::Value>>> {
        let time_limit = if self.source.is_bulk() {
            TimeLimit::Bulk
        } else {
            TimeLimit::Brief
        };
        let mut known = self.known();
        let mut awaited = None;
        loop {
            let Some(claim) = store.claim(&self.record_key, known, time_limit).await else {
                self.missed_a_store = true;
                return None;
            };
            if let Some(newer) = claim.newer {
                known = newer.asked;
                if let Some(entry) = self.adopt_record(index, newer).await {
                    if self.is_fresh(&entry) || (awaited.is_some() && self.is_just_fetched(&entry))
                    {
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

    /// The last resort after a failure: the stores that were not asked, or not waited for.
    pub(super) async fn search_stores(&mut self) {
        if self.source.is_local() || self.missed_a_store {
            self.read_stores().await;
        }
    }

    /// Takes up any later copy that a store has, and waits for no other replica.
    pub(super) async fn read_stores(&mut self) {
        let cache = Arc::clone(&self.cache);
        for (index, store) in cache.stores.iter().enumerate() {
            let claim = store
                .claim(&self.record_key, self.known(), TimeLimit::Full)
                .await;
            if let Some(newer) = claim.and_then(|claim| claim.newer) {
                self.adopt_record(index, newer).await;
            }
        }
        self.placement.settle_inheritance(self.refused.asked);
    }

    /// `index` is the position of the store that it comes from.
    async fn adopt_record(&mut self, index: usize, newer: Newer) -> Option<Arc<Entry<S::Value>>> {
        let mut record = *newer.record?;
        let filing = record.filing;
        self.cache.network.clock.observe(filing.asked);
        if filing.withdrawn > LogicalTime::ZERO {
            self.cache
                .contents
                .withdraw(&self.key, &self.record_key, filing.withdrawn);
        }
        let is_of_no_use = match record.head.content {
            Content::Value(_) => false,
            Content::Absence => filing.form != self.key.form,
            Content::Withdrawal => true,
        };
        if is_of_no_use || self.cache.contents.is_void(&self.key, filing.asked) {
            return None;
        }
        let is_converted = record.is_converted;
        let known = self.copy.as_ref().and_then(|copy| copy.value.as_ref());
        let is_known =
            known.is_some_and(|known| record.head.content == Content::Value(*known.digest()));
        if let Some(id) = record.unread.filter(|_| !is_known) {
            let store = self.cache.stores.get(index)?;
            let Some(body) = store.body(&self.record_key, &id).await else {
                self.missed_a_store = true;
                return None;
            };
            record = record.completed(body);
        }
        let recovered = recover::from_record(&*self.source, record, known).await;
        let entry = self.accept(filing, recovered)?;
        let admission = if self.stays_in_store(&entry) {
            self.cache.contents.pass_through(&self.key, filing.asked)
        } else {
            self.admit(&entry)
        };
        let entry = self.adopt(entry, admission)?;
        tracing::debug!("a store has a later copy");
        // The stores before this one lack it, and so does this one if it has it in the old format.
        self.stores_lacking_copy = if is_converted { index + 1 } else { index };
        if self.cache.whereabouts(&self.key) == Whereabouts::NotInEachStore {
            self.stores_lacking_copy = self.cache.stores.len();
        }
        Some(entry)
    }

    /// Whether `entry` is served without being kept in memory. One that is due for a refresh needs
    /// its place there, for that refresh and for the pauses between tries.
    fn stays_in_store(&self, entry: &Entry<S::Value>) -> bool {
        let memory = &self.cache.contents.memory;
        self.source.is_only_served()
            && self.copy.is_none()
            && entry.value.is_some()
            && self.is_fresh(entry)
            && self.cache.now() < entry.freshness.refresh_at
            && !memory.has_place_for(&self.key, entry)
    }

    /// The `recovered` entry, unless today's rules refuse it or it is too old to keep.
    fn accept(
        &mut self,
        filing: Filing,
        recovered: Result<Entry<S::Value>, Failure>,
    ) -> Option<Arc<Entry<S::Value>>> {
        let entry = match recovered.and_then(|entry| self.guard(entry)) {
            Ok(entry) => Arc::new(entry),
            Err(failure) => {
                tracing::debug!(error = failure.to_string(), "a kept copy is refused");
                if failure.is_bad_document() && filing.asked > self.refused.asked {
                    self.refused = filing;
                }
                return None;
            }
        };
        (self.cache.now() <= entry.freshness.keep_until).then_some(entry)
    }

    /// Goes on with what memory holds now that `entry` has been offered to it. Another fill may have
    /// taken up the same record a moment earlier.
    fn adopt(
        &mut self,
        entry: Arc<Entry<S::Value>>,
        admission: Admission<S::Value>,
    ) -> Option<Arc<Entry<S::Value>>> {
        let entry = match admission {
            Admission::Admitted(_) => entry,
            Admission::Outranked(held) if held.provenance.asked > self.known() => held,
            Admission::Outranked(_) | Admission::Void => return None,
        };
        self.copy = Some(Arc::clone(&entry));
        Some(entry)
    }

    /// No copy that was asked for up to this moment is worth a look.
    fn known(&self) -> LogicalTime {
        let own = self.copy.as_ref().map(|copy| copy.provenance.asked);
        own.unwrap_or_default().max(self.placement.refused())
    }

    /// What the holder of a lease has fetched during this fill will do, even if it has no lifetime. An
    /// old record that turns up meanwhile will not.
    fn is_just_fetched(&self, entry: &Entry<S::Value>) -> bool {
        let now = self.cache.now();
        let has_expired = entry
            .value
            .as_ref()
            .is_some_and(|value| value.expiry() <= now);
        !has_expired && now.since(entry.freshness.received) <= self.started.elapsed() + CLOCK_SKEW
    }

    fn is_fresh(&self, entry: &Entry<S::Value>) -> bool {
        entry.freshness.is_fresh(self.cache.now())
    }
}

//! Replacing one entry: with a later copy that `search` finds, or else with what `load` fetches.

mod load;
pub(super) mod recover;
mod search;
pub(super) mod stale;
pub(super) mod waiting;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use arc_swap::Guard;

use super::{
    Answer, Cache, Entry, Key, Source, Value, Wait,
    computed::note_read,
    entry::filing::Filing,
    flight::{Flight, Progress, Reporter},
    memory::{Admission, placement::Placement},
    store::{Draft, Encoded, LARGE_BODY, Lease, Rank, RecordKey},
};
use crate::{cache::Transition, clock::LogicalTime, reply::Outcome, upstream::Failure};

/// A guard gives up so long before its copy runs out, which leaves time for the download.
const LAST_GUARDED: Duration = Duration::from_mins(2);

/// The work of one flight.
struct Fill<S: Source> {
    cache: Arc<Cache>,
    key: Key<S::Value>,
    record_key: RecordKey,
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
    /// A hit if `copy` is fresh, else what a fill brings.
    pub(super) async fn answer<S: Source>(
        self: &Arc<Self>,
        key: &Key<S::Value>,
        copy: Option<Guard<Arc<Entry<S::Value>>>>,
        wait: Wait,
        source: impl FnOnce() -> (Placement<S::Value>, Arc<S>),
    ) -> Result<Answer<S::Value>, Failure> {
        let now = self.now();
        let result = match copy {
            Some(entry) if entry.freshness.is_fresh(now) => {
                if entry.take_refresh(now) {
                    let (placement, source) = source();
                    let _ = self.fill(key, placement, source, Some(Arc::clone(&entry)));
                }
                Ok(Answer::new(entry, Outcome::Hit))
            }
            copy => {
                let (placement, source) = source();
                // Boxed, or every hit would move this large future about.
                Box::pin(self.await_fill(key, placement, source, copy.map(Guard::into_inner), wait))
                    .await
            }
        };
        note_read(key, result.as_ref().ok().and_then(Answer::asked));
        result
    }

    /// `seen` is the copy that the caller has found wanting. If that has been evicted meanwhile, its
    /// record in a store must not pass for a new answer.
    pub(super) async fn revalidate<S: Source>(
        self: &Arc<Self>,
        key: &Key<S::Value>,
        placement: Placement<S::Value>,
        source: Arc<S>,
        seen: Option<Arc<Entry<S::Value>>>,
    ) -> Result<Answer<S::Value>, Failure> {
        let copy = placement.occupant(&self.contents.memory, key).or(seen);
        let entry = self.fill(key, placement, source, copy)?.end().await?;
        Ok(Answer::new(Guard::from_inner(entry), Outcome::Revalidated))
    }

    pub(super) async fn write_withdrawal(&self, key: &RecordKey, at: LogicalTime) {
        let Some(record) = Encoded::withdrawal(at, self.now()) else {
            return;
        };
        for store in &self.stores {
            store.put_encoded(key, record.clone()).await;
        }
    }

    /// Starts to replace `copy`, unless that is under way or has failed a moment ago.
    pub(super) fn fill<S: Source>(
        self: &Arc<Self>,
        key: &Key<S::Value>,
        placement: Placement<S::Value>,
        source: Arc<S>,
        copy: Option<Arc<Entry<S::Value>>>,
    ) -> Result<Flight<Entry<S::Value>>, Failure> {
        if let Some(setback) = copy.as_ref().and_then(|copy| copy.setback())
            && self.network.clock.uptime() < setback.until
        {
            return Err(setback.failure);
        }
        self.contents.flights.join(key, |reporter| {
            Fill::new(self, key, placement, source, copy).run(reporter)
        })
    }

    /// The latest copy in memory, from before a reload or in a store, however stale. Nothing is fetched.
    pub(super) async fn recall<S: Source>(
        self: &Arc<Self>,
        key: &Key<S::Value>,
        placement: Placement<S::Value>,
        source: &Arc<S>,
    ) -> Option<Arc<Entry<S::Value>>> {
        let copy = placement.get(&self.contents.memory, key);
        let mut fill = Fill::new(self, key, placement, Arc::clone(source), copy);
        fill.inherit().await;
        fill.read_stores().await;
        let _writing = self.writes.token();
        fill.write_copy().await;
        fill.copy
    }
}

impl<S: Source> Fill<S> {
    fn new(
        cache: &Arc<Cache>,
        key: &Key<S::Value>,
        placement: Placement<S::Value>,
        source: Arc<S>,
        copy: Option<Arc<Entry<S::Value>>>,
    ) -> Self {
        Self {
            cache: Arc::clone(cache),
            key: *key,
            record_key: RecordKey::new(key, &*source),
            placement,
            source,
            started: Instant::now(),
            copy: copy.filter(|copy| !copy.is_vacant()),
            stores_lacking_copy: 0,
            missed_a_store: false,
            refused: Filing::default(),
            lease: None,
            others_timeout: None,
        }
    }

    async fn run(mut self, reporter: Reporter<Entry<S::Value>>) {
        let recovered = self.search(&reporter).await;
        self.placement.settle_inheritance(self.refused.asked);
        let Some((entry, outcome)) = recovered else {
            return self.fetch(reporter).await;
        };
        let _writing = self.cache.writes.token();
        reporter.finish(Progress::Done(entry, outcome));
        self.write_copy().await;
    }

    /// Fails if the source prefers the copy at hand. That ends just before the copy runs out, since a
    /// doubtful value is better than none.
    fn guard(&self, new: Entry<S::Value>) -> Result<Entry<S::Value>, Failure> {
        if let Some(copy) = &self.copy
            && let Some((before, after)) = copy.value.as_ref().zip(new.value.as_ref())
            && !Arc::ptr_eq(before, after)
        {
            let end = match self.source.upstream() {
                Some(upstream) if upstream.lifetimes().is_for_batch_runs => before.expiry(),
                _ => copy.freshness.usable_until(),
            };
            let margin = (end.since(copy.freshness.received) / 10).min(LAST_GUARDED);
            if copy.freshness.is_before(end, self.cache.now() + margin) {
                self.source.may_replace(before, after)?;
            }
        }
        Ok(new)
    }

    /// Puts `entry` into memory, unless it is void or a later one is there.
    fn admit(&self, entry: &Arc<Entry<S::Value>>) -> Admission<S::Value> {
        let admission = self.cache.contents.admit(&self.key, &self.placement, entry);
        if let Admission::Admitted(previous) = &admission {
            let purged = self.cache.contents.purged.take(&self.key);
            let new = entry.value.as_ref();
            let transition = match (&purged, previous) {
                (Some(old), _) => Some(Transition {
                    old: old.as_ref(),
                    new,
                    is_after_purge: true,
                }),
                (None, Some(old)) => Some(Transition::between(old.value.as_ref(), new)),
                (None, None) => None,
            };
            if let Some(transition) = transition.filter(Transition::is_change) {
                self.source.note_change(transition);
            }
        }
        admission
    }

    async fn write_copy(&self) {
        let Some(copy) = self.copy.as_ref().filter(|_| self.stores_lacking_copy > 0) else {
            return;
        };
        let Cache {
            contents,
            audits,
            stores,
            ..
        } = &*self.cache;
        let stored = &self.record_key.present;
        let rank = if contents.is_reserved(stored) {
            Rank::Reserved
        } else if self.source.is_optional() {
            Rank::Optional
        } else {
            Rank::Ordinary
        };
        let _writing = (rank == Rank::Reserved).then(|| audits.note_writing(*stored));
        let withdrawn = contents.withdrawals.last(stored);
        let draft = Arc::new(Draft::new(&self.key, copy.for_stores(), rank, withdrawn));
        for store in stores.iter().take(self.stores_lacking_copy) {
            store.put(&self.record_key, &draft).await;
        }
        // A large record may well not fit, which the operator should hear at once.
        if rank == Rank::Reserved && self.source.is_bulk() && draft.size() > LARGE_BODY {
            contents.is_audit_due.store(true, Relaxed);
        }
    }
}

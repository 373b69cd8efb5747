//! Replacing one entry: from a store if it has a newer one, else from the source.

use std::{sync::Arc, time::Duration};

use super::{
    Cache, Entry, Key, Source, Value,
    entry::AnyEntry,
    flight::{Flight, Progress, Reporter},
    placement::Placement,
    store::{Claim, Lease, Record, Store},
};
use crate::{
    clock::Timestamp,
    reply::{Outcome, Storable},
    upstream::Failure,
    work,
};

/// How often a replica looks whether the holder of a lease is done.
const LEASE_POLL: Duration = Duration::from_millis(20);

/// The longest pauses between tries to replace an entry.
const PAUSE: Duration = Duration::from_secs(5);
const BULK_PAUSE: Duration = Duration::from_secs(60);

/// The work of one flight.
struct Fill<S: Source> {
    cache: Arc<Cache>,
    key: Key,
    placement: Placement<S::Value>,
    source: Arc<S>,
    /// The best that is known so far.
    copy: Option<Arc<Entry<S::Value>>>,
    started: Timestamp,
    lease: Option<Lease>,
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
        let started = self.now();
        if let Some(setback) = copy.as_ref().and_then(|copy| copy.setback())
            && started < setback.until
        {
            return Err(setback.failure);
        }
        let fill = Fill {
            cache: Arc::clone(self),
            key: *key,
            placement,
            source,
            copy,
            started,
            lease: None,
        };
        self.flights.join(key, |reporter| fill.run(reporter))
    }
}

impl<S: Source> Fill<S> {
    async fn run(mut self, reporter: Reporter<S::Value>) {
        // Another flight may have ended since the caller looked.
        let current = self.placement.get(&self.cache.memory, &self.key);
        let seen = std::mem::replace(&mut self.copy, current);
        if let Some(current) = &self.copy
            && seen.is_none_or(|seen| !Arc::ptr_eq(&seen, current))
            && self.cache.now() < current.freshness.fresh_until
        {
            return reporter.finish(Progress::Done(Arc::clone(current), Outcome::Hit));
        }

        let cache = Arc::clone(&self.cache);
        let stores = if self.source.is_local() {
            &[]
        } else {
            &cache.stores[..]
        };
        for (index, store) in stores.iter().enumerate() {
            if let Some(entry) = self.consult(store, &reporter).await {
                reporter.finish(Progress::Done(Arc::clone(&entry), Outcome::Stored));
                return self
                    .write(stores.get(..index).unwrap_or_default(), entry)
                    .await;
            }
        }

        let asked = cache.now();
        let loaded = self.source.load(self.copy.as_deref()).await;
        let _writing = (!stores.is_empty()).then(|| cache.writes.token());
        if self.is_withdrawn(&loaded) {
            // Before anyone hears of it, or the next request could find the record again.
            for store in stores {
                store.remove(&self.key).await;
            }
            self.placement.remove(&cache.memory, &self.key);
        }
        match loaded {
            Ok(mut entry) if entry.freshness.storable == Storable::Yes => {
                entry.freshness.asked = asked;
                let entry = Arc::new(entry);
                let installed = self.install(&entry);
                reporter.finish(Progress::Done(Arc::clone(&entry), self.outcome(&entry)));
                if installed {
                    self.write(stores, entry).await;
                }
            }
            Ok(entry) => {
                self.placement.note_uncacheable();
                reporter.finish(Progress::Done(Arc::new(entry), Outcome::Bypass));
            }
            Err(failure) => {
                self.note(&failure);
                reporter.finish(Progress::Failed(failure));
            }
        }
    }

    /// Whether the upstream has said that our copy must not be used again.
    fn is_withdrawn(&self, loaded: &Result<Entry<S::Value>, Failure>) -> bool {
        let Some(copy) = self.copy.as_deref().filter(|copy| !copy.is_vacant()) else {
            return false;
        };
        match loaded {
            Ok(entry) => {
                entry.freshness.storable != Storable::Yes
                    || (entry.value.is_none() && copy.value.is_some())
            }
            Err(failure) => failure.is_denial() && !copy.is_permanent(),
        }
    }

    /// Returns an entry that makes the fetch needless. Else it may leave a better copy, and a lease.
    async fn consult(
        &mut self,
        store: &Store,
        reporter: &Reporter<S::Value>,
    ) -> Option<Arc<Entry<S::Value>>> {
        let mut known = self
            .copy
            .as_ref()
            .map_or(Timestamp::EPOCH, |copy| copy.freshness.asked);
        let mut awaited = None;
        loop {
            match store.claim(&self.key, known, self.source.is_bulk()).await {
                Claim::Newer(asked, record) => {
                    known = asked;
                    let Some(entry) = self.adopt(record).await else {
                        continue;
                    };
                    // What the holder of a lease has just fetched will do, even if it has no lifetime.
                    if self.cache.now() < entry.freshness.fresh_until || awaited.is_some() {
                        return Some(entry);
                    }
                    reporter.announce(Progress::Recovered(entry));
                }
                // If the first holder left no record, its waiters do not queue behind the next one.
                Claim::Leased(holder) if awaited.as_ref().is_some_and(|first| *first != holder) => {
                    return None;
                }
                Claim::Leased(holder) => {
                    awaited = Some(holder);
                    let waited = self.cache.now().since(self.started);
                    tokio::time::sleep((waited / 10).clamp(LEASE_POLL, 10 * LEASE_POLL)).await;
                }
                Claim::Granted(lease) => {
                    self.lease = lease;
                    return None;
                }
            }
        }
    }

    async fn adopt(&mut self, record: Option<Box<Record>>) -> Option<Arc<Entry<S::Value>>> {
        let Record { head, body } = *record?;
        let is_other_absence = head.digest.is_none() && head.form != self.key.form;
        let is_void = head.freshness.keep_until < self.cache.now()
            || self.cache.purges.cover(&self.key, head.freshness.asked);
        if is_other_absence || is_void {
            return None;
        }
        let known = self.copy.as_ref().and_then(|copy| copy.value.clone());
        let value = match (head.digest, known) {
            (None, _) => None,
            (Some(digest), Some(known)) if *known.digest() == digest => Some(known),
            (Some(_), _) => Some(self.source.restore(body).await.ok()?),
        };
        let expiry = value
            .as_ref()
            .map_or(Timestamp::NEVER, |value| value.expiry());
        if expiry <= self.cache.now() {
            return None;
        }
        let entry = Arc::new(Entry::new(
            value,
            head.freshness.until(expiry),
            head.validators,
        ));
        if entry.value.is_none() && self.copy.is_some() {
            self.placement.remove(&self.cache.memory, &self.key);
        }
        self.install(&entry);
        self.copy = Some(Arc::clone(&entry));
        Some(entry)
    }

    fn outcome(&self, entry: &Entry<S::Value>) -> Outcome {
        let digest = |entry: &Entry<S::Value>| entry.value.as_ref().map(|value| *value.digest());
        match self.copy.as_deref().filter(|copy| !copy.is_vacant()) {
            None => Outcome::Miss,
            Some(copy) if digest(copy) == digest(entry) => Outcome::Revalidated,
            Some(_) => Outcome::Replaced,
        }
    }

    /// False if a purge came after this fill began, and so voids it.
    fn install(&self, entry: &Arc<Entry<S::Value>>) -> bool {
        let Cache { memory, purges, .. } = &*self.cache;
        let asked = entry.freshness.asked.min(self.started);
        purges.unless_covered(&self.key, asked, || {
            self.placement.put(memory, &self.key, Arc::clone(entry))
        })
    }

    /// A failure is remembered only where that costs no client an answer it could have had soon:
    /// beside a usable copy, or in place of a large download.
    fn note(&self, failure: &Failure) {
        let now = self.cache.now();
        let Some(current) = self.placement.get(&self.cache.memory, &self.key) else {
            return;
        };
        if self.placement.is_resident() || current.stands_in_for(failure, now) {
            let is_bulk = self.source.is_bulk() && !self.source.is_local();
            let can_wait = current.is_usable(now) || failure.is_bad_document();
            current.record_failure(
                failure,
                now,
                if is_bulk && can_wait {
                    BULK_PAUSE
                } else {
                    PAUSE
                },
            );
        }
    }

    async fn write(self, stores: &[Store], entry: Arc<Entry<S::Value>>) {
        if stores.is_empty() {
            return;
        }
        let form = self.key.form;
        let weight = AnyEntry::weight(&*entry);
        if let Ok(Some(record)) = work::by_size(weight, move || Record::encode(&entry, form)).await
        {
            for store in stores {
                store.put(&self.key, &record, self.source.is_bulk()).await;
            }
        }
    }
}

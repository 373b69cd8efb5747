//! Replacing one entry: from a store if it has a newer one, else from the source.

use std::{sync::Arc, time::Duration};

use super::{
    Cache, Entry, Key, Source, Value,
    flight::{Flight, Pilot, Progress},
    held::Place,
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

struct Fill<S: Source> {
    cache: Arc<Cache>,
    key: Key,
    place: Place<S::Value>,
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
        place: Place<S::Value>,
        source: Arc<S>,
        copy: Option<Arc<Entry<S::Value>>>,
    ) -> Result<Flight<S::Value>, Failure> {
        let started = self.now();
        if let Some((failure, until)) = copy.as_ref().and_then(|copy| copy.setback())
            && started < until
        {
            return Err(failure);
        }
        let fill = Fill { cache: Arc::clone(self), key: *key, place, source, copy, started, lease: None };
        self.flights.join(key, |pilot| fill.run(pilot))
    }
}

impl<S: Source> Fill<S> {
    async fn run(mut self, pilot: Pilot<S::Value>) {
        // Another flight may have ended since the caller looked.
        let current = self.place.get(&self.cache.memory, &self.key);
        let seen = std::mem::replace(&mut self.copy, current);
        if let Some(current) = &self.copy
            && seen.is_none_or(|seen| !Arc::ptr_eq(&seen, current))
            && self.cache.now() < current.freshness.fresh_until
        {
            return pilot.finish(Progress::Done(Arc::clone(current), Outcome::Hit));
        }

        let cache = Arc::clone(&self.cache);
        let stores = if self.source.is_local() { &[] } else { &cache.stores[..] };
        for (index, store) in stores.iter().enumerate() {
            if let Some(entry) = self.consult(store, &pilot).await {
                pilot.finish(Progress::Done(Arc::clone(&entry), Outcome::Stored));
                return self.write(stores.get(..index).unwrap_or_default(), entry).await;
            }
        }

        let loaded = self.source.load(self.copy.as_deref()).await;
        let _writing = (!stores.is_empty()).then(|| cache.writes.token());
        match loaded {
            Ok(entry) if entry.freshness.storable == Storable::Yes => {
                let entry = Arc::new(entry);
                let outcome = self.outcome(&entry);
                let installed = self.install(&entry);
                pilot.finish(Progress::Done(Arc::clone(&entry), outcome));
                if installed {
                    self.write(stores, entry).await;
                }
            }
            Ok(entry) => {
                let had_copy = self.evict();
                self.place.note_uncacheable();
                pilot.finish(Progress::Done(Arc::new(entry), Outcome::Bypass));
                self.erase(stores, had_copy).await;
            }
            Err(failure) => {
                let withdrawn = failure.is_denial() && self.copy.as_ref().is_some_and(|copy| !copy.is_permanent());
                let had_copy = withdrawn && self.evict();
                self.note(&failure);
                pilot.finish(Progress::Failed(failure));
                self.erase(stores, had_copy).await;
            }
        }
    }

    /// Returns an entry that makes the fetch needless. Else it may leave a better copy, and a lease.
    async fn consult(&mut self, store: &Store, pilot: &Pilot<S::Value>) -> Option<Arc<Entry<S::Value>>> {
        let mut known = self.copy.as_ref().map_or(Timestamp::EPOCH, |copy| copy.freshness.received);
        let mut awaited = None;
        loop {
            match store.claim(&self.key, known, self.source.is_bulk()).await {
                Claim::Newer(received, record) => {
                    known = received;
                    let Some(entry) = self.adopt(record).await else { continue };
                    if self.cache.now() < entry.freshness.fresh_until || received >= self.started {
                        return Some(entry);
                    }
                    pilot.announce(Progress::Recovered(entry));
                }
                // If the first holder left no record, its waiters do not queue behind the next one.
                Claim::Leased(holder) if *awaited.get_or_insert_with(|| holder.clone()) == holder => {
                    let waited = self.cache.now().since(self.started);
                    tokio::time::sleep((waited / 10).clamp(LEASE_POLL, 10 * LEASE_POLL)).await;
                }
                Claim::Leased(_) => return None,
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
        let is_void =
            head.freshness.keep_until < self.cache.now() || self.cache.purges.cover(&self.key, head.freshness.received);
        if is_other_absence || is_void {
            return None;
        }
        let known = self.copy.as_ref().and_then(|copy| copy.value.clone());
        let value = match (head.digest, known) {
            (None, _) => None,
            (Some(digest), Some(known)) if *known.digest() == digest => Some(known),
            (Some(_), _) => Some(self.source.restore(body).await.ok()?),
        };
        let freshness = head.freshness.until(value.as_ref().map_or(Timestamp::NEVER, |value| value.expiry()));
        let entry = Arc::new(Entry::new(value, freshness, head.validators));
        self.install(&entry);
        self.copy = Some(Arc::clone(&entry));
        Some(entry)
    }

    fn outcome(&self, entry: &Entry<S::Value>) -> Outcome {
        let digest = |entry: &Entry<S::Value>| entry.value.as_ref().map(|value| *value.digest());
        match self.copy.as_deref().filter(|copy| copy.freshness.storable == Storable::Yes) {
            None => Outcome::Miss,
            Some(copy) if digest(copy) == digest(entry) => Outcome::Revalidated,
            Some(_) => Outcome::Replaced,
        }
    }

    /// False if a purge came after this fill began, and so voids it.
    fn install(&self, entry: &Arc<Entry<S::Value>>) -> bool {
        let Cache { memory, purges, .. } = &*self.cache;
        purges.unless_covered(&self.key, self.started, || {
            if entry.value.is_none() && self.copy.as_ref().is_some_and(|copy| copy.value.is_some()) {
                self.place.remove(memory, &self.key);
            }
            self.place.put(memory, &self.key, Arc::clone(entry));
        })
    }

    fn evict(&mut self) -> bool {
        self.place.remove(&self.cache.memory, &self.key);
        self.copy.take().is_some_and(|copy| copy.freshness.storable == Storable::Yes)
    }

    /// A failure is remembered only where that costs no client an answer it could have had soon:
    /// beside a usable copy, or in place of a large download.
    fn note(&self, failure: &Failure) {
        let now = self.cache.now();
        let Some(current) = self.place.get(&self.cache.memory, &self.key) else { return };
        if self.place.is_held() || current.stands_in_for(failure, now) {
            let is_bulk = self.source.is_bulk() && !self.source.is_local();
            let can_wait = current.is_usable(now) || failure.is_bad_document();
            current.suffer(failure, now, if is_bulk && can_wait { BULK_PAUSE } else { PAUSE });
        }
    }

    async fn write(self, stores: &[Store], entry: Arc<Entry<S::Value>>) {
        if stores.is_empty() {
            return;
        }
        let (form, weight) = (self.key.form, super::entry::Item::weight(&*entry));
        if let Ok(Some(record)) = work::by_size(weight, move || Record::encode(&entry, form)).await {
            for store in stores {
                store.put(&self.key, &record, self.source.is_bulk()).await;
            }
        }
    }

    async fn erase(self, stores: &[Store], had_copy: bool) {
        for store in stores.iter().filter(|_| had_copy) {
            store.remove(&self.key).await;
        }
    }
}

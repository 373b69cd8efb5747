//! What is computed from entries: signed documents, pages, merges. Its key covers its inputs, so it
//! is built once per change, and never has to be invalidated.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use tokio::sync::Mutex;

use super::{Cache, Entry, Freshness, Key, Validators, Weigh, flight::Progress};
use crate::{
    clock::Timestamp,
    digest::Digest,
    reply::Outcome,
    upstream::Failure,
    work::{self, Aborted},
};

impl Cache {
    /// The value under `key`, within the memory budget. `build` gives it, and the time to drop it.
    pub async fn derive<V: Weigh, F>(
        self: &Arc<Self>,
        key: &Key,
        build: impl FnOnce() -> F,
    ) -> Result<Arc<V>, Failure>
    where
        F: Future<Output = Result<(V, Timestamp), Failure>> + Send + 'static,
    {
        let started = self.now();
        let kept = move |cache: &Self, key: &Key| {
            cache
                .memory
                .get::<V>(key)
                .filter(|entry| started < entry.freshness.keep_until)
        };
        let entry = match kept(self, key) {
            Some(entry) => entry,
            None => {
                let (cache, key, building) = (Arc::clone(self), *key, Box::pin(build()));
                let flight = self.flights.join(&key, move |pilot| async move {
                    if let Some(entry) = kept(&cache, &key) {
                        return pilot.finish(Progress::Done(entry, Outcome::Hit));
                    }
                    pilot.finish(building.await.map_or_else(
                        Progress::Failed,
                        |(value, keep_until)| {
                            let freshness = Freshness {
                                asked: started,
                                keep_until,
                                ..Freshness::NONE
                            };
                            let entry = Arc::new(Entry::new(
                                Some(Arc::new(value)),
                                freshness,
                                Validators::default(),
                            ));
                            if started < keep_until {
                                cache.purges.unless_covered(&key, started, || {
                                    cache.memory.insert(&key, Arc::clone(&entry))
                                });
                            }
                            Progress::Done(entry, Outcome::Miss)
                        },
                    ));
                })?;
                Box::pin(flight.end()).await?
            }
        };
        entry.value.clone().ok_or_else(|| Aborted.into())
    }
}

/// The one current result of a large computation, held beside the memory budget.
pub struct Memo<V> {
    built: Arc<ArcSwap<Built<V>>>,
    turn: Arc<Mutex<()>>,
}

/// The digest of the inputs, and what came of them.
type Built<V> = (Digest, Result<V, Failure>);

/// A result of [`Memo`]. Threads that read it share no reference count.
pub struct Memoized<V>(Guard<Arc<Built<V>>>);

impl<V> Memoized<V> {
    pub fn value(&self) -> Result<&V, Failure> {
        self.0.1.as_ref().map_err(Failure::clone)
    }
}

impl<V> Default for Memo<V> {
    fn default() -> Self {
        Self {
            built: Arc::new(ArcSwap::from_pointee(nothing())),
            turn: Arc::default(),
        }
    }
}

fn nothing<V>() -> Built<V> {
    (Digest::default(), Err(Aborted.into()))
}

impl<V: Send + Sync + 'static> Memo<V> {
    pub fn peek(&self) -> Memoized<V> {
        Memoized(self.built.load())
    }

    /// `prepare` gives the job that builds the value for `inputs`, which runs off the request threads.
    pub async fn get<J>(
        &self,
        inputs: &Digest,
        prepare: impl FnOnce() -> J,
    ) -> Result<Memoized<V>, Aborted>
    where
        J: FnOnce() -> Result<V, Failure> + Send + 'static,
    {
        let current = || Some(self.peek()).filter(|current| current.0.0 == *inputs);
        if let Some(current) = current() {
            return Ok(current);
        }
        let turn = Arc::clone(&self.turn).lock_owned().await;
        if let Some(current) = current() {
            return Ok(current);
        }
        let (slot, inputs, job) = (Arc::clone(&self.built), *inputs, prepare());
        let building = work::offload(move || {
            // The old result goes first, so that two are never in memory.
            slot.store(Arc::new(nothing()));
            let built = Arc::new((inputs, job()));
            slot.store(Arc::clone(&built));
            drop(turn);
            Memoized(Guard::from_inner(built))
        });
        Box::pin(building).await
    }
}

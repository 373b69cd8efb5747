//! What is computed from entries within the memory budget: pages, merges and trust chains.
//!
//! Its key covers its inputs, so it is built once per change, and never has to be invalidated.

pub(super) mod memo;
pub(super) mod notes;
pub(super) mod remnants;
pub(super) mod rendition;

use std::sync::Arc;

use crate::{
    cache::{
        Cache, Entry, Freshness, Key, Namespace, Subject, Weigh,
        flight::{Progress, Reporter},
    },
    clock::{LogicalTime, Timestamp},
    reply::Outcome,
    upstream::Failure,
    work::Aborted,
};

impl Cache {
    /// The value under `key`. If there is none, `build` gives it, and the time to drop it.
    pub async fn derive<V: Weigh, F>(
        self: &Arc<Self>,
        key: &Key,
        build: impl FnOnce() -> F,
    ) -> Result<Arc<V>, Failure>
    where
        F: Future<Output = Result<(V, Timestamp), Failure>> + Send + 'static,
    {
        let started = self.now();
        let entry = match self.derived(key, started) {
            Some(entry) => entry,
            None => {
                let building = Box::pin(build());
                let flight = self.contents.flights.join(key, |reporter| {
                    Arc::clone(self).build(*key, started, building, reporter)
                })?;
                Box::pin(flight.end()).await?
            }
        };
        entry.value.clone().ok_or_else(|| Aborted.into())
    }

    /// Whether a purge since that moment has dropped what was merged from the entries of that time.
    pub fn is_purged_since(&self, moment: LogicalTime) -> bool {
        let merged = Namespace::MERGED.key(Subject::default());
        self.contents.purges.cover(&merged, moment)
    }

    fn derived<V: Weigh>(&self, key: &Key, now: Timestamp) -> Option<Arc<Entry<V>>> {
        let entry = self.contents.memory.get::<V>(key)?;
        let freshness = &entry.freshness;
        (now < freshness.keep_until && !freshness.is_from_the_future(now)).then_some(entry)
    }

    async fn build<V: Weigh>(
        self: Arc<Self>,
        key: Key,
        started: Timestamp,
        building: impl Future<Output = Result<(V, Timestamp), Failure>>,
        reporter: Reporter<V>,
    ) {
        let asked = self.network.clock.logical();
        // Another flight may have ended since the caller looked.
        if let Some(entry) = self.derived(&key, started) {
            return reporter.finish(Progress::Done(entry, Outcome::Hit));
        }
        let (value, keep_until) = match building.await {
            Ok(built) => built,
            Err(failure) => return reporter.finish(Progress::Failed(failure, None)),
        };
        let freshness = Freshness {
            received: started,
            keep_until,
            ..Freshness::NONE
        };
        let entry = Entry::computed(value, freshness, asked);
        if started < keep_until {
            self.contents.keep_computed(&key, &entry);
        }
        reporter.finish(Progress::Done(entry, Outcome::Miss));
    }
}

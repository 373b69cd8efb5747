//! Values that are computed from fetched ones: signatures, pages, merges and trust chains.
//!
//! A [`Computed`] keeps any number of them within the memory budget, each under the digest of its
//! inputs. So a value is built once per change, and never has to be invalidated. A [`Memo`] does the
//! one thing that this cannot: it keeps a single result that is too large for the budget.

mod memo;
mod reads;

use std::{any::type_name, marker::PhantomData, sync::Arc, time::Duration};

pub use self::memo::{Memo, Memoized};
pub(super) use self::reads::{note_read, record_reads};
use super::{
    Cache, Weigh,
    entry::AnyEntry,
    flight::{Flights, Progress, Reporter},
    key::AnyKey,
    memory::Contents,
};
use crate::{
    clock::{LogicalTime, Timestamp},
    digest::Fingerprint,
    reply::{Outcome, Validity},
    upstream::Failure,
};

/// The way to one kind of computed value. Its owner, such as a mount, makes it once.
///
/// The values lie in the cache, so they outlast a reload, and equal inputs find the same value
/// through any handle. Each handle bounds its own builds and their waiters.
pub struct Computed<V> {
    contents: Arc<Contents>,
    flights: Flights,
    value: PhantomData<fn() -> V>,
}

/// How long a builder wants its value kept. It may be evicted sooner.
#[derive(Clone, Copy)]
pub enum Keep {
    For(Duration),
    Until(Timestamp),
    /// Only those who are waiting for this build get it.
    Not,
}

/// A computed value, and how its caller came by it.
pub struct Obtained<V> {
    pub value: Arc<V>,
    /// Whether the caller had to wait for a build, its own or another's.
    pub was_built: bool,
}

impl<V> Obtained<V> {
    /// The validity for this caller, given that of the answers that the builder has `read`. What was a
    /// miss for the builder is a hit for those who come later.
    pub fn validity(&self, mut read: Validity) -> Validity {
        if !self.was_built && read.outcome != Outcome::Stale {
            read.outcome = read.outcome.min(Outcome::Hit);
        }
        read
    }
}

/// A computed value as memory holds it.
struct Kept<V> {
    value: Arc<V>,
    /// The entries that its builder has read from the cache.
    reads: Box<[AnyKey]>,
    /// The time in which it may be used. A clock that is set back leaves it too.
    built: Timestamp,
    until: Timestamp,
}

impl<V: Weigh> Computed<V> {
    pub fn new(cache: &Cache) -> Self {
        Self {
            contents: Arc::clone(&cache.contents),
            flights: Flights::new(cache.network.limits.waiting_requests.get()),
            value: PhantomData,
        }
    }

    /// The value for `inputs`. If none is kept, `build` gives it, once for all who ask meanwhile. A
    /// failure is not kept. The build runs on the request threads, so it hands long work to
    /// [`crate::work`].
    ///
    /// `inputs` must cover all that the builder is given: the digests of documents, and the settings.
    /// The future that `build` returns may also read the cache itself, though not in tasks that it
    /// spawns. Then `inputs` must have the namespace's `fingerprint` and `settings` too. A purge of anything that it has read then
    /// drops the value, and it must keep the value no longer than those answers are fresh.
    pub async fn get_or_build<F>(
        &self,
        inputs: Fingerprint,
        build: impl FnOnce() -> F,
    ) -> Result<Obtained<V>, Failure>
    where
        F: Future<Output = Result<(V, Keep), Failure>> + Send + 'static,
    {
        let inputs = inputs.with(type_name::<V>()).finish();
        let key = AnyKey::computed(inputs);
        let (kept, was_built) = match find(&self.contents, &key) {
            Some(kept) => (kept, false),
            None => {
                // No one joins a build that began before a purge: it may have read what is purged.
                let flight = Fingerprint::new("build")
                    .with(inputs)
                    .with_number(self.contents.purges.count());
                let flight = self
                    .flights
                    .join(&AnyKey::computed(flight.finish()), |reporter| {
                        run(Arc::clone(&self.contents), key, Box::pin(build()), reporter)
                    })?;
                (flight.end().await?, true)
            }
        };
        // The caller may be a builder itself.
        for key in &kept.reads {
            note_read(key, None);
        }
        Ok(Obtained {
            value: Arc::clone(&kept.value),
            was_built,
        })
    }
}

fn find<V: Weigh>(contents: &Contents, key: &AnyKey) -> Option<Arc<Kept<V>>> {
    let kept = contents.memory.computed::<Kept<V>>(key)?;
    let now = contents.clock.now();
    (now < kept.until && !kept.built.is_far_ahead_of(now)).then_some(kept)
}

async fn run<V: Weigh>(
    contents: Arc<Contents>,
    key: AnyKey,
    building: impl Future<Output = Result<(V, Keep), Failure>>,
    reporter: Reporter<Kept<V>>,
) {
    // Another flight may have ended since the caller looked.
    if let Some(kept) = find(&contents, &key) {
        return reporter.finish(Progress::Done(kept, Outcome::Hit));
    }
    let purges = contents.purges.count();
    let (result, reads) = record_reads(building).await;
    let (value, keep) = match result {
        Ok(built) => built,
        Err(failure) => return reporter.finish(Progress::Failed(failure, None)),
    };
    let built = contents.clock.now();
    let until = match keep {
        Keep::For(span) => built + span,
        Keep::Until(end) => end,
        Keep::Not => built,
    };
    let kept = Arc::new(Kept {
        value: Arc::new(value),
        reads: reads.into_keys().collect(),
        built,
        until,
    });
    if built < until {
        let insert = || {
            contents
                .memory
                .insert_computed(&key, Arc::clone(&kept) as _)
        };
        contents.purges.unless_any_since(purges, insert);
    }
    reporter.finish(Progress::Done(kept, Outcome::Miss));
}

impl<V: Weigh> AnyEntry for Kept<V> {
    fn weight(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.reads) + self.value.weight()
    }

    fn asked(&self) -> LogicalTime {
        LogicalTime::ZERO
    }

    fn keep_until(&self) -> Timestamp {
        self.until
    }

    fn is_absence(&self) -> bool {
        false
    }

    fn made_from(&self) -> &[AnyKey] {
        &self.reads
    }
}

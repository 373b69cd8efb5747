//! One job per key, shared by all who need its result. It goes on if they all leave.

use std::{any::Any, collections::HashMap, sync::Arc, time::Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tracing::Instrument;

use super::{Entry, Key, Weigh};
use crate::{
    prefetch,
    reply::Outcome,
    upstream::{Failure, via},
    work::Aborted,
};

/// Every way in which a flight can stand or end.
pub enum Progress<V> {
    Pending,
    /// An expired copy has turned up. The flight goes on to revalidate it.
    Recovered(Arc<Entry<V>>),
    Done(Arc<Entry<V>>, Outcome),
    /// With the best copy that it found. Its waiters may be told so before the job ends.
    Failed(Failure, Option<Arc<Entry<V>>>),
}

impl<V> Clone for Progress<V> {
    fn clone(&self) -> Self {
        match self {
            Self::Pending => Self::Pending,
            Self::Recovered(entry) => Self::Recovered(Arc::clone(entry)),
            Self::Done(entry, outcome) => Self::Done(Arc::clone(entry), *outcome),
            Self::Failed(failure, copy) => Self::Failed(failure.clone(), copy.clone()),
        }
    }
}

/// A `watch::Receiver<Progress<V>>`, whatever `V` is.
type AnyReceiver = Arc<dyn Any + Send + Sync>;

/// A flight that others may join.
struct UnderWay {
    started: Instant,
    progress: AnyReceiver,
}

/// The jobs under way, by key. Clones share them.
#[derive(Clone)]
pub struct Flights {
    under_way: Arc<Mutex<HashMap<Key, UnderWay, foldhash::fast::RandomState>>>,
    limit: usize,
    waiters: Arc<Semaphore>,
}

/// A waiter's end of a job.
pub struct Flight<V> {
    pub started: Instant,
    progress: watch::Receiver<Progress<V>>,
    _permit: OwnedSemaphorePermit,
}

/// The job's own end, from which it tells its waiters how it stands.
///
/// Dropping it frees the key, and fails the waiters unless it was finished.
pub struct Reporter<V> {
    flights: Flights,
    key: Key,
    /// Tells this flight from a later one for the same key.
    receiver: AnyReceiver,
    progress: watch::Sender<Progress<V>>,
}

impl Flights {
    /// `limit` bounds both the flights and their waiters.
    pub fn new(limit: usize) -> Self {
        Self {
            under_way: Arc::default(),
            limit,
            waiters: Arc::new(Semaphore::new(limit)),
        }
    }

    pub fn count(&self) -> usize {
        self.under_way.lock().len()
    }

    /// Whether anything is being fetched from the upstream of `key`.
    pub fn has_any_beside(&self, key: &Key) -> bool {
        let under_way = self.under_way.lock();
        let mut keys = under_way.keys();
        keys.any(|other| other.namespace.upstream == key.namespace.upstream)
    }

    pub fn has(&self, key: &Key) -> bool {
        self.under_way.lock().contains_key(key)
    }

    /// Joins the flight for `key`, or spawns `job` as a new one.
    pub fn join<V: Weigh, F: Future<Output = ()> + Send + 'static>(
        &self,
        key: &Key,
        job: impl FnOnce(Reporter<V>) -> F,
    ) -> Result<Flight<V>, Failure> {
        let Ok(permit) = Arc::clone(&self.waiters).try_acquire_owned() else {
            return Err(self.too_many());
        };
        let mut under_way = self.under_way.lock();
        if let Some(flight) = under_way.get(key)
            && let Some(progress) = flight.progress.downcast_ref::<watch::Receiver<_>>()
        {
            tracing::debug!("joining a fetch that is under way");
            return Ok(Flight {
                started: flight.started,
                progress: progress.clone(),
                _permit: permit,
            });
        }
        if under_way.len() >= self.limit {
            return Err(self.too_many());
        }
        let started = Instant::now();
        let (sender, progress) = watch::channel(Progress::Pending);
        let receiver: AnyReceiver = Arc::new(progress.clone());
        let flight = UnderWay {
            started,
            progress: Arc::clone(&receiver),
        };
        under_way.insert(*key, flight);
        drop(under_way);

        let reporter = Reporter {
            flights: self.clone(),
            key: *key,
            receiver,
            progress: sender,
        };
        let job = prefetch::before_polls(Box::pin(job(reporter)));
        tokio::spawn(via::inherit(job).in_current_span());
        Ok(Flight {
            started,
            progress,
            _permit: permit,
        })
    }

    /// Lets no one else join these flights.
    pub fn close_if(&self, doomed: impl Fn(&Key) -> bool) {
        self.under_way.lock().retain(|key, _| !doomed(key));
    }

    fn too_many(&self) -> Failure {
        Failure::busy(format!(
            "limits.waiting_requests ({}) are waiting for upstreams",
            self.limit
        ))
    }
}

impl<V> Flight<V> {
    /// The next news, or [`Progress::Pending`] once `deadline` has passed.
    pub async fn next(&mut self, deadline: Option<Instant>) -> Progress<V> {
        let changed = match deadline {
            None => self.progress.changed().await,

            Some(deadline) => {
                match tokio::time::timeout_at(deadline.into(), self.progress.changed()).await {
                    Ok(changed) => changed,
                    Err(_) => return Progress::Pending,
                }
            }
        };
        match changed {
            Ok(()) => self.progress.borrow_and_update().clone(),
            Err(_) => Progress::Failed(Aborted.into(), None),
        }
    }

    /// Waits for the result, however long that takes.
    pub async fn end(mut self) -> Result<Arc<Entry<V>>, Failure> {
        loop {
            match self.next(None).await {
                Progress::Done(entry, _) => return Ok(entry),
                Progress::Failed(failure, _) => return Err(failure),
                Progress::Pending | Progress::Recovered(_) => {}
            }
        }
    }
}

impl<V> Reporter<V> {
    pub fn announce(&self, progress: Progress<V>) {
        self.progress.send_replace(progress);
    }

    /// Frees the key first, so that a client who has this result cannot join the same flight again.
    pub fn finish(self, end: Progress<V>) {
        let progress = self.progress.clone();
        drop(self);
        progress.send_replace(end);
    }
}

impl<V> Drop for Reporter<V> {
    fn drop(&mut self) {
        let mut under_way = self.flights.under_way.lock();
        // After a purge has closed this flight, another may have taken its key.
        if let Some(flight) = under_way.get(&self.key)
            && Arc::ptr_eq(&flight.progress, &self.receiver)
        {
            under_way.remove(&self.key);
        }
    }
}

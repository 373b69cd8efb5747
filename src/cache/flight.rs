//! One job per key, shared by all who need its result. It goes on if they all leave.

use std::{any::Any, collections::HashMap, sync::Arc, time::Instant};

use foldhash::fast::RandomState;
use parking_lot::Mutex;
use tokio::sync::watch;
use tracing::Instrument;

use super::key::{AnyKey, UpstreamTag};
use crate::{
    reply::Outcome,
    upstream::{Failure, Hops},
    work::Aborted,
};

/// Every way in which a flight for a `T` can stand or end.
pub enum Progress<T> {
    Pending,
    /// An expired copy has turned up. The flight goes on to revalidate it.
    Recovered(Arc<T>),
    Done(Arc<T>, Outcome),
    /// With the best copy that it found. Its waiters may be told so before the job ends.
    Failed(Failure, Option<Arc<T>>),
}

impl<T> Clone for Progress<T> {
    fn clone(&self) -> Self {
        match self {
            Self::Pending => Self::Pending,
            Self::Recovered(entry) => Self::Recovered(Arc::clone(entry)),
            Self::Done(entry, outcome) => Self::Done(Arc::clone(entry), *outcome),
            Self::Failed(failure, copy) => Self::Failed(failure.clone(), copy.clone()),
        }
    }
}

/// A `watch::Receiver<Progress<T>>`, whatever `T` is.
type AnyReceiver = Arc<dyn Any + Send + Sync>;

/// The jobs under way. Clones share them.
#[derive(Clone)]
pub struct Flights {
    lanes: Arc<Mutex<HashMap<UpstreamTag, Lane, RandomState>>>,
    limit: usize,
}

/// The jobs of one upstream. Each lane is bounded alone, so one that hangs fills no other.
#[derive(Default)]
struct Lane {
    under_way: HashMap<AnyKey, UnderWay, RandomState>,
    /// Each waiter holds a clone, so its reference count tells how many there are.
    seat: Arc<()>,
}

/// A flight that others may join.
struct UnderWay {
    started: Instant,
    progress: AnyReceiver,
}

/// A waiter's end of a job.
pub struct Flight<T> {
    pub started: Instant,
    progress: watch::Receiver<Progress<T>>,
    _seat: Arc<()>,
}

/// The job's own end, from which it tells its waiters how it stands.
///
/// Dropping it frees the key, and fails the waiters unless it was finished.
pub struct Reporter<T> {
    flights: Flights,
    key: AnyKey,
    /// Tells this flight from a later one for the same key.
    receiver: AnyReceiver,
    progress: watch::Sender<Progress<T>>,
}

impl Flights {
    /// `limit` bounds both the flights of each upstream and their waiters.
    pub fn new(limit: usize) -> Self {
        Self {
            lanes: Arc::default(),
            limit,
        }
    }

    pub fn count(&self) -> usize {
        let lanes = self.lanes.lock();
        lanes.values().map(|lane| lane.under_way.len()).sum()
    }

    /// Whether anything is being fetched from the upstream of `key`.
    pub fn has_any_beside(&self, key: &AnyKey) -> bool {
        self.lanes.lock().contains_key(&key.topic.upstream)
    }

    pub fn has(&self, key: &AnyKey) -> bool {
        let lanes = self.lanes.lock();
        let lane = lanes.get(&key.topic.upstream);
        lane.is_some_and(|lane| lane.under_way.contains_key(key))
    }

    /// Joins the flight for `key`, or spawns `job` as a new one.
    pub fn join<T: Send + Sync + 'static, F: Future<Output = ()> + Send + 'static>(
        &self,
        key: &AnyKey,
        job: impl FnOnce(Reporter<T>) -> F,
    ) -> Result<Flight<T>, Failure> {
        let mut lanes = self.lanes.lock();
        let lane = lanes.entry(key.topic.upstream).or_default();
        if Arc::strong_count(&lane.seat) > self.limit {
            return Err(self.too_many());
        }
        let seat = Arc::clone(&lane.seat);
        if let Some(flight) = lane.under_way.get(key)
            && let Some(progress) = flight.progress.downcast_ref::<watch::Receiver<_>>()
        {
            tracing::debug!("joining a fetch that is under way");
            return Ok(Flight {
                started: flight.started,
                progress: progress.clone(),
                _seat: seat,
            });
        }
        if lane.under_way.len() >= self.limit {
            return Err(self.too_many());
        }
        let started = Instant::now();
        let (sender, progress) = watch::channel(Progress::Pending);
        let receiver: AnyReceiver = Arc::new(progress.clone());
        let flight = UnderWay {
            started,
            progress: Arc::clone(&receiver),
        };
        lane.under_way.insert(*key, flight);
        drop(lanes);

        let reporter = Reporter {
            flights: self.clone(),
            key: *key,
            receiver,
            progress: sender,
        };
        tokio::spawn(Hops::inherit(Box::pin(job(reporter))).in_current_span());
        Ok(Flight {
            started,
            progress,
            _seat: seat,
        })
    }

    /// Lets no one else join these flights.
    pub fn close_if(&self, doomed: impl Fn(&AnyKey) -> bool) {
        self.lanes.lock().retain(|_, lane| {
            lane.under_way.retain(|key, _| !doomed(key));
            !lane.under_way.is_empty()
        });
    }

    fn too_many(&self) -> Failure {
        Failure::busy(format!(
            "limits.waiting_requests ({}) are waiting for the same upstream or work",
            self.limit
        ))
    }
}

impl<T> Flight<T> {
    /// The next news, or [`Progress::Pending`] once `deadline` has passed.
    pub async fn next(&mut self, deadline: Option<Instant>) -> Progress<T> {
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
    pub async fn end(mut self) -> Result<Arc<T>, Failure> {
        loop {
            match self.next(None).await {
                Progress::Done(entry, _) => return Ok(entry),
                Progress::Failed(failure, _) => return Err(failure),
                Progress::Pending | Progress::Recovered(_) => {}
            }
        }
    }
}

impl<T> Reporter<T> {
    pub fn announce(&self, progress: Progress<T>) {
        self.progress.send_replace(progress);
    }

    /// Frees the key first, so that a client who has this result cannot join the same flight again.
    pub fn finish(self, end: Progress<T>) {
        let progress = self.progress.clone();
        drop(self);
        progress.send_replace(end);
    }
}

impl<T> Drop for Reporter<T> {
    fn drop(&mut self) {
        let mut lanes = self.flights.lanes.lock();
        let upstream = self.key.topic.upstream;
        // After a purge has closed this flight, another may have taken its key.
        if let Some(lane) = lanes.get_mut(&upstream)
            && let Some(flight) = lane.under_way.get(&self.key)
            && Arc::ptr_eq(&flight.progress, &self.receiver)
        {
            lane.under_way.remove(&self.key);
            if lane.under_way.is_empty() {
                lanes.remove(&upstream);
            }
        }
    }
}

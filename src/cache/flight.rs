//! One job per key, shared by all who need its result. It goes on if they all leave.

use std::{
    any::Any,
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use super::{Entry, Key, Weigh};
use crate::{
    reply::Outcome,
    upstream::{Failure, via},
    work::Aborted,
};

/// Every way in which a flight can stand or end.
pub enum Progress<V> {
    Pending,
    /// A store had an expired copy. The flight goes on to revalidate it.
    Recovered(Arc<Entry<V>>),
    Done(Arc<Entry<V>>, Outcome),
    Failed(Failure),
}

impl<V> Clone for Progress<V> {
    fn clone(&self) -> Self {
        match self {
            Self::Pending => Self::Pending,
            Self::Recovered(entry) => Self::Recovered(Arc::clone(entry)),
            Self::Done(entry, outcome) => Self::Done(Arc::clone(entry), *outcome),
            Self::Failed(failure) => Self::Failed(failure.clone()),
        }
    }
}

struct Board {
    started: Instant,
    /// A `watch::Receiver<Progress<V>>`.
    progress: Arc<dyn Any + Send + Sync>,
}

type Boards = HashMap<Key, Board, foldhash::fast::RandomState>;

#[derive(Clone)]
pub struct Flights {
    boards: Arc<Mutex<Boards>>,
    limit: usize,
    waiters: Arc<Semaphore>,
}

/// A waiter's end.
pub struct Flight<V> {
    pub started: Instant,
    progress: watch::Receiver<Progress<V>>,
    _place: OwnedSemaphorePermit,
}

/// The job's end. Dropping it frees the key, and fails the waiters unless it was finished.
pub struct Pilot<V> {
    flights: Flights,
    key: Key,
    board: Arc<dyn Any + Send + Sync>,
    progress: watch::Sender<Progress<V>>,
}

impl Flights {
    /// `limit` bounds both the flights and their waiters.
    pub fn new(limit: usize) -> Self {
        Self {
            boards: Arc::default(),
            limit,
            waiters: Arc::new(Semaphore::new(limit)),
        }
    }

    fn boards(&self) -> MutexGuard<'_, Boards> {
        self.boards.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn count(&self) -> usize {
        self.boards().len()
    }

    pub fn has(&self, key: &Key) -> bool {
        self.boards().contains_key(key)
    }

    /// Joins the flight for `key`, or spawns `job` as a new one.
    pub fn join<V: Weigh, F: Future<Output = ()> + Send + 'static>(
        &self,
        key: &Key,
        job: impl FnOnce(Pilot<V>) -> F,
    ) -> Result<Flight<V>, Failure> {
        let full = || {
            Failure::busy(format!(
                "limits.waiting_requests ({}) are waiting for upstreams",
                self.limit
            ))
        };
        let _place = Arc::clone(&self.waiters)
            .try_acquire_owned()
            .map_err(|_| full())?;
        let mut boards = self.boards();
        if let Some(board) = boards.get(key)
            && let Some(progress) = board
                .progress
                .downcast_ref::<watch::Receiver<Progress<V>>>()
        {
            return Ok(Flight {
                started: board.started,
                progress: progress.clone(),
                _place,
            });
        }
        if boards.len() >= self.limit {
            return Err(full());
        }
        let (started, (sender, progress)) = (Instant::now(), watch::channel(Progress::Pending));
        let board: Arc<dyn Any + Send + Sync> = Arc::new(progress.clone());
        boards.insert(
            *key,
            Board {
                started,
                progress: Arc::clone(&board),
            },
        );
        drop(boards);
        tokio::spawn(via::inherit(Box::pin(job(Pilot {
            flights: self.clone(),
            key: *key,
            board,
            progress: sender,
        }))));
        Ok(Flight {
            started,
            progress,
            _place,
        })
    }

    /// Lets no one else join these flights.
    pub fn close_if(&self, doomed: impl Fn(&Key) -> bool) {
        self.boards().retain(|key, _| !doomed(key));
    }
}

impl<V> Flight<V> {
    /// The next news, or [`Progress::Pending`] once `deadline` has passed.
    pub async fn next(&mut self, deadline: Option<Instant>) -> Progress<V> {
        let changed = match deadline {
            Some(deadline) if deadline <= Instant::now() => return Progress::Pending,
            Some(deadline) => {
                tokio::time::timeout_at(deadline.into(), self.progress.changed()).await
            }
            None => Ok(self.progress.changed().await),
        };
        match changed {
            Ok(Ok(())) => self.progress.borrow_and_update().clone(),
            Ok(Err(_)) => Progress::Failed(Aborted.into()),
            Err(_) => Progress::Pending,
        }
    }

    pub async fn end(mut self) -> Result<Arc<Entry<V>>, Failure> {
        loop {
            match self.next(None).await {
                Progress::Done(entry, _) => return Ok(entry),
                Progress::Failed(failure) => return Err(failure),
                Progress::Pending | Progress::Recovered(_) => {}
            }
        }
    }
}

impl<V> Pilot<V> {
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

impl<V> Drop for Pilot<V> {
    fn drop(&mut self) {
        let mut boards = self.flights.boards();
        if boards
            .get(&self.key)
            .is_some_and(|board| Arc::ptr_eq(&board.progress, &self.board))
        {
            boards.remove(&self.key);
        }
    }
}

//! The places for connections. When all are taken, an idle connection gives up its own.

use std::{
    cmp::Reverse,
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::traffic::Traffic;

/// Searching all connections is too much work for each one that is refused.
const SEARCH_PAUSE_PER_CONNECTION: Duration = Duration::from_micros(10);

/// The connections that are open, within one limit.
pub struct Places {
    limit: usize,
    free: Arc<Semaphore>,
    /// For those that have given up their place, until they have closed.
    leaving: Arc<Semaphore>,
    state: Mutex<State>,
}

struct State {
    open: HashMap<u64, Occupant>,
    last_number: u64,
    next_search: Instant,
}

struct Occupant {
    permit: OwnedSemaphorePermit,
    traffic: Arc<Traffic>,
    stop: CancellationToken,
}

/// One connection's place, until it is dropped.
pub struct Place(Arc<Places>, u64);

impl Places {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            free: Arc::new(Semaphore::new(limit)),
            leaving: Arc::new(Semaphore::new((limit / 4).max(16))),
            state: Mutex::new(State {
                open: HashMap::new(),
                last_number: 0,
                next_search: Instant::now(),
            }),
        })
    }

    pub fn taken(&self) -> usize {
        self.limit - self.free.available_permits()
    }

    /// Whether a new connection would be turned away.
    pub fn are_all_in_use(&self) -> bool {
        let is_busy = |each: &Occupant| each.traffic.idle_for().is_none();
        self.free.available_permits() == 0 && self.state.lock().open.values().all(is_busy)
    }

    /// A place for a connection with this `traffic`, which closes when `stop` is cancelled.
    pub(super) fn take(
        self: &Arc<Self>,
        traffic: &Arc<Traffic>,
        stop: &CancellationToken,
    ) -> Option<Place> {
        let mut state = self.state.lock();
        if self.free.available_permits() == 0 && Instant::now() >= state.next_search {
            self.dismiss_idle(&mut state);
        }
        let occupant = Occupant {
            permit: Arc::clone(&self.free).try_acquire_owned().ok()?,
            traffic: Arc::clone(traffic),
            stop: stop.clone(),
        };
        state.last_number += 1;
        let number = state.last_number;
        state.open.insert(number, occupant);
        Some(Place(Arc::clone(self), number))
    }

    /// Frees a sixteenth of the places, beginning with the connection that has been idle longest.
    fn dismiss_idle(&self, state: &mut State) {
        let staying = state
            .open
            .values_mut()
            .filter(|each| !each.stop.is_cancelled());
        let mut idle: Vec<_> = staying
            .filter_map(|each| Some((each.traffic.idle_for()?, each)))
            .collect();
        idle.sort_unstable_by_key(|(time, _)| Reverse(*time));
        for (_, occupant) in idle.into_iter().take(self.limit.div_ceil(16)) {
            if let Ok(permit) = Arc::clone(&self.leaving).try_acquire_owned() {
                occupant.permit = permit;
                occupant.stop.cancel();
            }
        }
        if self.free.available_permits() == 0 {
            let count = u32::try_from(self.limit).unwrap_or(u32::MAX);
            state.next_search = Instant::now() + SEARCH_PAUSE_PER_CONNECTION * count;
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.state.lock().open.remove(&self.1);
    }
}

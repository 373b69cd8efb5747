//! Trying a failing server in the background, so that the status stays true while no client asks.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use http::Method;
use parking_lot::Mutex;

use super::{Bulk, Mirror, Purpose, Request, health::Health, mirror::MirrorState};
use crate::backoff::Backoff;

const LONGEST_PAUSE: Duration = Duration::from_mins(1);

/// A feed is tried again by its mount, and more often than this.
const PAUSE_FOR_BULK: Duration = Duration::from_mins(5);

/// The last request of each purpose that one server has failed.
#[derive(Default)]
pub struct Trials(Mutex<State>);

#[derive(Default)]
struct State {
    /// Its mirrors in all mounts, of which those from before a reload are gone.
    mirrors: Vec<Weak<MirrorState>>,
    failed: BTreeMap<Purpose, Trial>,
    /// A lookup that has worked. It takes turns with the failed one, which may be a single broken entity.
    good: Option<Request>,
}

struct Trial {
    request: Request,
    pause: Duration,
    is_turn_of_good: bool,
    /// None while it is under way.
    paused_since: Option<Instant>,
}

impl Trials {
    pub(super) fn add_mirror(&self, server: &Arc<MirrorState>) {
        let mirrors = &mut self.0.lock().mirrors;
        mirrors.retain(|known| known.strong_count() > 0);
        mirrors.push(Arc::downgrade(server));
    }

    pub fn has_any(&self) -> bool {
        !self.0.lock().failed.is_empty()
    }

    pub fn note_success(&self, request: &Request) {
        if request.purpose == Purpose::Lookup
            && request.bulk == Bulk::Document
            && request.method == Method::GET
            && !request.is_custom
        {
            self.0
                .lock()
                .good
                .get_or_insert_with(|| repetition(request));
        }
    }

    /// Only a GET can be repeated, and never with a client's credentials.
    pub fn note_failure(&self, request: &Request, retry_interval: Duration) {
        if request.method != Method::GET || request.is_trial {
            return;
        }
        let trial = Trial {
            request: repetition(request),
            is_turn_of_good: true,
            pause: if request.bulk == Bulk::Aggregate {
                PAUSE_FOR_BULK
            } else {
                retry_interval
            },
            paused_since: Some(Instant::now()),
        };
        self.0.lock().failed.insert(request.purpose, trial);
    }
}

fn repetition(request: &Request) -> Request {
    Request {
        is_trial: true,
        on_behalf_of: None,
        ..request.clone()
    }
}

/// Starts those of the server's trials that are due.
pub fn start(health: &Arc<Health>) {
    let state = &mut *health.trials.0.lock();
    state.failed.retain(|purpose, _| health.is_ailing(*purpose));
    for (purpose, trial) in &mut state.failed {
        if health.is_judged_by(*purpose)
            && let Some(server) = state.mirrors.iter().rev().find_map(Weak::upgrade)
            && trial
                .paused_since
                .take_if(|since| since.elapsed() >= trial.pause)
                .is_some()
        {
            let good = state
                .good
                .as_ref()
                .filter(|own| trial.is_turn_of_good && own.purpose == *purpose);
            trial.is_turn_of_good = !trial.is_turn_of_good;
            tokio::spawn(run(Mirror(server), good.unwrap_or(&trial.request).clone()));
        }
    }
}

async fn run(mirror: Mirror, request: Request) {
    // The server's health notes the result.
    let _ = mirror.send(&request).await;
    if let Some(trial) = mirror
        .health
        .trials
        .0
        .lock()
        .failed
        .get_mut(&request.purpose)
    {
        let backoff = Backoff {
            first: trial.pause,
            longest: trial.pause.max(LONGEST_PAUSE),
        };
        trial.pause = backoff.after(Some(trial.pause));
        trial.paused_since = Some(Instant::now());
    }
}

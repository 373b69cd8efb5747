//! A mount's request counters. Each thread has its own, so that hits share no cache line.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use http::StatusCode;
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use crate::reply::Outcome;

/// The upper bounds of the latency buckets, in microseconds. A last bucket has no bound.
pub const LATENCY_BOUNDS: [u64; 11] = [
    100, 500, 1_000, 5_000, 10_000, 50_000, 100_000, 500_000, 1_000_000, 5_000_000, 30_000_000,
];

/// The statuses that are counted apart.
const STATUSES: [&str; 14] = [
    "200", "304", "404", "400", "401", "403", "405", "406", "422", "429", "502", "503", "504",
    "other",
];

/// The counters of all threads for one mount.
#[derive(Default)]
pub struct Tally {
    counters: ThreadLocal<Counters>,
    last_failure: Mutex<Option<String>>,
}

#[derive(Default)]
#[repr(align(128))]
struct Counters {
    requests: [[AtomicU64; STATUSES.len()]; Outcome::ALL.len()],
    latencies: [AtomicU64; LATENCY_BOUNDS.len() + 1],
    micros: AtomicU64,
}

/// A mount's counts since the start, summed over the threads.
#[derive(Debug)]
pub struct Totals {
    /// Only those with a count above zero.
    pub requests: Vec<RequestCount>,
    pub latencies: [u64; LATENCY_BOUNDS.len() + 1],
    pub seconds: f64,
    /// Why the latest request that failed did so.
    pub last_failure: Option<String>,
}

/// How many requests had one outcome and one status.
#[derive(Debug)]
pub struct RequestCount {
    pub outcome: Outcome,
    pub status: &'static str,
    pub count: u64,
}

impl Tally {
    pub fn count(&self, outcome: Outcome, status: StatusCode, took: Duration) {
        let counters = self.counters.get_or_default();
        let micros = u64::try_from(took.as_micros()).unwrap_or(u64::MAX);
        let column = STATUSES.iter().position(|known| *known == status.as_str());
        let column = column.unwrap_or(STATUSES.len() - 1);
        let bucket = LATENCY_BOUNDS.partition_point(|bound| *bound < micros);
        add(counters.requests(outcome, column), 1);
        add(counters.latencies.get(bucket), 1);
        add(Some(&counters.micros), micros);
    }

    pub fn note_failure(&self, reason: &str) {
        *self.last_failure.lock() = Some(reason.into());
    }

    pub fn totals(&self) -> Totals {
        let mut requests = Vec::new();
        for outcome in Outcome::ALL {
            for (column, status) in STATUSES.into_iter().enumerate() {
                let count = self.sum(|counters| counters.requests(outcome, column));
                if count > 0 {
                    requests.push(RequestCount {
                        outcome,
                        status,
                        count,
                    });
                }
            }
        }
        let latencies =
            std::array::from_fn(|bucket| self.sum(|counters| counters.latencies.get(bucket)));
        let micros = self.sum(|counters| Some(&counters.micros));
        Totals {
            requests,
            latencies,
            seconds: Duration::from_micros(micros).as_secs_f64(),
            last_failure: self.last_failure.lock().clone(),
        }
    }

    fn sum(&self, pick: impl Fn(&Counters) -> Option<&AtomicU64>) -> u64 {
        let counters = self.counters.iter().filter_map(pick);
        counters.map(|counter| counter.load(Relaxed)).sum()
    }
}

impl Counters {
    fn requests(&self, outcome: Outcome, column: usize) -> Option<&AtomicU64> {
        self.requests.get(outcome as usize)?.get(column)
    }
}

/// Only its own thread writes a counter, so this needs no locked instruction.
fn add(counter: Option<&AtomicU64>, amount: u64) {
    if let Some(counter) = counter {
        counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
    }
}

impl RequestCount {
    /// Whether the fault was ours or an upstream's. A node's refusal of a bad request is neither.
    pub fn is_failure(&self) -> bool {
        matches!(self.status, "502" | "503" | "504")
    }
}

impl Totals {
    /// The requests that had one of these `outcomes`.
    pub fn with(&self, outcomes: &[Outcome]) -> u64 {
        let rows = self.requests.iter();
        rows.filter(|row| outcomes.contains(&row.outcome))
            .map(|row| row.count)
            .sum()
    }
}

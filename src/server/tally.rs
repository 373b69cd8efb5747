//! A mount's request counters. Each thread has its own, so that hits share no cache line.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use http::StatusCode;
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

#[derive(Default)]
pub struct Tally(ThreadLocal<Counters>);

#[derive(Default)]
#[repr(align(128))]
struct Counters {
    requests: [[AtomicU64; STATUSES.len()]; Outcome::ALL.len()],
    latencies: [AtomicU64; LATENCY_BOUNDS.len() + 1],
    micros: AtomicU64,
}

#[derive(Debug)]
pub struct Totals {
    /// Those with a count above zero.
    pub requests: Vec<(Outcome, &'static str, u64)>,
    pub latencies: [u64; LATENCY_BOUNDS.len() + 1],
    pub seconds: f64,
}

impl Tally {
    pub fn count(&self, outcome: Outcome, status: StatusCode, took: Duration) {
        // Only this thread writes, so it needs no locked instruction.
        let add = |counter: Option<&AtomicU64>, amount: u64| {
            counter.inspect(|counter| {
                counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed)
            });
        };
        let (counters, micros) = (
            self.0.get_or_default(),
            u64::try_from(took.as_micros()).unwrap_or(u64::MAX),
        );
        let column = STATUSES
            .iter()
            .position(|known| *known == status.as_str())
            .unwrap_or(STATUSES.len() - 1);
        add(
            counters
                .requests
                .get(outcome as usize)
                .and_then(|row| row.get(column)),
            1,
        );
        add(
            counters
                .latencies
                .get(LATENCY_BOUNDS.partition_point(|bound| *bound < micros)),
            1,
        );
        add(Some(&counters.micros), micros);
    }

    pub fn totals(&self) -> Totals {
        let sum = |pick: &dyn Fn(&Counters) -> Option<&AtomicU64>| {
            self.0
                .iter()
                .filter_map(pick)
                .map(|counter| counter.load(Relaxed))
                .sum::<u64>()
        };
        let cells = Outcome::ALL.into_iter().flat_map(|outcome| {
            STATUSES
                .into_iter()
                .enumerate()
                .map(move |status| (outcome, status))
        });
        let count = |(outcome, (column, status)): (Outcome, (usize, &'static str))| {
            (
                outcome,
                status,
                sum(&|counters| counters.requests.get(outcome as usize)?.get(column)),
            )
        };
        Totals {
            requests: cells.map(count).filter(|(.., count)| *count > 0).collect(),
            latencies: std::array::from_fn(|bucket| {
                sum(&|counters| counters.latencies.get(bucket))
            }),
            seconds: Duration::from_micros(sum(&|counters| Some(&counters.micros))).as_secs_f64(),
        }
    }
}

//! What a mount's clients have got in the last hour, minute by minute.
//!
//! It is made from the differences between readings of the mount's counters, so it costs a request
//! nothing.

use std::{collections::VecDeque, iter::Sum, ops::Add};

use crate::{
    clock::Uptime,
    reply::Outcome,
    server::{RequestCount, Totals},
};

/// How many minutes are kept.
pub const MINUTES: usize = 60;

/// Requests by what their clients got. Those that were refused as bad or unauthorised are left out.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Served {
    pub cached: u64,
    pub fetched: u64,
    pub stale: u64,
    pub failed: u64,
}

/// The last [`MINUTES`] of one mount.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// The current minute comes first.
    minutes: VecDeque<Served>,
    /// The number of the current minute, counted from the start.
    current: u64,
    last_reading: Served,
}

impl History {
    /// The requests since the last reading count toward the minute of that reading.
    pub fn read(&mut self, totals: &Totals, now: Uptime) {
        let reading: Served = totals.requests.iter().map(Served::of).sum();
        let minute = self.minutes.pop_front().unwrap_or_default();
        let news = reading.since(self.last_reading);
        self.minutes.push_front(minute + news);
        self.last_reading = reading;

        let number = now.since(Uptime::START).as_secs() / 60;
        for _ in (self.current..number).take(MINUTES) {
            self.minutes.push_front(Served::default());
        }
        self.minutes.truncate(MINUTES);
        self.current = number;
    }

    /// From the current minute backwards.
    pub fn minutes(&self) -> impl Iterator<Item = Served> {
        self.minutes.iter().copied()
    }
}

impl Served {
    pub fn total(self) -> u64 {
        self.cached + self.fetched + self.stale + self.failed
    }

    fn of(row: &RequestCount) -> Self {
        let mut served = Self::default();
        match row.outcome {
            _ if row.is_failure() => served.failed = row.count,
            Outcome::Local => {}
            Outcome::Hit | Outcome::Stored => served.cached = row.count,
            Outcome::Stale => served.stale = row.count,
            _ => served.fetched = row.count,
        }
        served
    }

    fn since(self, earlier: Self) -> Self {
        Self {
            cached: self.cached.saturating_sub(earlier.cached),
            fetched: self.fetched.saturating_sub(earlier.fetched),
            stale: self.stale.saturating_sub(earlier.stale),
            failed: self.failed.saturating_sub(earlier.failed),
        }
    }
}

impl Add for Served {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            cached: self.cached + other.cached,
            fetched: self.fetched + other.fetched,
            stale: self.stale + other.stale,
            failed: self.failed + other.failed,
        }
    }
}

impl Sum for Served {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), Add::add)
    }
}

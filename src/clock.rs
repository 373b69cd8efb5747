//! The one source of wall-clock time. Tests move it instead of sleeping.

use std::{
    fmt,
    ops::{Add, Sub},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};

/// The system's time plus an offset.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    /// Microseconds, added with wrap-around so that the clock can stand in the past.
    offset: u64,
    /// Microseconds that tests have skipped.
    skipped: Arc<AtomicU64>,
}

impl Clock {
    /// A clock that shows `time` now and runs on from there.
    pub fn starting_at(time: SystemTime) -> Self {
        let offset = Timestamp::from(time)
            .0
            .wrapping_sub(Timestamp::from(SystemTime::now()).0);
        Self {
            offset,
            ..Self::default()
        }
    }

    /// Moves this clock and its clones forward. Network time-outs do not follow it.
    pub fn advance(&self, by: Duration) {
        self.skipped.fetch_add(micros(by), Relaxed);
    }

    /// The time since `start`, which does not follow a step of the system's clock.
    pub(crate) fn elapsed(&self, start: Instant) -> Duration {
        start.elapsed() + Duration::from_micros(self.skipped.load(Relaxed))
    }

    pub(crate) fn now(&self) -> Timestamp {
        Timestamp(
            Timestamp::from(SystemTime::now())
                .0
                .wrapping_add(self.offset)
                .wrapping_add(self.skipped.load(Relaxed)),
        )
    }
}

/// Microseconds since 1970. Its arithmetic saturates, as the operands come from outside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Timestamp(u64);

impl Timestamp {
    pub const EPOCH: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    pub fn from_seconds(seconds: u64) -> Self {
        Self::EPOCH + Duration::from_secs(seconds)
    }

    pub fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    pub fn seconds(self) -> u64 {
        self.0 / 1_000_000
    }

    pub fn micros(self) -> u64 {
        self.0
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    pub fn from_http_date(text: &str) -> Option<Self> {
        httpdate::parse_http_date(text.trim()).ok().map(Self::from)
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).map_or(0, micros))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(micros(duration)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration)))
    }
}

/// RFC 3339 in UTC, in whole seconds.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = i64::try_from(self.seconds()).unwrap_or(i64::MAX);
        write!(
            f,
            "{:.0}",
            jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX)
        )
    }
}

fn micros(duration: Duration) -> u64 {
    u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)
}

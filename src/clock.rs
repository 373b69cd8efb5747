//! The one source of time. Tests move it instead of sleeping.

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

/// The wall clock, with a steady and a logical clock beside it. Clones show the same time.
#[derive(Clone, Debug)]
pub struct Clock(Arc<Hands>);

/// All values are microseconds.
#[derive(Debug)]
struct Hands {
    started: Instant,
    /// Added to the system's time with wrap-around, so that the clock can stand in the past.
    offset: AtomicU64,
    /// The time that tests have skipped.
    skipped: AtomicU64,
    /// How far logical time is ahead of the uptime. It only grows.
    lead: AtomicU64,
}

/// The system's time.
impl Default for Clock {
    fn default() -> Self {
        Self(Arc::new(Hands {
            started: Instant::now(),
            offset: AtomicU64::new(0),
            skipped: AtomicU64::new(0),
            lead: AtomicU64::new(0),
        }))
    }
}

impl Clock {
    /// A clock that shows `time` now and runs on from there.
    pub fn starting_at(time: SystemTime) -> Self {
        let clock = Self::default();
        let offset = Timestamp::from(time).0.wrapping_sub(clock.now().0);
        clock.0.offset.store(offset, Relaxed);
        clock
    }

    /// Lets time pass for this clock and its clones. Network time-outs do not follow it.
    pub fn advance(&self, by: Duration) {
        self.0.skipped.fetch_add(micros(by), Relaxed);
        self.0.offset.fetch_add(micros(by), Relaxed);
    }

    /// Sets the wall clock back, as a time daemon might, while no time passes.
    pub fn step_back(&self, by: Duration) {
        self.0.offset.fetch_sub(micros(by), Relaxed);
    }

    /// The wall clock, for dates in documents and for ages that outlast the process.
    pub(crate) fn now(&self) -> Timestamp {
        let system = Timestamp::from(SystemTime::now());
        Timestamp(system.0.wrapping_add(self.0.offset.load(Relaxed)))
    }

    /// The steady clock, for pauses and rates. A step of the wall clock does not move it.
    pub(crate) fn uptime(&self) -> Uptime {
        let skipped = Duration::from_micros(self.0.skipped.load(Relaxed));
        Uptime(self.0.started.elapsed() + skipped)
    }

    /// The logical clock, which orders fetches and purges.
    pub(crate) fn logical(&self) -> LogicalTime {
        // Read in this order, a delay in between cannot put the clock ahead.
        let wall = self.now().0;
        let uptime = micros(self.uptime().0);
        let lead = wall.saturating_sub(uptime);
        let lead = self.0.lead.fetch_max(lead, Relaxed).max(lead);
        LogicalTime(uptime.saturating_add(lead))
    }

    /// Moves the logical clock past a time from a store or from another replica.
    pub(crate) fn observe(&self, seen: LogicalTime) {
        if seen.0 < (self.now() + IMPLAUSIBLE_LEAD).0 {
            let lead = (seen.0 + 1).saturating_sub(micros(self.uptime().0));
            self.0.lead.fetch_max(lead, Relaxed);
        }
    }
}

/// A logical time that is further ahead of the wall clock is damaged.
const IMPLAUSIBLE_LEAD: Duration = Duration::from_hours(100 * 365 * 24);

/// A moment on the logical clock, in microseconds.
///
/// That clock is the wall clock, except that it never goes back: not when the wall clock is set
/// back, and not behind any time that it has seen in a store. So its times tell what came first,
/// across restarts and replicas.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct LogicalTime(u64);

impl LogicalTime {
    /// Before anything.
    pub const ZERO: Self = Self(0);

    pub fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    pub fn micros(self) -> u64 {
        self.0
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Sub<Duration> for LogicalTime {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration)))
    }
}

/// A moment on the steady clock. It means nothing outside this process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Uptime(Duration);

impl Uptime {
    /// When the clock was made.
    pub const START: Self = Self(Duration::ZERO);

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Duration> for Uptime {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration))
    }
}

/// Microseconds since 1970. Its arithmetic saturates, as the operands come from outside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Timestamp(u64);

/// How far a clock may be set back, or lag behind another replica's, before ages mean nothing.
const CLOCK_SLACK: Duration = Duration::from_secs(60);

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

    /// If this is a moment that has passed, the clock has been set back since.
    pub fn is_far_ahead_of(self, now: Self) -> bool {
        now + CLOCK_SLACK < self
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

//! Whether a server is worth asking, judged by how it has answered.

use std::{
    collections::{BTreeMap, VecDeque},
    mem::discriminant,
    sync::Arc,
    time::Duration,
};

use http::StatusCode;
use parking_lot::Mutex;
use serde::Serialize;
use url::Url;

use super::{Cause, Failure, Purpose, Request, trials::Trials};
use crate::{
    clock::{Clock, Uptime},
    config::UpstreamSettings,
    digest::Digest,
};

/// Rejected documents are logged at most this often per server.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// Of the servers that one server redirects to, this many are remembered.
const MOST_TARGETS: usize = 16;

/// A failure that is not met again counts only this long. A server may, say, never redirect to the
/// same target again.
const FAILURE_MEMORY: Duration = Duration::from_mins(5);

/// How one server has answered so far. It is shared by all mounts that use the server.
///
/// Each [`Purpose`] has a track of its own, so that a server which limits or fails searches is still
/// asked for lookups. What stops lookups stops everything.
pub struct Health {
    pub name: String,
    learned: bool,
    clock: Clock,
    pub(super) trials: Trials,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    tracks: BTreeMap<Purpose, Track>,
    /// That of the request which ended last.
    last_purpose: Purpose,
    last_error: Option<(Failure, Uptime)>,
    /// Whether nothing has gone well since then.
    is_error_latest: bool,
    /// Until then, rejected documents of the same kind are not logged.
    quiet_until: Uptime,
    /// The servers that it has redirected to, the latest first.
    targets: VecDeque<Arc<Health>>,
    requests: u64,
    failures: u64,
    rejected: u64,
    busy: Duration,
    latency: Option<Duration>,
}

/// How the requests with one purpose have fared.
#[derive(Default)]
struct Track {
    /// The failures in a row.
    streak: Vec<Strike>,
    /// When its requests began to fail.
    since: Option<Uptime>,
    has_failed_trial: bool,
    /// Set while the server is down.
    outage: Option<Outage>,
    paused_until: Uptime,
}

struct Outage {
    /// The failure that reached `failure_threshold`, or a later one.
    failure: Failure,
    /// When one request may try the server again.
    next_turn: Uptime,
}

/// A failure that counts toward `failure_threshold`.
#[derive(PartialEq)]
enum Strike {
    /// No answer came.
    Unreachable,
    /// A 5xx for the URL with this digest. It counts once, however often it recurs.
    ServerError(Digest),
}

/// How one request to a server ended.
pub struct Attempt<'a> {
    pub purpose: Purpose,
    /// None if a client shaped the request. A 5xx then counts neither for nor against the server.
    pub url: Option<&'a Url>,
    /// A trial that fails does not take the server down: clients may get what it could not.
    pub is_trial: bool,
    pub failure: Option<&'a Failure>,
    pub took: Duration,
}

/// A server's health in one word, for the status page and the metrics.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    /// Not asked yet.
    Unknown,
    Up,
    /// Its last request failed, but too few have for it to be skipped.
    Failing,
    Down,
    /// It asked for a pause with `Retry-After`.
    Paused,
}

impl Condition {
    pub const ALL: [Self; 5] = [
        Self::Unknown,
        Self::Up,
        Self::Failing,
        Self::Down,
        Self::Paused,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Up => "up",
            Self::Failing => "failing",
            Self::Down => "down",
            Self::Paused => "paused",
        }
    }
}

/// What the operator is told about one server.
#[derive(Debug, Serialize)]
pub struct HealthReport {
    pub name: String,
    /// Whether a document or a redirect named it, and not the operator.
    pub learned: bool,
    pub condition: Condition,
    pub requests: u64,
    pub failures: u64,
    pub rejected_documents: u64,
    pub total_seconds: f64,
    /// A moving average over its answers.
    pub latency_seconds: Option<f64>,
    pub last_error: Option<String>,
    pub last_error_age_seconds: Option<u64>,
    /// For how long its requests have been failing.
    #[serde(skip)]
    pub failing_for: Option<Duration>,
    /// Whether it is tried in the background, so that its condition stays true while no client asks.
    #[serde(skip)]
    pub is_tried: bool,
    #[serde(skip)]
    pub has_failed_trial: bool,
    /// What to do about its last error, unless it has answered well since.
    #[serde(skip)]
    pub remedy: Option<&'static str>,
}

impl HealthReport {
    /// Whether it is down or paused, or its last request failed. If that cannot be tried again, it is
    /// forgotten after a while.
    pub fn is_in_trouble(&self) -> bool {
        let is_recent = |age| age < FAILURE_MEMORY.as_secs();
        match self.condition {
            Condition::Unknown | Condition::Up => false,
            Condition::Failing => {
                self.is_tried || self.last_error_age_seconds.is_some_and(is_recent)
            }
            Condition::Down | Condition::Paused => true,
        }
    }
}

impl Health {
    pub fn new(name: &str, learned: bool, clock: &Clock) -> Self {
        Self {
            name: name.into(),
            learned,
            clock: clock.clone(),
            trials: Trials::default(),
            state: Mutex::default(),
        }
    }

    /// Fails if the server is to be left alone for now.
    pub fn check(&self, purpose: Purpose) -> Result<(), Failure> {
        self.state.lock().check(purpose, self.clock.uptime())
    }

    /// Like [`Self::check`], but takes the one turn that clients get at a server that is down. A trial in the
    /// background leaves that turn to them.
    pub fn admit(&self, request: &Request, settings: &UpstreamSettings) -> Result<(), Failure> {
        let (purpose, now) = (request.purpose, self.clock.uptime());
        let mut state = self.state.lock();
        if request.is_trial {
            return state
                .deciding(purpose)
                .try_for_each(|track| track.check_pause(now));
        }
        state.check(purpose, now)?;
        if let Some(outage) = &mut state.track(purpose).outage {
            outage.next_turn = now + settings.retry_interval;
        }
        Ok(())
    }

    /// Obeys a `Retry-After`.
    pub fn pause(&self, purpose: Purpose, wait: Duration) {
        let now = self.clock.uptime();
        let mut state = self.state.lock();
        let track = state.track(purpose);
        if track.paused_until <= now && !wait.is_zero() {
            tracing::warn!(
                upstream = self.name,
                requests = purpose.label(),
                seconds = wait.as_secs(),
                "upstream asked for a pause"
            );
        }
        track.paused_until = track.paused_until.max(now + wait);
    }

    pub fn record(&self, attempt: &Attempt<'_>, settings: &UpstreamSettings) {
        let now = self.clock.uptime();
        let mut state = self.state.lock();
        state.requests += 1;
        state.busy += attempt.took;
        if !attempt.is_trial {
            state.last_purpose = attempt.purpose;
        }
        state.is_error_latest = attempt.failure.is_some();
        let Some(failure) = attempt.failure else {
            return self.note_answer(&mut state, attempt);
        };
        state.failures += 1;
        state.last_error = Some((failure.clone(), now));
        let strike = match &failure.cause {
            Cause::Dns | Cause::Tls | Cause::Connection | Cause::Timeout => {
                Some(Strike::Unreachable)
            }
            Cause::Status(answer) if answer.status().is_server_error() => {
                let Some(url) = attempt.url else { return };
                Some(Strike::ServerError(Digest::of(url.as_str().as_bytes())))
            }
            _ if is_turned_away(failure) && attempt.url.is_some() => None,
            Cause::Withheld(_) => return,
            _ => return self.note_answer(&mut state, attempt),
        };
        let track = state.track(attempt.purpose);
        track.since.get_or_insert(now);
        track.has_failed_trial |= attempt.is_trial;
        let strike = strike.filter(|_| !attempt.is_trial);
        if strike.is_some_and(|strike| track.strike(strike, failure, now, settings)) {
            tracing::warn!(
                upstream = self.name,
                requests = attempt.purpose.label(),
                error = failure.to_string(),
                "upstream is down"
            );
        }
    }

    /// Any answer shows that the server is there, so it ends an outage of lookups too.
    fn note_answer(&self, state: &mut State, attempt: &Attempt<'_>) {
        let average = state.latency.unwrap_or(attempt.took);
        state.latency = Some((average * 7 + attempt.took) / 8);
        let mut was_down = false;
        for purpose in [attempt.purpose, Purpose::Lookup] {
            let track = state.track(purpose);
            track.streak.clear();
            track.since = None;
            track.has_failed_trial = false;
            was_down |= track.outage.take().is_some();
        }
        if was_down {
            tracing::info!(upstream = self.name, "upstream is back");
        }
    }

    /// Notes a document that failed its check. That says nothing against the server's other answers.
    pub fn reject(&self, failure: &Failure) {
        let now = self.clock.uptime();
        let mut state = self.state.lock();
        state.rejected += 1;
        state.is_error_latest = true;
        let last_cause = state.last_error.as_ref().map(|(last, _)| &last.cause);
        let is_same_kind = last_cause.map(discriminant) == Some(discriminant(&failure.cause));
        if now >= state.quiet_until || !is_same_kind {
            state.quiet_until = now + LOG_INTERVAL;
            tracing::warn!(
                upstream = self.name,
                error = failure.to_string(),
                "document rejected"
            );
        }
        state.last_error = Some((failure.clone(), now));
    }

    pub fn target_named(&self, name: &str) -> Option<Arc<Self>> {
        let state = self.state.lock();
        state
            .targets
            .iter()
            .find(|target| target.name == name)
            .cloned()
    }

    /// Keeps the health of a server that this one redirects to. A target has no targets of its own.
    pub fn note_target(&self, target: &Arc<Self>) {
        let targets = &mut self.state.lock().targets;
        targets.retain(|known| !Arc::ptr_eq(known, target));
        targets.push_front(Arc::clone(target));
        targets.truncate(MOST_TARGETS);
    }

    /// Whether it is failing, down or paused for `purpose`, or has lately redirected to a server that is.
    pub fn is_ailing(&self, purpose: Purpose) -> bool {
        let now = self.clock.uptime();
        let state = self.state.lock();
        state.trouble(purpose, now).is_some()
            || state
                .targets
                .iter()
                .any(|target| target.has_failed_lately(purpose, now))
    }

    /// Whether requests with this `purpose` decide the condition in its report.
    pub fn is_judged_by(&self, purpose: Purpose) -> bool {
        purpose == Purpose::Lookup || purpose == self.state.lock().last_purpose
    }

    fn has_failed_lately(&self, purpose: Purpose, now: Uptime) -> bool {
        let state = self.state.lock();
        let last_error = state.last_error.as_ref();
        state.trouble(purpose, now).is_some()
            && last_error.is_some_and(|(_, at)| now.since(*at) < FAILURE_MEMORY)
    }

    pub fn report(&self) -> HealthReport {
        let is_tried = self.trials.has_any();
        let now = self.clock.uptime();
        let state = self.state.lock();
        let condition = match state.trouble(state.last_purpose, now) {
            Some(trouble) => trouble,
            None if state.requests == 0 => Condition::Unknown,
            None => Condition::Up,
        };
        let last_error = state.last_error.as_ref();
        let tracks = || state.deciding(state.last_purpose);
        HealthReport {
            failing_for: tracks()
                .filter_map(|track| track.since)
                .min()
                .map(|since| now.since(since)),
            is_tried,
            has_failed_trial: tracks().any(|track| track.has_failed_trial),
            remedy: last_error
                .filter(|_| state.is_error_latest)
                .map(|(failure, _)| failure.remedy()),
            name: self.name.clone(),
            learned: self.learned,
            condition,
            requests: state.requests,
            failures: state.failures,
            rejected_documents: state.rejected,
            total_seconds: state.busy.as_secs_f64(),
            latency_seconds: state.latency.map(|latency| latency.as_secs_f64()),
            last_error: last_error.map(|(failure, _)| failure.to_string()),
            last_error_age_seconds: last_error.map(|(_, at)| now.since(*at).as_secs()),
        }
    }
}

/// A firewall, a rate limit or a maintenance page is trouble, but no strike: the server may say the
/// same for one missing file, and give all others.
fn is_turned_away(failure: &Failure) -> bool {
    (failure.is_forbidden() && !failure.is_denial())
        || failure.has_status(StatusCode::TOO_MANY_REQUESTS)
        || failure.is_unrelated()
}

impl State {
    fn track(&mut self, purpose: Purpose) -> &mut Track {
        self.tracks.entry(purpose).or_default()
    }

    /// The tracks that decide about a request for `purpose`: that of lookups, and its own.
    fn deciding(&self, purpose: Purpose) -> impl Iterator<Item = &Track> {
        [Purpose::Lookup, purpose]
            .into_iter()
            .filter_map(|purpose| self.tracks.get(&purpose))
    }

    fn check(&self, purpose: Purpose, now: Uptime) -> Result<(), Failure> {
        self.deciding(purpose)
            .try_for_each(|track| track.check(now))
    }

    fn trouble(&self, purpose: Purpose, now: Uptime) -> Option<Condition> {
        self.deciding(purpose).find_map(|track| track.trouble(now))
    }
}

impl Track {
    fn trouble(&self, now: Uptime) -> Option<Condition> {
        if self.paused_until > now {
            Some(Condition::Paused)
        } else if self.outage.is_some() {
            Some(Condition::Down)
        } else if self.since.is_some() {
            Some(Condition::Failing)
        } else {
            None
        }
    }

    fn check_pause(&self, now: Uptime) -> Result<(), Failure> {
        if self.paused_until > now {
            return Err(Failure::new(
                Cause::Withheld(self.paused_until.since(now)),
                "it asked for a pause with Retry-After",
            ));
        }
        Ok(())
    }

    fn check(&self, now: Uptime) -> Result<(), Failure> {
        self.check_pause(now)?;
        match &self.outage {
            Some(outage) if outage.next_turn > now => Err(Failure::new(
                Cause::Withheld(outage.next_turn.since(now)),
                format!("it is down ({})", outage.failure),
            )),
            _ => Ok(()),
        }
    }

    /// Counts a failure, and tells whether it is the one that takes the server down.
    fn strike(
        &mut self,
        strike: Strike,
        failure: &Failure,
        now: Uptime,
        settings: &UpstreamSettings,
    ) -> bool {
        if let Some(outage) = &mut self.outage {
            outage.failure = failure.clone();
            return false;
        }
        if strike == Strike::Unreachable || !self.streak.contains(&strike) {
            self.streak.push(strike);
        }
        if self.streak.len() >= settings.failure_threshold {
            self.outage = Some(Outage {
                failure: failure.clone(),
                next_turn: now + settings.retry_interval,
            });
        }
        self.outage.is_some()
    }
}

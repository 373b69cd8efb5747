//! Whether a server is worth asking, judged by how it has answered.

use std::{mem::discriminant, time::Duration};

use parking_lot::Mutex;
use serde::Serialize;
use url::Url;

use super::{Cause, Failure};
use crate::{clock::Timestamp, config::UpstreamSettings, digest::Digest};

/// Rejected documents are logged at most this often per server.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// How one server has answered so far. It is shared by all mounts that use the server.
pub struct Health {
    pub name: String,
    learned: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The failures in a row.
    streak: Vec<Strike>,
    /// While the server is down: when one request may try it again.
    next_trial: Option<Timestamp>,
    paused_until: Timestamp,
    last_error: Option<(Failure, Timestamp)>,
    /// Until then, rejected documents of the same kind are not logged.
    quiet_until: Timestamp,
    requests: u64,
    failures: u64,
    rejected: u64,
    busy: Duration,
    latency: Option<Duration>,
}

/// A failure that counts toward `failure_threshold`.
#[derive(PartialEq)]
enum Strike {
    /// No answer came.
    Unreachable,
    /// A 5xx for the URL with this digest. It counts once, however often it recurs.
    ServerError(Digest),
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
    /// Whether a bootstrap table named it, and not the operator.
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
}

impl Health {
    pub fn new(name: &str, learned: bool) -> Self {
        Self {
            name: name.into(),
            learned,
            state: Mutex::default(),
        }
    }

    /// Fails if the server is to be left alone for now.
    pub fn check(&self, now: Timestamp) -> Result<(), Failure> {
        self.state.lock().check(now)
    }

    /// Like [`Self::check`], but takes the one trial of a server that is down.
    pub fn admit(&self, now: Timestamp, settings: &UpstreamSettings) -> Result<(), Failure> {
        let mut state = self.state.lock();
        state.check(now)?;
        if state.next_trial.is_some() {
            state.next_trial = Some(now + settings.retry_interval);
        }
        Ok(())
    }

    /// Whether its last request failed, or it is not to be asked.
    pub fn is_ailing(&self, now: Timestamp) -> bool {
        let condition = self.state.lock().condition(now);
        !matches!(condition, Condition::Unknown | Condition::Up)
    }

    /// Obeys a `Retry-After`.
    pub fn pause(&self, now: Timestamp, wait: Duration) {
        let mut state = self.state.lock();
        if state.paused_until <= now && !wait.is_zero() {
            tracing::warn!(
                upstream = self.name,
                seconds = wait.as_secs(),
                "upstream asked for a pause"
            );
        }
        state.paused_until = state.paused_until.max(now + wait);
    }

    /// Notes how a request ended. Without the `url`, a 5xx counts neither for nor against the server.
    pub fn record(
        &self,
        url: Option<&Url>,
        failure: Option<&Failure>,
        took: Duration,
        now: Timestamp,
        settings: &UpstreamSettings,
    ) {
        let mut state = self.state.lock();
        state.requests += 1;
        state.busy += took;
        if let Some(failure) = failure {
            state.failures += 1;
            state.last_error = Some((failure.clone(), now));
        }
        let strike = match failure.map(|failure| &failure.cause) {
            Some(Cause::Dns | Cause::Tls | Cause::Connection | Cause::Timeout) => {
                Strike::Unreachable
            }
            Some(Cause::Status(response)) if response.status.is_server_error() => {
                let Some(url) = url else { return };
                Strike::ServerError(Digest::of(url.as_str().as_bytes()))
            }
            Some(Cause::Withheld(_)) => return,
            _ => {
                let average = state.latency.unwrap_or(took);
                state.latency = Some((average * 7 + took) / 8);
                state.streak.clear();
                if state.next_trial.take().is_some() {
                    tracing::info!(upstream = self.name, "upstream is back");
                }
                return;
            }
        };
        let is_repeat = strike != Strike::Unreachable && state.streak.contains(&strike);
        if state.next_trial.is_some() || is_repeat {
            return;
        }
        state.streak.push(strike);
        if state.streak.len() >= settings.failure_threshold {
            state.next_trial = Some(now + settings.retry_interval);
            tracing::warn!(
                upstream = self.name,
                error = failure.map(ToString::to_string),
                "upstream is down"
            );
        }
    }

    /// Notes a document that failed its check. That says nothing against the server's other answers.
    pub fn reject(&self, failure: &Failure, now: Timestamp) {
        let mut state = self.state.lock();
        state.rejected += 1;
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

    pub fn report(&self, now: Timestamp) -> HealthReport {
        let state = self.state.lock();
        let last_error = state.last_error.as_ref();
        HealthReport {
            name: self.name.clone(),
            learned: self.learned,
            condition: state.condition(now),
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

impl State {
    fn condition(&self, now: Timestamp) -> Condition {
        if self.paused_until > now {
            Condition::Paused
        } else if self.next_trial.is_some() {
            Condition::Down
        } else if !self.streak.is_empty() {
            Condition::Failing
        } else if self.requests == 0 {
            Condition::Unknown
        } else {
            Condition::Up
        }
    }

    fn check(&self, now: Timestamp) -> Result<(), Failure> {
        if self.paused_until > now {
            return Err(Failure::new(
                Cause::Withheld(self.paused_until.since(now)),
                "it asked for a pause with Retry-After",
            ));
        }
        match (self.next_trial, &self.last_error) {
            (Some(trial), Some((last, _))) if trial > now => Err(Failure::new(
                Cause::Withheld(trial.since(now)),
                format!("it is down ({last})"),
            )),
            _ => Ok(()),
        }
    }
}

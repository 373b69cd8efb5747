//! The sections that apply to the whole process.

use std::{net::SocketAddr, num::NonZeroUsize, path::PathBuf, time::Duration};

use serde::Deserialize;

use super::{
    KeyPair, Lifetimes, Rate, Secret,
    files::optional_path,
    values::{Address, Size, Span, Timeout, parsed, require, validated},
};

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// `[tls]`: how the listeners speak TLS to clients.
#[derive(Debug, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
pub struct Tls {
    /// Without it, the main listener speaks TLS.
    #[serde(default, deserialize_with = "parsed::<Address, _, _>")]
    pub listen: Option<SocketAddr>,
    pub identity: Vec<KeyPair>,
}

impl Tls {
    fn validate(&self) -> Result<(), &'static str> {
        require(
            !self.identity.is_empty(),
            "expected at least one [[tls.identity]]",
        )
    }
}

/// `[admin]`: the operator's listener.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    #[serde(deserialize_with = "parsed::<Address, _, _>")]
    pub listen: Option<SocketAddr>,
    pub token: Option<Secret>,
}

/// `[log]`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub level: LogLevel,
    pub format: LogFormat,
    pub access: bool,
}

impl Default for Log {
    fn default() -> Self {
        Self {
            level: LogLevel::Info,
            format: LogFormat::Text,
            access: false,
        }
    }
}

/// The least that is logged.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Off,
    Error,
    Warn,
    Info,
    Debug,
}

/// Whether the log is for people or for programs.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

/// `[cache]`: where copies are kept, and the lifetimes of upstreams that set none of their own.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CacheSettings {
    #[serde(deserialize_with = "parsed::<Size, _, _>")]
    pub memory: usize,
    #[serde(deserialize_with = "parsed::<Size, _, _>")]
    pub negative_memory: usize,
    #[serde(deserialize_with = "optional_path")]
    pub dir: Option<PathBuf>,
    #[serde(deserialize_with = "parsed::<Size, _, _>")]
    pub dir_size: usize,
    default_lifetime: Span,
    negative_lifetime: Span,
    min_lifetime: Span,
    max_lifetime: Span,
    stale_if_error: Span,
    slow_wait: Span,
    slow_window: Span,
}

impl Default for CacheSettings {
    fn default() -> Self {
        let lifetimes = Lifetimes::default();
        Self {
            memory: 256 * MIB,
            negative_memory: 64 * MIB,
            dir: None,
            dir_size: 1024 * MIB,
            default_lifetime: Span(lifetimes.default),
            negative_lifetime: Span(lifetimes.negative),
            min_lifetime: Span(lifetimes.min),
            max_lifetime: Span(lifetimes.max),
            stale_if_error: Span(lifetimes.stale_if_error),
            slow_wait: Span(lifetimes.slow_wait),
            slow_window: Span(lifetimes.slow_window),
        }
    }
}

impl CacheSettings {
    pub(super) fn has_same_storage(&self, other: &Self) -> bool {
        self.memory == other.memory
            && self.negative_memory == other.negative_memory
            && self.dir == other.dir
            && self.dir_size == other.dir_size
    }

    pub(super) fn lifetimes(&self) -> Lifetimes {
        Lifetimes {
            default: self.default_lifetime.0,
            negative: self.negative_lifetime.0,
            min: self.min_lifetime.0,
            max: self.max_lifetime.0,
            stale_if_error: self.stale_if_error.0,
            slow_wait: self.slow_wait.0,
            slow_window: self.slow_window.0,
            keep_last_good: false,
            is_subscription: false,
            is_for_batch_runs: false,
        }
    }
}

/// `[rate_limit]`: what each client address may ask.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RateLimit {
    pub requests: Option<Rate>,
    /// Searches and crawls that the cache cannot answer.
    pub costly: Option<Rate>,
}

/// `[limits]`: the bounds on sizes, times and numbers.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(remote = "Self", default, deny_unknown_fields)]
pub struct Limits {
    #[serde(deserialize_with = "parsed::<Size, _, _>")]
    pub request_target: usize,
    #[serde(deserialize_with = "parsed::<Size, _, _>")]
    pub request_headers: usize,
    #[serde(deserialize_with = "parsed::<Size, _, _>")]
    pub request_body: usize,
    #[serde(deserialize_with = "parsed::<Timeout, _, _>")]
    pub header_timeout: Duration,
    #[serde(deserialize_with = "parsed::<Timeout, _, _>")]
    pub send_timeout: Duration,
    #[serde(deserialize_with = "parsed::<Timeout, _, _>")]
    pub idle_timeout: Duration,
    #[serde(deserialize_with = "parsed::<Span, _, _>")]
    pub shutdown_delay: Duration,
    #[serde(deserialize_with = "parsed::<Timeout, _, _>")]
    pub shutdown_timeout: Duration,
    pub connections: NonZeroUsize,
    pub waiting_requests: NonZeroUsize,
    #[serde(deserialize_with = "parsed::<Size, _, _>")]
    pub bodies_in_flight: usize,
    pub concurrent_crawls: NonZeroUsize,
    #[serde(deserialize_with = "parsed::<Size, _, _>")]
    pub document: usize,
    #[serde(deserialize_with = "parsed::<Size, _, _>")]
    pub aggregate: usize,
    #[serde(deserialize_with = "parsed::<Size, _, _>")]
    pub listing: usize,
    pub nesting: usize,
}

/// A default that is known to be above zero.
pub const fn count(number: usize) -> NonZeroUsize {
    NonZeroUsize::MIN.saturating_add(number - 1)
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_target: 8 * KIB,
            request_headers: 32 * KIB,
            request_body: 64 * KIB,
            header_timeout: Duration::from_secs(10),
            send_timeout: Duration::from_secs(60),
            idle_timeout: Duration::from_secs(75),
            shutdown_delay: Duration::ZERO,
            shutdown_timeout: Duration::from_secs(25),
            connections: count(10_000),
            waiting_requests: count(10_000),
            bodies_in_flight: 128 * MIB,
            concurrent_crawls: count(4),
            document: 16 * MIB,
            aggregate: 256 * MIB,
            listing: 2048 * MIB,
            nesting: 128,
        }
    }
}

impl Limits {
    fn validate(&self) -> Result<(), &'static str> {
        require(
            (8..=128).contains(&self.nesting),
            "expected a nesting of 8 to 128",
        )?;
        require(
            self.document.max(self.aggregate) <= 2048 * MIB,
            "expected a document and an aggregate of at most 2 GiB",
        )?;
        require(
            self.request_target.max(self.request_headers) <= MIB,
            "expected a request_target and request_headers of at most 1 MiB",
        )?;
        let counts = [
            self.connections,
            self.waiting_requests,
            self.concurrent_crawls,
        ];
        require(
            counts.iter().all(|count| count.get() <= 10_000_000),
            "expected connections, waiting_requests and concurrent_crawls of at most 10,000,000",
        )
    }
}

validated!(Tls, Limits);

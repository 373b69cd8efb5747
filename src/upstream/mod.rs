//! Requests to upstreams: redirects, the address policy, size and time limits, health and budgets.

mod address;
mod auth;
mod body;
mod client;
mod failure;
mod health;
mod mirror;
pub mod via;

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, PoisonError, Weak},
};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use tokio::sync::Semaphore;
use url::Url;

pub use self::{
    address::Reach,
    client::Client,
    failure::{Cause, Failure},
    health::{Condition, HealthReport},
    mirror::{Mirror, retry_after},
};
use self::{
    body::{InFlight, Reservation},
    health::Health,
};
use crate::{
    clock::{Clock, Timestamp},
    config::{Lifetimes, Limits, UpstreamSettings},
    digest::{Digest, Fingerprint},
};

/// A server's name, and a digest of the way to it.
type HealthKey = (String, [u8; 16]);

/// What all upstreams of a process share. It outlives reloads of the configuration.
pub struct Network {
    pub clock: Clock,
    pub limits: Limits,
    /// One permit for each crawl that may run.
    pub crawls: Semaphore,
    via: via::Token,
    in_flight: Arc<InFlight>,
    health: Mutex<BTreeMap<HealthKey, Weak<Health>>>,
}

impl Network {
    pub fn new(clock: Clock, limits: Limits) -> Arc<Self> {
        let in_flight = InFlight::new(limits.bodies_in_flight);
        let crawls = Semaphore::new(limits.concurrent_crawls.get());
        Arc::new(Self {
            clock,
            limits,
            crawls,
            via: via::Token::random(),
            in_flight,
            health: Mutex::default(),
        })
    }

    /// Whether a request with these headers has been through this process before.
    pub fn is_loop(&self, headers: &HeaderMap) -> bool {
        self.via.is_in(headers)
    }

    pub fn health_reports(&self) -> Vec<HealthReport> {
        let mut all = self.health.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|_, health| health.strong_count() > 0);
        let mut namesakes = HashMap::new();
        let report = |health: Arc<Health>| {
            let mut report = health.report(self.clock.now());
            if let count @ 2.. = *namesakes
                .entry(report.name.clone())
                .and_modify(|count| *count += 1)
                .or_insert(1)
            {
                report.name += &format!(" ({count})");
            }
            report
        };
        all.values().filter_map(Weak::upgrade).map(report).collect()
    }

    /// All mounts that reach a server by the same `way` share one view of its health.
    fn health_of(&self, name: &str, way: Digest, learned: bool) -> Arc<Health> {
        let key = (name.to_owned(), way.short());
        let mut all = self.health.lock().unwrap_or_else(PoisonError::into_inner);
        if all.len().is_power_of_two() {
            all.retain(|_, health| health.strong_count() > 0);
        }
        all.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let health = Arc::new(Health::new(name, learned));
            all.insert(key, Arc::downgrade(&health));
            health
        })
    }
}

/// One source of answers, at one or more servers.
pub struct Upstream {
    first: Mirror,
    others: Vec<Mirror>,
}

impl Upstream {
    pub fn new(first: Mirror, others: Vec<Mirror>) -> Arc<Self> {
        Arc::new(Self { first, others })
    }

    /// An upstream whose URLs the operator gave.
    pub fn configured(
        network: &Arc<Network>,
        settings: UpstreamSettings,
        url: Url,
        mirrors: impl IntoIterator<Item = Url>,
    ) -> Arc<Self> {
        let client = Client::new(network, settings);
        let mirror = |url| Mirror::new(&client, url, Reach::Anywhere);
        Self::new(mirror(url), mirrors.into_iter().map(mirror).collect())
    }

    pub fn name(&self) -> &str {
        self.first.name()
    }

    pub fn first(&self) -> &Mirror {
        &self.first
    }

    pub fn others(&self) -> &[Mirror] {
        &self.others
    }

    pub fn mirrors(&self) -> impl Iterator<Item = &Mirror> {
        std::iter::once(&self.first).chain(&self.others)
    }

    pub fn lifetimes(&self) -> &Lifetimes {
        &self.first.settings().lifetimes
    }

    /// Covers all that decides who answers, and as whom we ask.
    pub fn fingerprint(&self) -> Digest {
        Fingerprint::new("upstream")
            .with_all(self.mirrors().map(Mirror::fingerprint))
            .finish()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    /// An encoded path and query, appended to a mirror's URL.
    Below(String),
    /// A whole URL, and how far the document that named it may point.
    At(Box<Url>, Reach),
}

/// Which size and time limits apply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bulk {
    Document,
    Aggregate,
}

impl Bulk {
    /// The limit in bytes, and the name of its setting.
    pub fn size_limit(self, limits: &Limits) -> (usize, &'static str) {
        match self {
            Self::Document => (limits.document, "limits.document"),
            Self::Aggregate => (limits.aggregate, "limits.aggregate"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub method: Method,
    pub target: Target,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub body: Bytes,
    pub bulk: Bulk,
    /// A client's `Authorization`, which only servers with `forward_authorization` get.
    pub on_behalf_of: Option<HeaderValue>,
    /// Whether a client chose its query, media type or credentials. A 5xx then says little about the server.
    pub is_custom: bool,
}

impl Request {
    pub fn get(target: Target, accept: HeaderValue) -> Self {
        Self {
            method: Method::GET,
            target,
            headers: vec![(header::ACCEPT, accept)],
            body: Bytes::new(),
            bulk: Bulk::Document,
            on_behalf_of: None,
            is_custom: false,
        }
    }

    /// The same request for `target`, with one more header.
    pub fn aimed_at(&self, target: Target, header: Option<(HeaderName, HeaderValue)>) -> Self {
        Self {
            target,
            headers: self.headers.iter().cloned().chain(header).collect(),
            method: self.method.clone(),
            body: self.body.clone(),
            on_behalf_of: self.on_behalf_of.clone(),
            ..*self
        }
    }
}

/// A whole response, decompressed.
#[derive(Debug)]
pub struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// How far the URLs in the body may point.
    pub reach: Reach,
    pub received: Timestamp,
    /// The body counts as in flight until it has been checked.
    _reservation: Option<Reservation>,
}

impl Response {
    pub fn is_absence(&self) -> bool {
        matches!(self.status, StatusCode::NOT_FOUND | StatusCode::GONE)
    }
}

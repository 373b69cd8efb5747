//! A protocol at a path, with its access rules and counters.

use std::sync::Arc;

use super::{
    access::Access,
    tally::{Tally, Totals},
};
use crate::{
    cache::{Cache, Subject},
    clock::Clock,
    config::{Config, ConfigError, MountPoint},
    federation::Federation,
    iiidap::Iiidap,
    mdq::Mdq,
    reply::{Call, Problem, Reply},
    report::{Coverage, Finding, Holding, Probe, Survey},
    search::Match,
    upstream::Failure,
};

/// One protocol at one host and path.
pub struct Mount {
    /// Its host, if it has one, and its path.
    pub name: String,
    pub host: Option<String>,
    pub path: String,
    pub(super) access: Option<Access>,
    pub(super) protocol: Protocol,
    pub(super) tally: Arc<Tally>,
}

/// What answers a mount's requests.
pub enum Protocol {
    Mdq(Box<Mdq>),
    Iiidap(Box<Iiidap>),
    Federation(Box<Federation>),
}

impl Mount {
    /// A mount takes over the counters and the trees of the `previous` one of its name.
    pub fn all(
        config: &Config,
        cache: &Arc<Cache>,
        previous: &[Arc<Self>],
    ) -> Result<Vec<Arc<Self>>, ConfigError> {
        let defaults = &config.upstream_defaults;
        let clock = &cache.network.clock;
        let mut mounts = Vec::new();
        for own in &config.mdq {
            let protocol = Protocol::Mdq(Mdq::new(own, defaults, cache)?.into());
            mounts.push(Self::new(own.point(), protocol, previous, clock)?);
        }
        for own in &config.iiidap {
            let protocol = Protocol::Iiidap(Iiidap::new(own, defaults, cache)?.into());
            mounts.push(Self::new(own.point(), protocol, previous, clock)?);
        }
        for own in &config.federation {
            let protocol = Protocol::Federation(Federation::new(own, defaults, cache)?.into());
            mounts.push(Self::new(own.point(), protocol, previous, clock)?);
        }
        Ok(mounts)
    }

    fn new(
        point: MountPoint<'_>,
        protocol: Protocol,
        previous: &[Arc<Self>],
        clock: &Clock,
    ) -> Result<Arc<Self>, ConfigError> {
        let name = point.to_string();
        let predecessor = previous.iter().find(|old| old.name == name);
        if let Protocol::Federation(federation) = &protocol
            && let Some(Protocol::Federation(old)) = predecessor.map(|old| &old.protocol)
        {
            federation.inherit(old);
        }
        let tally = predecessor.map(|old| Arc::clone(&old.tally));
        let access = point.access.map(|access| Access::new(access, clock));
        Ok(Arc::new(Self {
            name,
            host: point.host.map(Into::into),
            path: point.path.into(),
            access: access.transpose()?,
            protocol,
            tally: tally.unwrap_or_default(),
        }))
    }

    pub(super) async fn handle(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        match &self.protocol {
            Protocol::Mdq(mdq) => mdq.handle(call).await,
            Protocol::Iiidap(iiidap) => iiidap.handle(call).await,
            Protocol::Federation(federation) => Box::pin(federation.handle(call)).await,
        }
    }

    /// `problem` in the protocol's error format.
    pub(super) fn refuse(&self, call: &Call<'_>, problem: Problem) -> Reply {
        match self.protocol {
            Protocol::Mdq(_) => Mdq::refuse(call, problem),
            Protocol::Iiidap(_) => Iiidap::refuse(call, problem),
            Protocol::Federation(_) => Federation::refuse(call, problem),
        }
    }

    pub fn protocol(&self) -> &'static str {
        match self.protocol {
            Protocol::Mdq(_) => "mdq",
            Protocol::Iiidap(_) => "iiidap",
            Protocol::Federation(_) => "federation",
        }
    }

    /// Loads or refreshes its tables, listings and aggregates where that is due.
    pub async fn keep_fresh(&self) {
        match &self.protocol {
            Protocol::Mdq(mdq) => mdq.keep_fresh().await,
            Protocol::Iiidap(iiidap) => iiidap.keep_fresh().await,
            Protocol::Federation(federation) => federation.keep_fresh().await,
        }
    }

    pub async fn probe(&self, probe: &Probe) -> Vec<Finding> {
        match &self.protocol {
            Protocol::Mdq(mdq) => mdq.probe(probe).await,
            Protocol::Iiidap(iiidap) => iiidap.probe(probe).await,
            Protocol::Federation(federation) => federation.probe(probe).await,
        }
    }

    /// Adds what its protocol is worried about, and what will run out.
    pub fn survey(&self, survey: &mut Survey) {
        for holding in self.holdings() {
            survey.concerns.extend(holding.concern());
            survey.expiries.extend(holding.expiry());
        }
        let reserves = self.reserves();
        survey
            .concerns
            .extend(reserves.iter().filter_map(Coverage::concern));
        match &self.protocol {
            Protocol::Mdq(mdq) => mdq.survey(survey),
            Protocol::Iiidap(iiidap) => iiidap.survey(survey),
            Protocol::Federation(federation) => federation.survey(survey),
        }
    }

    /// Why the proxy should not be given clients yet, if this mount has a reason.
    pub fn not_ready(&self) -> Option<Failure> {
        self.mdq()?.not_ready()
    }

    /// Work for clients that have not asked yet. It runs while the mount is in force, and readiness
    /// does not wait for it.
    pub async fn work_ahead(&self) {
        if let Protocol::Mdq(mdq) = &self.protocol {
            mdq.work_ahead().await;
        }
    }

    /// How far each upstream's preloading has come.
    pub fn reserves(&self) -> Vec<Coverage> {
        self.mdq().map(Mdq::reserves).unwrap_or_default()
    }

    pub fn holdings(&self) -> Vec<Holding> {
        match &self.protocol {
            Protocol::Mdq(mdq) => mdq.holdings(),
            Protocol::Iiidap(iiidap) => iiidap.holdings(),
            Protocol::Federation(federation) => federation.holdings(),
        }
    }

    /// The upstreams that the configuration names.
    pub fn origins(&self) -> Vec<String> {
        match &self.protocol {
            Protocol::Mdq(mdq) => mdq.upstreams(),
            Protocol::Iiidap(iiidap) => iiidap.origins(),
            Protocol::Federation(federation) => federation.upstreams(),
        }
    }

    /// The upstreams that the configuration names, and those that a bootstrap table names.
    pub fn upstreams(&self) -> Vec<String> {
        match &self.protocol {
            Protocol::Iiidap(iiidap) => iiidap.upstreams(),
            _ => self.origins(),
        }
    }

    /// What the cache files `identifier` under, in this mount's protocol.
    pub fn subjects(&self, identifier: &str) -> Vec<Subject> {
        match self.protocol {
            Protocol::Mdq(_) => Mdq::subjects(identifier),
            Protocol::Iiidap(_) => Iiidap::subjects(identifier),
            Protocol::Federation(_) => Federation::subjects(identifier),
        }
    }

    /// The entities at hand that match a name, a domain or a near miss. IIIDAP's objects have no list.
    pub async fn find(&self, typed: &str) -> Vec<Match> {
        match &self.protocol {
            Protocol::Mdq(mdq) => mdq.find(typed).await,
            Protocol::Iiidap(_) => Vec::new(),
            Protocol::Federation(federation) => federation.find(typed).await,
        }
    }

    /// Whether `upstream` gives all its entities in one piece: an aggregate, a file or a folder.
    pub fn is_feed(&self, upstream: &str) -> bool {
        self.mdq().is_some_and(|mdq| mdq.is_feed(upstream))
    }

    pub fn feed_with(&self, identifier: &str) -> Option<&str> {
        self.mdq()?.feed_with(identifier)
    }

    /// Loads the feed of this name again, if it has one. Returns what fails.
    pub async fn refresh(&self, upstream: &str) -> Vec<Failure> {
        match self.mdq() {
            Some(mdq) => mdq.refresh(upstream).await,
            None => Vec::new(),
        }
    }

    fn mdq(&self) -> Option<&Mdq> {
        match &self.protocol {
            Protocol::Mdq(mdq) => Some(mdq),
            Protocol::Iiidap(_) | Protocol::Federation(_) => None,
        }
    }

    pub fn totals(&self) -> Totals {
        self.tally.totals()
    }
}

//! A protocol at a path, with its access rules and counters.

use std::sync::Arc;

use super::{
    access::Access,
    tally::{Tally, Totals},
};
use crate::{
    cache::{Cache, Subject},
    config::{Config, ConfigError, MountPoint},
    federation::Federation,
    iiidap::Iiidap,
    mdq::Mdq,
    reply::{Call, Problem, Reply},
    report::{Finding, Holding, Probe},
};

pub struct Mount {
    /// Its host, if it has one, and its path.
    pub name: String,
    pub host: Option<String>,
    pub path: String,
    pub(super) access: Option<Access>,
    pub(super) front: Front,
    pub(super) tally: Arc<Tally>,
}

pub enum Front {
    Mdq(Box<Mdq>),
    Iiidap(Box<Iiidap>),
    Federation(Box<Federation>),
}

impl Mount {
    /// A mount takes over the counters of the `previous` one of its name.
    pub fn all(
        config: &Config,
        cache: &Arc<Cache>,
        previous: &[Arc<Self>],
    ) -> Result<Vec<Arc<Self>>, ConfigError> {
        let mount = |place: MountPoint<'_>, front| {
            let name = place.to_string();
            Ok(Arc::new(Self {
                host: place.host.map(Into::into),
                path: place.path.into(),
                access: place.access.map(Access::new).transpose()?,
                tally: previous
                    .iter()
                    .find(|old| old.name == name)
                    .map(|old| Arc::clone(&old.tally))
                    .unwrap_or_default(),
                name,
                front,
            }))
        };
        let defaults = &config.upstream_defaults;
        let mdq = config.mdq.iter().map(|own| {
            mount(
                own.point(),
                Front::Mdq(Mdq::new(own, defaults, cache)?.into()),
            )
        });
        let iiidap = config.iiidap.iter().map(|own| {
            mount(
                own.point(),
                Front::Iiidap(Iiidap::new(own, defaults, cache)?.into()),
            )
        });
        let federation = config.federation.iter().map(|own| {
            mount(
                own.point(),
                Front::Federation(Federation::new(own, defaults, cache)?.into()),
            )
        });
        mdq.chain(iiidap).chain(federation).collect()
    }

    pub(super) async fn handle(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        match &self.front {
            Front::Mdq(mdq) => mdq.handle(call).await,
            Front::Iiidap(iiidap) => iiidap.handle(call).await,
            Front::Federation(federation) => Box::pin(federation.handle(call)).await,
        }
    }

    /// `problem` in the protocol's error format.
    pub(super) fn refuse(&self, call: &Call<'_>, problem: Problem) -> Reply {
        match self.front {
            Front::Mdq(_) => Mdq::refuse(call, problem),
            Front::Iiidap(_) => Iiidap::refuse(call, problem),
            Front::Federation(_) => Federation::refuse(call, problem),
        }
    }

    pub fn protocol(&self) -> &'static str {
        match self.front {
            Front::Mdq(_) => "mdq",
            Front::Iiidap(_) => "iiidap",
            Front::Federation(_) => "federation",
        }
    }

    /// Loads or refreshes its tables, listings and aggregates where that is due.
    pub async fn keep_fresh(&self) {
        match &self.front {
            Front::Mdq(mdq) => mdq.keep_fresh().await,
            Front::Iiidap(iiidap) => iiidap.keep_fresh().await,
            Front::Federation(federation) => federation.keep_fresh().await,
        }
    }

    pub async fn probe(&self, probe: &Probe) -> Vec<Finding> {
        match &self.front {
            Front::Mdq(mdq) => mdq.probe(probe).await,
            Front::Iiidap(iiidap) => iiidap.probe(probe).await,
            Front::Federation(federation) => federation.probe(probe).await,
        }
    }

    pub fn holdings(&self) -> Vec<Holding> {
        match &self.front {
            Front::Mdq(mdq) => mdq.holdings(),
            Front::Iiidap(iiidap) => iiidap.holdings(),
            Front::Federation(federation) => federation.holdings(),
        }
    }

    /// The upstreams that the configuration names.
    pub fn origins(&self) -> Vec<String> {
        match &self.front {
            Front::Mdq(mdq) => mdq.upstreams(),
            Front::Iiidap(iiidap) => iiidap.origins(),
            Front::Federation(federation) => federation.upstreams(),
        }
    }

    /// Those, and the ones that a bootstrap table names.
    pub fn upstreams(&self) -> Vec<String> {
        match &self.front {
            Front::Iiidap(iiidap) => iiidap.upstreams(),
            _ => self.origins(),
        }
    }

    /// What the cache files `identifier` under, in this mount's protocol.
    pub fn subjects(&self, identifier: &str) -> Vec<Subject> {
        match self.front {
            Front::Mdq(_) => Mdq::subjects(identifier),
            Front::Iiidap(_) => Iiidap::subjects(identifier),
            Front::Federation(_) => Federation::subjects(identifier),
        }
    }

    pub fn totals(&self) -> Totals {
        self.tally.totals()
    }
}

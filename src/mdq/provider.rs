//! One upstream of an MDQ mount: a responder, or an aggregate that is served per entity.

use std::sync::Arc;

use super::{
    aggregate::Aggregate,
    check::{Metadata, Rules},
    responder::Responder,
    wanted::Wanted,
    word::Word,
    xml::Outline,
};
use crate::{
    base_url::BaseUrl,
    cache::{Answer, Cache, Fetch, Namespace, Origin, Resident, Wait},
    config::{ConfigError, MdqUpstream, UpstreamSettings},
    digest::Fingerprint,
    report::Holding,
    upstream::{Failure, Upstream},
};

/// An upstream of a mount, with the rules that its documents must satisfy.
pub struct Provider {
    pub name: String,
    pub namespace: Namespace,
    pub rules: Arc<Rules>,
    pub omit_from_entities: bool,
    pub kind: Kind,
}

/// How an upstream offers its entities.
pub enum Kind {
    Responder(Responder),
    Aggregate(Aggregate),
}

impl Provider {
    pub fn new(
        config: &MdqUpstream,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let settings = config.over(defaults);
        let rules = Arc::new(Rules::new(config, &cache.network.limits)?);
        let mirrors = config.mirrors.0.iter().map(|mirror| mirror.0.clone());
        let (origin, namespace, kind) = match (&config.url, &config.aggregate) {
            (Some(url), _) => {
                let bases: Vec<_> = mirrors
                    .filter_map(|mirror| mirror.as_str().parse::<BaseUrl>().ok())
                    .map(|base| base.url().clone())
                    .collect();
                let upstream =
                    Upstream::configured(&cache.network, settings, url.url().clone(), bases);
                let origin = Origin::Upstream(Arc::clone(&upstream));
                let namespace = namespace("mdq responder", &origin, config);
                let responder = Responder::new(config, upstream, namespace, &rules, cache);
                (origin, namespace, Kind::Responder(responder))
            }
            (None, Some(location)) => {
                let origin = Origin::at(location, mirrors.collect(), settings, &cache.network);
                let namespace = namespace("mdq aggregate", &origin, config);
                let aggregate = Aggregate::new(origin.clone(), namespace, &rules, cache);
                (origin, namespace, Kind::Aggregate(aggregate))
            }
            (None, None) => {
                let problem = "expected either url or aggregate";
                return Err(ConfigError::new("[[mdq.upstream]]", problem));
            }
        };
        Ok(Self {
            name: origin.name(),
            namespace,
            rules,
            omit_from_entities: config.omit_from_entities,
            kind,
        })
    }

    /// Whether it is to be asked at all.
    pub fn covers(&self, wanted: &Wanted<'_>) -> bool {
        match wanted {
            Wanted::All => !self.omit_from_entities,
            Wanted::Name(name, _) => self.rules.scope.covers(name.bytes()),
            Wanted::Hash(_) => true,
            Wanted::Path(_) => matches!(self.kind, Kind::Responder(_)),
        }
    }

    /// What it says about one entity or collection.
    pub async fn look_up(&self, wanted: &Wanted<'_>, wait: Wait) -> Result<Word, Failure> {
        match &self.kind {
            Kind::Responder(responder) => responder.look_up(wanted, wait).await,
            Kind::Aggregate(aggregate) => Box::pin(aggregate.look_up(wanted, wait)).await,
        }
    }

    /// Whether it did not have what is `wanted` when it last answered.
    pub fn lacked(&self, wanted: &Wanted<'_>) -> bool {
        match &self.kind {
            Kind::Responder(responder) => responder.lacked(wanted),
            Kind::Aggregate(aggregate) => aggregate.lacked(wanted),
        }
    }

    /// The aggregate, or the responder's `entities`.
    pub async fn everything(&self) -> Result<Answer<Metadata>, Failure> {
        self.whole().get().await
    }

    /// What it holds beside the memory budget. A responder holds nothing until a client asks.
    pub fn holding(&self) -> Option<Holding> {
        let count = |document: &Metadata| document.parsed.entities().len();
        let holding = self.whole().report("aggregate", &self.name, count);
        match self.kind {
            Kind::Responder(_) if holding.bytes == 0 => None,
            _ => Some(holding),
        }
    }

    fn whole(&self) -> &Resident<Fetch<Outline>> {
        match &self.kind {
            Kind::Responder(responder) => &responder.all,
            Kind::Aggregate(aggregate) => &aggregate.whole,
        }
    }
}

/// The keys of an upstream's documents, with all that decides whether one passes its check.
fn namespace(purpose: &str, origin: &Origin, config: &MdqUpstream) -> Namespace {
    let certificates = config.certificate.0.iter().flat_map(|file| &file.all);
    let checks = Fingerprint::new("checks")
        .with_all(certificates.clone())
        .with_number(config.allow_sha1.into())
        .with_all(&config.scope.0);
    // As release 0.1.0 made it, so no setting may be added here.
    let format_1 = Fingerprint::new(purpose)
        .with(origin.fingerprint())
        .with_all(certificates)
        .with_number(config.allow_sha1.into())
        .with_all(&config.scope.0);
    Namespace::of(origin, Fingerprint::new(purpose))
        .checked_by(checks)
        .formerly(format_1.finish())
}

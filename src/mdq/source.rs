//! One upstream of an MDQ mount: a responder, or an aggregate that is served per entity.

use std::sync::Arc;

use http::{HeaderValue, header};

use super::{
    accept::SAML,
    scope::Scope,
    wanted::Wanted,
    xml::{Entity, Outline, Verifier},
};
use crate::{
    base_url::BaseUrl,
    cache::{
        Answer, Bounds, Cache, Checked, Document, Fetch, Namespace, Origin, Payload, Resident,
        Subject, Wait,
    },
    config::{ConfigError, Location, MdqUpstream, UpstreamSettings},
    digest::Fingerprint,
    reply::Outcome,
    upstream::{Bulk, Cause, Failure, Request, Target, Upstream},
};

pub type Metadata = Document<Outline>;

pub struct Source {
    pub name: String,
    pub namespace: Namespace,
    /// None for an aggregate.
    pub responder: Option<Arc<Upstream>>,
    /// The aggregate, or the responder's `entities`.
    pub all: Resident<Fetch<Outline>>,
    pub omit_from_entities: bool,
    pub gives_unchecked_types: bool,
    pub rules: Arc<Rules>,
    cache: Arc<Cache>,
}

/// What a document from this upstream has to satisfy.
pub struct Rules {
    pub verifier: Option<Verifier>,
    pub scope: Scope,
    nesting: usize,
}

#[derive(Clone, Copy)]
enum Expected {
    /// The entity with this hash, or a collection of that name.
    Named(Subject),
    Hashed(Subject),
    Collection,
    Everything,
}

impl Source {
    pub fn new(
        config: &MdqUpstream,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let (network, settings, certificates) =
            (&cache.network, config.over(defaults), &config.certificate.0);
        let mirrors = config.mirrors.0.iter().map(|mirror| mirror.0.clone());
        let origin = match (&config.url, &config.aggregate) {
            (Some(url), _) => {
                let bases = mirrors
                    .filter_map(|mirror| mirror.as_str().parse::<BaseUrl>().ok())
                    .map(|base| base.url().clone());
                Origin::at(
                    &Location::Url(url.url().clone()),
                    bases.collect(),
                    settings,
                    network,
                )
            }
            (None, Some(location)) => Origin::at(location, mirrors.collect(), settings, network),
            (None, None) => {
                return Err(ConfigError::new(
                    "[[mdq.upstream]]",
                    "expected either url or aggregate",
                ));
            }
        };
        let responder = match &origin {
            Origin::Upstream(upstream) if config.url.is_some() => Some(Arc::clone(upstream)),
            _ => None,
        };
        let fingerprint = Fingerprint::new(if responder.is_some() {
            "mdq responder"
        } else {
            "mdq aggregate"
        })
        .with(origin.fingerprint())
        .with_all(certificates.iter().flat_map(|file| &file.all))
        .with_number(config.allow_sha1.into())
        .with_all(&config.scope.0);
        let (name, namespace) = (
            origin.name(),
            Namespace::new(&origin.name(), fingerprint.finish()),
        );
        let rules = Arc::new(Rules {
            verifier: (!certificates.is_empty())
                .then(|| Verifier::new(certificates, config.allow_sha1))
                .transpose()?,
            scope: Scope::new(&config.scope.0),
            nesting: network.limits.nesting,
        });
        let all = match responder {
            Some(_) => rules.fetch(cache, origin, &Wanted::All, Wanted::All.path()),
            None => rules
                .fetch(cache, origin, &Wanted::All, String::new())
                .required(),
        };
        Ok(Self {
            all: Resident::new(cache, Wanted::All.key(&namespace), all),
            omit_from_entities: config.omit_from_entities,
            gives_unchecked_types: responder.is_some()
                && (config.allow_unchecked_types || !config.is_checked()),
            cache: Arc::clone(cache),
            name,
            namespace,
            responder,
            rules,
        })
    }

    /// Whether it is to be asked at all.
    pub fn covers(&self, wanted: &Wanted<'_>) -> bool {
        match wanted {
            Wanted::All => !self.omit_from_entities,
            Wanted::Name(name, _) => self.rules.scope.covers(name.bytes()),
            Wanted::Hash(_) => true,
            Wanted::Path(_) => self.responder.is_some(),
        }
    }

    pub fn fetch(&self, responder: &Arc<Upstream>, wanted: &Wanted<'_>) -> Fetch<Outline> {
        self.rules.fetch(
            &self.cache,
            Origin::Upstream(Arc::clone(responder)),
            wanted,
            wanted.path(),
        )
    }

    /// The document that holds what is `wanted` if this upstream has it: for an aggregate, the whole.
    pub async fn get(&self, wanted: &Wanted<'_>, wait: Wait) -> Result<Answer<Metadata>, Failure> {
        match &self.responder {
            Some(responder) => {
                self.cache
                    .get(&wanted.key(&self.namespace), wait, || {
                        self.fetch(responder, wanted)
                    })
                    .await
            }
            None => Box::pin(self.get_aggregate(wanted, wait)).await,
        }
    }

    /// A stale aggregate can show that an entity exists, but not that it does not.
    async fn get_aggregate(
        &self,
        wanted: &Wanted<'_>,
        wait: Wait,
    ) -> Result<Answer<Metadata>, Failure> {
        let answer = self.all.get().await?;
        if answer.validity().outcome != Outcome::Stale || !self.lacks(&answer, wanted) {
            return Ok(answer);
        }
        match (answer.failure, wait) {
            (Some(failure), _) => Err(failure),
            (None, Wait::Briefly) => {
                Err(Failure::new(Cause::Slow, "it is slow to answer").of(&self.name))
            }
            (None, Wait::Fully) => self.all.refresh().await,
        }
    }

    /// Whether an `answer` of [`Self::get`] says that it does not have what is `wanted`.
    pub fn lacks(&self, answer: &Answer<Metadata>, wanted: &Wanted<'_>) -> bool {
        let is_missing = |aggregate: &Metadata| {
            aggregate
                .parsed
                .find(&wanted.subject(), self.cache.now())
                .is_none()
        };
        answer
            .value()
            .is_none_or(|document| self.responder.is_none() && is_missing(document))
    }

    /// Whether it did not have what is `wanted` when it last answered.
    pub fn lacked(&self, wanted: &Wanted<'_>) -> bool {
        match self.responder {
            None => self
                .all
                .peek()
                .is_some_and(|aggregate| self.lacks(&aggregate, wanted)),
            Some(_) => {
                (self.cache.peek::<Metadata>(&wanted.key(&self.namespace))).is_some_and(|entry| {
                    entry.value.is_none() && self.cache.now() < entry.freshness.keep_until
                })
            }
        }
    }
}

pub fn request(path: String, accept: HeaderValue, wanted: &Wanted<'_>) -> Request {
    let mut request = Request::get(Target::Below(path), accept);
    request
        .headers
        .push((header::ACCEPT_CHARSET, HeaderValue::from_static("utf-8")));
    if matches!(wanted, Wanted::All | Wanted::Path(_)) {
        request.bulk = Bulk::Aggregate;
    }
    request
}

impl Rules {
    fn fetch(
        self: &Arc<Self>,
        cache: &Cache,
        origin: Origin,
        wanted: &Wanted<'_>,
        path: String,
    ) -> Fetch<Outline> {
        let expected = match wanted {
            Wanted::All => Expected::Everything,
            Wanted::Name(_, hash) => Expected::Named(*hash),
            Wanted::Hash(hash) => Expected::Hashed(*hash),
            Wanted::Path(_) => Expected::Collection,
        };
        let accept = HeaderValue::from_static(
            "application/samlmetadata+xml, application/xml;q=0.9, text/xml;q=0.8",
        );
        let rules = Arc::clone(self);
        Fetch::new(
            &cache.network,
            origin,
            request(path, accept, wanted),
            move |payload, _| rules.check(payload, expected),
        )
    }

    fn check(
        &self,
        payload: &Payload,
        expected: Expected,
    ) -> Result<Option<Checked<Outline>>, Failure> {
        let mut outline = Outline::read(&payload.body, self.nesting)?;
        // pyFF says "not found" this way.
        if outline.entities().is_empty() {
            return Ok(None);
        }
        if let Some(verifier) = &self.verifier {
            verifier.verify(&outline)?;
        }
        expected.check(outline.entities())?;
        outline.retain(|entity| self.scope.covers(entity.id.as_bytes()));
        expected.check(outline.entities())?;
        // It expires with its last entity, or it would pass for an upstream that has none.
        let bounds = match outline.entities() {
            [entity] => entity.bounds,
            entities => {
                let last = entities.iter().map(|entity| entity.bounds.expiry).max();
                Bounds {
                    expiry: last.unwrap_or(outline.bounds.expiry),
                    ..outline.bounds
                }
            }
        };
        let is_answer = !outline.entities().is_empty() || matches!(expected, Expected::Everything);
        Ok(is_answer.then(|| Checked {
            parsed: outline,
            bounds,
            content_type: HeaderValue::from_static(SAML),
        }))
    }
}

impl Expected {
    fn check(self, entities: &[Entity]) -> Result<(), Failure> {
        match (self, entities) {
            (Self::Named(hash) | Self::Hashed(hash), [entity]) if entity.hash != hash => Err(
                Failure::invalid(format!("it answered with another entity, {}", entity.id)),
            ),
            (Self::Hashed(_), [_, _, ..]) => {
                Err(Failure::invalid("it answered a hash with several entities"))
            }
            _ => Ok(()),
        }
    }
}

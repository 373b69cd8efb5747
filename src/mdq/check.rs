//! What is asked of an upstream, and what its answer has to satisfy.

use std::sync::Arc;

use http::HeaderValue;

use super::{
    accept::SAML,
    scope::Scope,
    wanted::Wanted,
    xml::{Entity, Outline, Verifier},
};
use crate::{
    cache::{Bounds, Cache, Checked, Document, Fetch, Origin, Payload, Subject},
    config::{ConfigError, Limits, MdqUpstream},
    upstream::Failure,
};

const ACCEPT: HeaderValue =
    HeaderValue::from_static("application/samlmetadata+xml, application/xml;q=0.9, text/xml;q=0.8");

/// A document of SAML metadata that has passed its upstream's [`Rules`].
pub type Metadata = Document<Outline>;

/// What a document from one upstream has to satisfy.
pub struct Rules {
    pub verifier: Option<Verifier>,
    pub scope: Scope,
    nesting: usize,
}

/// What an answer must hold, going by the request.
#[derive(Clone, Copy)]
enum Expected {
    /// The entity with this hash, or a collection of that name.
    Named(Subject),
    Hashed(Subject),
    Collection,
    Everything,
}

impl Rules {
    pub fn new(config: &MdqUpstream, limits: &Limits) -> Result<Self, ConfigError> {
        let verifier = match &config.certificate.0[..] {
            [] => None,
            certificates => Some(Verifier::new(certificates, config.allow_sha1)?),
        };
        Ok(Self {
            verifier,
            scope: Scope::new(&config.scope.0),
            nesting: limits.nesting,
        })
    }

    /// The way to get what is `wanted` from `path` below `origin`, under these rules.
    pub fn fetch(
        self: &Arc<Self>,
        cache: &Cache,
        origin: Origin,
        wanted: &Wanted<'_>,
        path: String,
    ) -> Fetch<Outline> {
        let expected = Expected::of(wanted);
        let request = wanted.request(path, ACCEPT);
        let rules = Arc::clone(self);
        Fetch::new(&cache.network, origin, request, move |payload, _| {
            rules.check(payload, expected)
        })
    }

    /// Returns None for a document that stands for a 404.
    fn check(
        &self,
        payload: &Payload,
        expected: Expected,
    ) -> Result<Option<Checked<Outline>>, Failure> {
        let mut outline = Outline::read(&payload.body, self.nesting)?;
        // pyFF says "not found" with an empty aggregate.
        if outline.entities().is_empty() {
            return Ok(None);
        }
        if let Some(verifier) = &self.verifier {
            verifier.verify(&outline)?;
        }
        expected.check(outline.entities())?;
        outline.retain(|entity| self.scope.covers(entity.id.as_bytes()));
        expected.check(outline.entities())?;
        if outline.entities().is_empty() && !matches!(expected, Expected::Everything) {
            return Ok(None);
        }
        Ok(Some(Checked {
            bounds: bounds_of(&outline),
            parsed: outline,
            content_type: HeaderValue::from_static(SAML),
        }))
    }
}

/// A document expires with its last entity. Otherwise it would pass for an upstream that has none.
fn bounds_of(outline: &Outline) -> Bounds {
    if let [entity] = outline.entities() {
        return entity.bounds;
    }
    let expiries = outline.entities().iter().map(|entity| entity.bounds.expiry);
    Bounds {
        expiry: expiries.max().unwrap_or(outline.bounds.expiry),
        ..outline.bounds
    }
}

impl Expected {
    fn of(wanted: &Wanted<'_>) -> Self {
        match wanted {
            Wanted::All => Self::Everything,
            Wanted::Name(_, hash) => Self::Named(*hash),
            Wanted::Hash(hash) => Self::Hashed(*hash),
            Wanted::Path(_) => Self::Collection,
        }
    }

    fn check(self, entities: &[Entity]) -> Result<(), Failure> {
        match (self, entities) {
            (Self::Named(hash) | Self::Hashed(hash), [entity]) if entity.hash != hash => {
                let problem = format!("it answered with another entity, {}", entity.id);
                Err(Failure::invalid(problem))
            }
            (Self::Hashed(_), [_, _, ..]) => {
                Err(Failure::invalid("it answered a hash with several entities"))
            }
            _ => Ok(()),
        }
    }
}

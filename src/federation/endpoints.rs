//! The URLs at which an entity answers, and which of them a request is addressed to.

use std::cmp::Reverse;

use http::{HeaderValue, Uri, uri::Authority};
use serde_json::Value;
use url::Url;

use crate::{base_url::http_url, upstream::Reach};

/// Where an entity publishes its configuration, below its identifier.
pub const WELL_KNOWN: &str = ".well-known/openid-federation";

/// The federation endpoints of one entity.
pub struct Endpoints {
    pub all: Vec<Endpoint>,
    /// The `Access-Control-Allow-Origin` of the configuration that named them.
    pub allow_origin: Option<HeaderValue>,
}

/// One URL of an entity.
#[derive(Clone)]
pub struct Endpoint {
    pub kind: Kind,
    pub url: Url,
    /// Which addresses the URL may lead to.
    pub reach: Reach,
}

/// What an [`Endpoint`] serves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    List,
    ExtendedList,
    Fetch,
    Resolve,
    TrustMarkStatus,
    /// `jwks_uri`.
    Keys,
    /// `signed_jwks_uri`.
    SignedKeys,
    Other,
}

/// The host, port, path and query that a client asked for.
#[derive(Clone, Copy)]
pub struct Address<'a> {
    pub authority: &'a Authority,
    pub target: &'a Uri,
}

impl Endpoint {
    /// None if `value` is no URL, or is http while its entity is https.
    pub fn read(kind: Kind, value: &Value, entity_id: &str, reach: Reach) -> Option<Self> {
        let url = http_url(value.as_str()?).ok()?;
        let is_safe = url.scheme() == "https" || entity_id.starts_with("http:");
        is_safe.then_some(Self { kind, url, reach })
    }
}

impl Endpoints {
    /// Reads them from the claims of a configuration.
    pub fn read(claims: &Value, entity_id: &str, reach: Reach) -> Self {
        let mut all = Vec::new();
        let metadata = claims.pointer("/metadata/federation_entity");
        for (name, value) in metadata.and_then(Value::as_object).into_iter().flatten() {
            if let Some(kind) = Kind::named(name) {
                all.extend(Endpoint::read(kind, value, entity_id, reach));
            }
        }
        Self {
            all,
            allow_origin: None,
        }
    }

    pub fn get(&self, kind: Kind) -> Option<&Endpoint> {
        self.all.iter().find(|endpoint| endpoint.kind == kind)
    }

    pub fn has_list(&self) -> bool {
        self.get(Kind::List)
            .or(self.get(Kind::ExtendedList))
            .is_some()
    }

    /// Whether the entity can have no subordinates, since it can neither list nor vouch for any.
    pub fn is_leaf(&self) -> bool {
        !self.has_list() && self.get(Kind::Fetch).is_none()
    }

    /// Endpoints may share a path and differ in their query. The more specific wins.
    pub fn at(&self, address: Address<'_>) -> Option<&Endpoint> {
        self.all
            .iter()
            .filter(|endpoint| address.is(&endpoint.url))
            .min_by_key(|endpoint| Reverse(endpoint.url.query_pairs().count()))
    }
}

impl Kind {
    fn named(parameter: &str) -> Option<Self> {
        match parameter {
            "federation_list_endpoint" => Some(Self::List),
            "federation_extended_list_endpoint" => Some(Self::ExtendedList),
            "federation_fetch_endpoint" => Some(Self::Fetch),
            "federation_resolve_endpoint" => Some(Self::Resolve),
            "federation_trust_mark_status_endpoint" => Some(Self::TrustMarkStatus),
            other => other.ends_with("_endpoint").then_some(Self::Other),
        }
    }
}

impl<'a> Address<'a> {
    pub fn path(self) -> &'a str {
        self.target.path()
    }

    pub fn query(self) -> &'a str {
        self.target.query().unwrap_or_default()
    }

    /// Whether it has the host and port of `url`.
    pub fn is_at_host_of(self, url: &Url) -> bool {
        let asked = self.authority.host();
        let is_host = url
            .host_str()
            .is_some_and(|host| host.eq_ignore_ascii_case(asked));
        is_host
            && match self.authority.port_u16() {
                Some(port) => url.port_or_known_default() == Some(port),
                None => url.port().is_none(),
            }
    }

    /// The path of the entity whose configuration it asks for, without a final slash.
    ///
    /// Some clients append the well-known path to an identifier that ends in a slash, and so send two.
    pub fn configuration_owner(self) -> Option<&'a str> {
        let before = self.path().strip_suffix(WELL_KNOWN)?.strip_suffix('/')?;
        Some(before.trim_end_matches('/'))
    }

    /// Whether it asks for the configuration of the entity at `base`.
    pub fn is_configuration_of(self, base: &Url) -> bool {
        self.configuration_owner() == Some(base.path().trim_end_matches('/'))
            && self.is_at_host_of(base)
    }

    /// Whether it is `url`, perhaps with further parameters.
    pub fn is(self, url: &Url) -> bool {
        let asked = form_urlencoded::parse(self.query().as_bytes());
        url.path() == self.path()
            && self.is_at_host_of(url)
            && url
                .query_pairs()
                .all(|own| asked.clone().any(|pair| pair == own))
    }
}

//! The mounts of each protocol, and their upstreams.

use std::{
    fmt,
    num::{NonZeroU16, NonZeroUsize},
    time::Duration,
};

use serde::Deserialize;

use super::{
    Certificates, EntityId, KeyPair, Location, Rate, TextFile,
    sections::count,
    upstream::{SharedKeys, upstream_table},
    values::{HostName, HttpUrl, MountPath, OneOrMany, Timeout, parsed, require, validated},
};
use crate::base_url::BaseUrl;

/// Where a mount answers, and whom.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub host: Option<&'a str>,
    pub path: &'a str,
    pub access: Option<&'a Access>,
}

/// The mount's name in logs, metrics and purges.
impl fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.host.unwrap_or_default(), self.path)
    }
}

/// Declares a mount with its own keys and their defaults.
macro_rules! mount_table {
    ($name:ident at $path:literal { $($(#[$meta:meta])* $key:ident: $kind:ty = $default:expr,)* }) => {
        #[derive(Debug, Deserialize)]
        #[serde(remote = "Self", default, deny_unknown_fields)]
        pub struct $name {
            path: MountPath,
            host: Option<HostName>,
            access: Option<Access>,
            $($(#[$meta])* pub $key: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { path: MountPath($path.into()), host: None, access: None, $($key: $default,)* }
            }
        }

        impl $name {
            pub fn place(&self) -> Place<'_> {
                let host = self.host.as_ref().map(|host| host.0.as_str());
                Place { host, path: &self.path.0, access: self.access.as_ref() }
            }
        }
    };
}

#[derive(Debug, Default, Deserialize)]
#[serde(remote = "Self", default, deny_unknown_fields)]
pub struct Access {
    pub htpasswd: Option<TextFile>,
    pub client_ca: Option<Certificates>,
    pub client_names: OneOrMany<HostName>,
}

impl Access {
    fn validate(&self) -> Result<(), &'static str> {
        require(
            self.htpasswd.is_some() || self.client_ca.is_some(),
            "expected htpasswd, client_ca or both",
        )?;
        require(
            self.client_names.0.is_empty() || self.client_ca.is_some(),
            "client_names needs client_ca",
        )
    }
}

mount_table!(MdqMount at "/mdq/" {
    upstream: Vec<MdqUpstream> = Vec::new(),
    signing: Option<KeyPair> = None,
    #[serde(deserialize_with = "parsed::<Timeout, _, _>")]
    signed_validity: Duration = Duration::from_hours(7 * 24),
    /// By default, a mount passes over a failing upstream unless it signs.
    pass_over: Option<bool> = None,
});

upstream_table!(MdqUpstream {
    url: Option<BaseUrl>,
    aggregate: Option<Location>,
    mirrors: OneOrMany<HttpUrl>,
    certificate: OneOrMany<Certificates>,
    allow_sha1: bool,
    trusted: bool,
    scope: OneOrMany<String>,
    allow_unchecked_types: bool,
    omit_from_entities: bool,
});

impl MdqMount {
    fn validate(&self) -> Result<(), &'static str> {
        require(
            !self.upstream.is_empty(),
            "expected at least one [[mdq.upstream]]",
        )?;
        require(
            self.signed_validity >= Duration::from_hours(48),
            "expected a signed_validity of at least two days",
        )?;
        require(
            self.signing.is_some() || self.signed_validity == Self::default().signed_validity,
            "signed_validity needs signing",
        )?;
        let vouched_for =
            |upstream: &MdqUpstream| upstream.trusted || !upstream.certificate.0.is_empty();
        require(
            self.signing.is_none() || self.upstream.iter().all(vouched_for),
            "a mount that signs needs a certificate, or trusted = true, on each upstream",
        )
    }
}

impl MdqUpstream {
    /// Whether what it says is held to a certificate or a scope.
    pub fn is_checked(&self) -> bool {
        !self.certificate.0.is_empty() || !self.scope.0.is_empty()
    }

    fn validate(&self) -> Result<(), &'static str> {
        require(
            self.url.is_some() != self.aggregate.is_some(),
            "expected either url or aggregate",
        )?;
        let from_file = matches!(self.aggregate, Some(Location::File(_)));
        require(
            !from_file || self.mirrors.0.is_empty(),
            "a local file has no mirrors",
        )?;
        require(
            self.url.is_none()
                || self
                    .mirrors
                    .0
                    .iter()
                    .all(|mirror| mirror.0.as_str().parse::<BaseUrl>().is_ok()),
            "a mirror of a responder is a base URL, without query or fragment",
        )?;
        require(
            !self.allow_unchecked_types || self.is_checked(),
            "allow_unchecked_types needs a certificate or a scope",
        )?;
        require(
            !self.allow_sha1 || !self.certificate.0.is_empty(),
            "allow_sha1 needs a certificate",
        )
    }
}

mount_table!(IiidapMount at "/iiidap/" {
    bootstrap: Option<Location> = None,
    bootstrap_mirrors: OneOrMany<HttpUrl> = OneOrMany::default(),
    fallback: Option<BaseUrl> = None,
    public_url: Option<BaseUrl> = None,
    allow_http: bool = false,
    #[serde(deserialize_with = "parsed::<Timeout, _, _>")]
    search_deadline: Duration = Duration::from_secs(3),
    search_concurrency: NonZeroUsize = count(64),
    search_budget: Rate = Rate::per_minute(120),
    max_results: NonZeroUsize = count(1000),
    tln: TlnKeys = TlnKeys::default(),
    nodes: SharedKeys = SharedKeys::default(),
    node: Vec<IiidapNode> = Vec::new(),
});

upstream_table!(TlnKeys {});

upstream_table!(IiidapNode {
    url: Option<BaseUrl>,
    mirrors: OneOrMany<BaseUrl>,
    prefixes: OneOrMany<String>,
    forward_authorization: bool,
});

impl IiidapMount {
    fn validate(&self) -> Result<(), &'static str> {
        let has_routes = self.node.iter().any(|node| !node.prefixes.0.is_empty());
        require(
            self.bootstrap.is_some() || self.fallback.is_some() || has_routes,
            "expected a bootstrap table, a fallback or an [[iiidap.node]] with prefixes",
        )?;
        require(
            self.bootstrap_mirrors.0.is_empty() || matches!(self.bootstrap, Some(Location::Url(_))),
            "bootstrap_mirrors needs a bootstrap URL",
        )?;
        let has_passwords = self
            .access
            .as_ref()
            .is_some_and(|access| access.htpasswd.is_some());
        require(
            !(has_passwords && self.node.iter().any(|node| node.forward_authorization)),
            "forward_authorization would send the passwords of access.htpasswd to a node",
        )
    }
}

impl TlnKeys {
    fn validate(&self) -> Result<(), &'static str> {
        require(
            self.stale_if_error.is_none(),
            "stale_if_error has no effect: the last good table is always kept",
        )
    }
}

impl IiidapNode {
    fn validate(&self) -> Result<(), &'static str> {
        require(self.url.is_some(), "expected a url")?;
        require(
            self.mirrors.0.is_empty() || !self.prefixes.0.is_empty(),
            "mirrors needs prefixes",
        )
    }
}

mount_table!(FederationMount at "/federation/" {
    upstream: Vec<FederationUpstream> = Vec::new(),
    page_size: NonZeroUsize = count(1000),
    custom_filters: OneOrMany<String> = OneOrMany::default(),
    partial_listings: bool = false,
    crawl_budget: Rate = Rate::per_minute(30),
    stand_in: bool = true,
});

upstream_table!(FederationUpstream {
    entity_id: Option<EntityId>,
    jwks: Option<TextFile>,
    list_endpoint: Option<HttpUrl>,
    extended_list_endpoint: Option<HttpUrl>,
    fetch_endpoint: Option<HttpUrl>,
});

impl FederationMount {
    fn validate(&self) -> Result<(), &'static str> {
        require(
            !self.upstream.is_empty(),
            "expected at least one [[federation.upstream]]",
        )
    }
}

impl FederationUpstream {
    fn validate(&self) -> Result<(), &'static str> {
        require(self.entity_id.is_some(), "expected an entity_id")?;
        require(
            self.fetch_endpoint.is_none()
                || self.list_endpoint.is_some()
                || self.extended_list_endpoint.is_some(),
            "fetch_endpoint needs list_endpoint or extended_list_endpoint",
        )
    }
}

validated!(
    Access,
    MdqMount,
    MdqUpstream,
    IiidapMount,
    TlnKeys,
    IiidapNode,
    FederationMount,
    FederationUpstream
);

impl MdqMount {
    pub(super) fn of(urls: &[BaseUrl]) -> Self {
        let upstream = |url: &BaseUrl| MdqUpstream {
            url: Some(url.clone()),
            ..Default::default()
        };
        Self {
            upstream: urls.iter().map(upstream).collect(),
            ..Self::default()
        }
    }
}

impl IiidapMount {
    pub(super) fn of(bootstrap: &Location) -> Self {
        Self {
            bootstrap: Some(bootstrap.clone()),
            ..Self::default()
        }
    }
}

impl FederationMount {
    pub(super) fn of(ids: &[EntityId]) -> Self {
        let upstream = |id: &EntityId| FederationUpstream {
            entity_id: Some(id.clone()),
            ..Default::default()
        };
        Self {
            upstream: ids.iter().map(upstream).collect(),
            ..Self::default()
        }
    }
}

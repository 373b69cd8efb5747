//! `[[federation]]` and its upstreams.

use std::{
    num::{NonZeroU16, NonZeroUsize},
    time::Duration,
};

use serde::Deserialize;

use super::{
    EntityId, PrivateKey, Rate, Secret, TextFile,
    mounts::mount_table,
    sections::count,
    upstream::upstream_table,
    values::{HttpUrl, Line, OneOrMany, Timeout, require, validated},
};

mount_table!(FederationMount at "/federation/" {
    upstream: Vec<FederationUpstream> = Vec::new(),
    page_size: NonZeroUsize = count(1000),
    custom_filters: OneOrMany<String> = OneOrMany::default(),
    partial_listings: bool = false,
    crawl_budget: Rate = Rate::per_minute(30),
    stand_in: bool = true,
    resolver: Option<ResolverSettings> = None,
});

upstream_table!(
/// A trust anchor or intermediate whose subordinates the mount serves.
FederationUpstream {
    entity_id: Option<EntityId>,
    /// The keys that must have signed its configuration.
    jwks: Option<TextFile>,
    /// With either listing endpoint, the three replace those that its configuration names.
    list_endpoint: Option<HttpUrl>,
    extended_list_endpoint: Option<HttpUrl>,
    fetch_endpoint: Option<HttpUrl>,
});

/// `resolver`: as whom the mount signs, and how far it walks.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ResolverSettings {
    pub entity_id: EntityId,
    pub key: PrivateKey,
    /// It is published, and signs nothing yet.
    pub next_key: Option<PrivateKey>,
    /// In place of each key's thumbprint.
    pub kid: Option<Line>,
    pub next_kid: Option<Line>,
    /// Its superiors, if it is a member of a federation.
    #[serde(default)]
    pub authority_hints: OneOrMany<EntityId>,
    /// For those of the two keys that are in a token.
    pub pin: Option<Secret>,
    #[serde(default = "ResolverSettings::max_depth")]
    pub max_depth: NonZeroUsize,
    #[serde(default = "ResolverSettings::max_entities")]
    pub max_entities: NonZeroUsize,
    #[serde(default = "ResolverSettings::walk_timeout")]
    pub walk_timeout: Timeout,
}

impl ResolverSettings {
    /// With the default limits.
    pub fn new(entity_id: EntityId, key: PrivateKey) -> Self {
        Self {
            entity_id,
            key,
            next_key: None,
            kid: None,
            next_kid: None,
            authority_hints: OneOrMany::default(),
            pin: None,
            max_depth: Self::max_depth(),
            max_entities: Self::max_entities(),
            walk_timeout: Self::walk_timeout(),
        }
    }

    fn max_depth() -> NonZeroUsize {
        count(8)
    }

    fn max_entities() -> NonZeroUsize {
        count(100_000)
    }

    fn walk_timeout() -> Timeout {
        Timeout(Duration::from_secs(40))
    }
}

impl FederationMount {
    /// A mount that resolves below `anchor`, at the path of the resolver's identifier.
    pub(super) fn resolving(anchor: EntityId, resolver: ResolverSettings) -> Self {
        let mut mount = Self::of(&[anchor]);
        mount.path.0 = resolver.entity_id.base.url().path().into();
        mount.resolver = Some(resolver);
        mount
    }

    /// The mount that `--federation` flags describe.
    pub(super) fn of(ids: &[EntityId]) -> Self {
        let upstreams = ids.iter().map(|id| FederationUpstream {
            entity_id: Some(id.clone()),
            ..Default::default()
        });
        Self {
            upstream: upstreams.collect(),
            ..Self::default()
        }
    }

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

validated!(FederationMount, FederationUpstream);

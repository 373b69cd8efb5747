//! `[[federation]]` and its upstreams.

use std::{
    num::{NonZeroU16, NonZeroUsize},
    time::Duration,
};

use serde::Deserialize;

use super::{
    EntityId, Rate, TextFile,
    mounts::mount_table,
    sections::count,
    upstream::upstream_table,
    values::{HttpUrl, OneOrMany, Timeout, require, validated},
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
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ResolverSettings {
    pub entity_id: EntityId,
    pub key: TextFile,
    /// It is published, and signs nothing yet.
    pub next_key: Option<TextFile>,
    max_depth: Option<NonZeroUsize>,
    max_entities: Option<NonZeroUsize>,
    walk_timeout: Option<Timeout>,
}

impl ResolverSettings {
    pub fn max_depth(&self) -> usize {
        self.max_depth.map_or(8, NonZeroUsize::get)
    }

    pub fn max_entities(&self) -> usize {
        self.max_entities.map_or(100_000, NonZeroUsize::get)
    }

    pub fn walk_timeout(&self) -> Duration {
        self.walk_timeout
            .clone()
            .map_or(Duration::from_secs(40), Into::into)
    }
}

impl FederationMount {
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

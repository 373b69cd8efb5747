//! `[[federation]]` and its upstreams.

use std::num::{NonZeroU16, NonZeroUsize};

use super::{
    EntityId, Rate, TextFile,
    mounts::mount_table,
    sections::count,
    upstream::upstream_table,
    values::{HttpUrl, OneOrMany, require, validated},
};

mount_table!(FederationMount at "/federation/" {
    upstream: Vec<FederationUpstream> = Vec::new(),
    page_size: NonZeroUsize = count(1000),
    custom_filters: OneOrMany<String> = OneOrMany::default(),
    partial_listings: bool = false,
    crawl_budget: Rate = Rate::per_minute(30),
    stand_in: bool = true,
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

//! `[[iiidap]]`, its Top-Level Node and its Second-Level Nodes.

use std::{
    num::{NonZeroU16, NonZeroUsize},
    time::Duration,
};

use super::{
    Location, Rate,
    mounts::mount_table,
    sections::count,
    upstream::{SharedKeys, upstream_table},
    values::{HttpUrl, OneOrMany, Timeout, parsed, require, validated},
};
use crate::base_url::BaseUrl;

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

upstream_table!(
    /// `[iiidap.tln]`: how the bootstrap table is fetched.
    TlnKeys {}
);

upstream_table!(
    /// `[[iiidap.node]]`: settings for one node, and routes to it.
    IiidapNode {
        url: Option<BaseUrl>,
        mirrors: OneOrMany<BaseUrl>,
        prefixes: OneOrMany<String>,
        forward_authorization: bool,
    }
);

impl IiidapMount {
    /// The mount that `--iiidap` stands for.
    pub(super) fn of(bootstrap: &Location) -> Self {
        Self {
            bootstrap: Some(bootstrap.clone()),
            ..Self::default()
        }
    }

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

validated!(IiidapMount, TlnKeys, IiidapNode);

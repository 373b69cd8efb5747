//! Fetching the bootstrap table, and keeping it.

use std::{sync::Arc, time::Duration};

use http::HeaderValue;

use super::{changes, table::Table};
use crate::{
    cache::{
        Bounds, Cache, Checked, Fetch, FormerKey, Namespace, Origin, Resident, Subject, Watcher,
    },
    config::{IiidapMount, Location, UpstreamSettings},
    digest::Fingerprint,
    upstream::{Request, Target},
};

/// The cache entry for the table at `location`.
pub fn resident(
    location: &Location,
    config: &IiidapMount,
    defaults: &UpstreamSettings,
    cache: &Arc<Cache>,
) -> Resident<Fetch<Table>> {
    let mut settings = config.tln.over(defaults);
    // Without a table nothing can be routed, so no header may take it away.
    settings.lifetimes.keep_last_good = true;
    settings.lifetimes.min = settings.lifetimes.min.max(Duration::from_secs(1));
    let mirrors = config
        .bootstrap_mirrors
        .0
        .iter()
        .map(|mirror| mirror.0.clone())
        .collect();
    let origin = Origin::at(location, mirrors, settings, &cache.network);
    let kind = "iiidap table";
    let namespace = Namespace::of(&origin, Fingerprint::new(kind));
    let former_key = FormerKey::iiidap(&origin, kind);
    let request = Request::get(
        Target::Below(String::new()),
        HeaderValue::from_static("application/json"),
    );
    let nesting = cache.network.limits.nesting;
    let name = origin.name();
    let watcher = Watcher::new(&cache.changes, origin.name(), changes::of_table);
    let fetch = Fetch::new(&cache.network, origin, request, move |payload, _| {
        let table = Table::read(&payload.body, nesting)?;
        if let Some(first) = table.skipped.reasons.first() {
            tracing::warn!(
                table = name,
                count = table.skipped.count,
                first,
                "skipping bad values in the bootstrap table"
            );
        }
        Ok(Some(Checked {
            parsed: table,
            bounds: Bounds::NONE,
            content_type: HeaderValue::from_static("application/json"),
        }))
    });
    let fetch = fetch.required().on_change(watcher).formerly(former_key);
    Resident::new(cache, namespace.key(Subject::default()), fetch)
}

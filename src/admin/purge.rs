//! `POST /purge`.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::json;

use super::names;
use crate::{cache::Purge, reply::Problem, server::Proxy, upstream::Failure, work::Aborted};

/// What is named in several ways is purged only where all of them apply.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Order {
    identifier: Option<String>,
    upstream: Option<String>,
    mount: Option<String>,
}

/// Carries out the order in `body`, and returns the answer as JSON.
pub async fn purge(proxy: &Proxy, body: &[u8]) -> Result<String, Problem> {
    let expected = "expected a JSON object with identifier, upstream or mount";
    let order: Order = serde_json::from_slice(body)
        .map_err(|error| Problem::bad_request(format!("{expected}: {error}")))?;
    if order.identifier.is_none() && order.upstream.is_none() && order.mount.is_none() {
        return Err(Problem::bad_request(expected));
    }

    let gateway = proxy.gateway.load_full();
    let mounts = names::mounts(&gateway, order.mount.as_deref())?;
    let upstreams = names::upstreams(&mounts, order.upstream.as_deref())?;
    let upstreams = (order.upstream.is_some() || order.mount.is_some()).then_some(&upstreams[..]);
    let subjects = order.identifier.as_ref().map(|identifier| {
        mounts
            .iter()
            .flat_map(|mount| mount.subjects(identifier))
            .collect()
    });
    let cache = Arc::clone(&proxy.cache);
    let purge = Purge::new(upstreams, subjects);
    // Spawned, so that a client who hangs up does not leave it half done.
    let purging = tokio::spawn(async move { cache.purge(purge).await });
    let (dropped, stores_told) = purging.await.map_err(|_| Failure::from(Aborted))?;
    tracing::info!(
        identifier = order.identifier,
        upstream = order.upstream,
        mount = order.mount,
        dropped,
        stores_told,
        "purged"
    );
    Ok(format!(
        "{}\n",
        json!({"dropped": dropped, "stores_told": stores_told})
    ))
}

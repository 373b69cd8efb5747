//! `POST /purge`.

use std::sync::Arc;

use http::{StatusCode, header, request::Parts};
use serde::Deserialize;
use serde_json::json;

use crate::{
    cache::Purge,
    reply::{self, Problem},
    server::Proxy,
    upstream::Failure,
    work::Aborted,
};

/// What is named in several ways is purged only where all of them apply.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Order {
    identifier: Option<String>,
    upstream: Option<String>,
    mount: Option<String>,
}

pub async fn purge(proxy: &Proxy, head: &Parts, body: &[u8]) -> Result<String, Problem> {
    refuse_other_origins(head)?;
    let expected = "expected a JSON object with identifier, upstream or mount";
    let order: Order = serde_json::from_slice(body)
        .map_err(|error| Problem::bad_request(format!("{expected}: {error}")))?;
    if order.identifier.is_none() && order.upstream.is_none() && order.mount.is_none() {
        return Err(Problem::bad_request(expected));
    }
    let is_named = |wanted: &Option<String>, name: &str| {
        wanted
            .as_ref()
            .is_none_or(|wanted| wanted.trim_end_matches('/') == name.trim_end_matches('/'))
    };
    let unknown = |what| {
        Problem::new(
            StatusCode::NOT_FOUND,
            format!("there is no such {what}; /status lists them"),
        )
    };

    let gateway = proxy.gateway.load_full();
    let mounts: Vec<_> = gateway
        .mounts
        .iter()
        .filter(|mount| is_named(&order.mount, &mount.name))
        .collect();
    let upstreams: Vec<_> = mounts
        .iter()
        .flat_map(|mount| mount.upstreams())
        .filter(|name| is_named(&order.upstream, name))
        .collect();
    if upstreams.is_empty() {
        return Err(unknown(if mounts.is_empty() {
            "mount"
        } else {
            "upstream"
        }));
    }
    let upstreams = (order.upstream.is_some() || order.mount.is_some()).then_some(&upstreams[..]);
    let subjects = order.identifier.map(|identifier| {
        mounts
            .iter()
            .flat_map(|mount| mount.subjects(&identifier))
            .collect()
    });
    let (cache, purge) = (
        Arc::clone(&proxy.cache),
        Purge::new(proxy.cache.now(), upstreams, subjects),
    );
    // Spawned, so that a client who hangs up does not leave it half done.
    let purging = tokio::spawn(async move { cache.purge(purge).await });
    let (dropped, stores_told) = purging.await.map_err(|_| Failure::from(Aborted))?;
    tracing::info!(order = ?String::from_utf8_lossy(body), dropped, stores_told, "purged");
    Ok(format!(
        "{}\n",
        json!({"dropped": dropped, "stores_told": stores_told})
    ))
}

/// A browser names the page behind every POST, and sends JSON across origins only after a
/// preflight, which this listener never grants.
fn refuse_other_origins(head: &Parts) -> Result<(), Problem> {
    let text = |name| {
        head.headers
            .get(name)
            .map(|value| value.to_str().unwrap_or_default())
    };
    let is_own = |origin: &str| {
        origin
            .split_once("://")
            .zip(reply::authority(head))
            .is_some_and(|((_, theirs), ours)| ours == theirs)
    };
    if text(header::ORIGIN).is_some_and(|origin| !is_own(origin)) {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "a page from another origin cannot purge",
        ));
    }
    match text(header::CONTENT_TYPE).and_then(|kind| kind.split(';').next()) {
        Some(kind) if kind.trim().eq_ignore_ascii_case("application/json") => Ok(()),
        _ => Err(Problem::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "expected Content-Type: application/json",
        )),
    }
}

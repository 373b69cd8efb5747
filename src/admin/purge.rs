//! `POST /purge`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::names;
use crate::{
    cache::Purge,
    reply::Problem,
    server::{Mount, Proxy},
    upstream::Failure,
    work::Aborted,
};

/// What is named in several ways is purged only where all of them apply.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PurgeOrder {
    pub identifier: Option<String>,
    pub upstream: Option<String>,
    pub mount: Option<String>,
}

/// The answer of `/purge`.
#[derive(Serialize)]
pub struct PurgeAnswer {
    pub dropped: usize,
    pub stores_told: bool,
    /// Why nothing was dropped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl PurgeOrder {
    pub fn parse(body: &[u8]) -> Result<Self, Problem> {
        let expected = "expected a JSON object with identifier, upstream or mount";
        let order: Self = serde_json::from_slice(body)
            .map_err(|error| Problem::bad_request(format!("{expected}: {error}")))?;
        if order.identifier.is_none() && order.upstream.is_none() && order.mount.is_none() {
            return Err(Problem::bad_request(expected));
        }
        Ok(order)
    }

    pub async fn carry_out(self, proxy: &Proxy) -> Result<PurgeAnswer, Problem> {
        let gateway = proxy.gateway.load_full();
        let mounts = names::mounts(&gateway, self.mount.as_deref())?;
        let upstreams = names::upstreams(&mounts, self.upstream.as_deref())?;
        let upstreams = (self.upstream.is_some() || self.mount.is_some()).then_some(&upstreams[..]);
        let subjects = self.identifier.as_ref().map(|identifier| {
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
            identifier = self.identifier,
            upstream = self.upstream,
            mount = self.mount,
            dropped,
            stores_told,
            "purged"
        );
        let reason = (dropped == 0).then(|| self.why_nothing(&mounts));
        Ok(PurgeAnswer {
            dropped,
            stores_told,
            reason,
        })
    }

    fn why_nothing(&self, mounts: &[&Mount]) -> String {
        let Some(identifier) = &self.identifier else {
            return "this process had nothing from there in memory".into();
        };
        match mounts.iter().find_map(|mount| mount.feed_with(identifier)) {
            Some(feed) => format!(
                "this entity comes with the aggregate {feed}, so purge or refresh that upstream"
            ),
            None => "this process had no copy in memory under exactly this identifier".into(),
        }
    }
}

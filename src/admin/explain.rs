//! `GET /explain`.

use futures_util::future::join_all;
use http::StatusCode;
use serde::Serialize;

use super::{names, names::parameter};
use crate::{reply::Problem, report::Explanation, search::Match, server::Proxy};

/// The answer of `/explain`.
#[derive(Serialize)]
pub struct Explained {
    pub identifier: String,
    /// Those that have it come first.
    pub mounts: Vec<Explanation>,
    /// If no mount serves it: the entities that may have been meant.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub matches: Vec<Found>,
}

/// An entity that a mount holds.
#[derive(Serialize)]
pub struct Found {
    pub mount: String,
    #[serde(flatten)]
    pub entity: Match,
}

impl Explained {
    pub fn is_served(&self) -> bool {
        self.mounts
            .iter()
            .any(|mount| mount.answer.status == StatusCode::OK)
    }
}

/// Explains the `identifier` in `query` at each mount, or at the `mount` that it names.
/// None if there is no identifier.
pub async fn explain(proxy: &Proxy, query: &str) -> Result<Option<Explained>, Problem> {
    let Some(identifier) = parameter(query, "identifier") else {
        return Ok(None);
    };
    let limit = proxy.cache.network.limits.request_target;
    if identifier.len() > limit {
        return Err(Problem::too_large(
            StatusCode::URI_TOO_LONG,
            "limits.request_target",
            limit,
        ));
    }
    let gateway = proxy.gateway.load_full();
    let wanted = parameter(query, "mount");
    let mounts = names::mounts(&gateway, wanted.as_deref())?;
    let clock = &proxy.cache.network.clock;
    let mut explanations =
        join_all(mounts.iter().map(|mount| mount.explain(&identifier, clock))).await;
    explanations.sort_by_key(|mount| mount.answer.status != StatusCode::OK);
    let mut explained = Explained {
        identifier,
        mounts: explanations,
        matches: Vec::new(),
    };
    if !explained.is_served() {
        for mount in mounts {
            let mut entities = mount.find(&explained.identifier).await;
            entities.retain(|own| own.identifier != explained.identifier);
            let name = &mount.name;
            explained
                .matches
                .extend(entities.into_iter().map(|entity| Found {
                    mount: name.clone(),
                    entity,
                }));
        }
    }
    Ok(Some(explained))
}

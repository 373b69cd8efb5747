//! `GET /explain`.

use futures_util::future::join_all;
use http::StatusCode;
use serde::Serialize;

use crate::{reply::Problem, report::Explanation, server::Proxy};

/// The answer of `/explain`.
#[derive(Serialize)]
pub struct Explained {
    pub identifier: String,
    /// Those that have it come first.
    pub mounts: Vec<Explanation>,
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
    let mounts = super::names::mounts(&gateway, wanted.as_deref())?;
    let clock = &proxy.cache.network.clock;
    let mut mounts = join_all(mounts.iter().map(|mount| mount.explain(&identifier, clock))).await;
    mounts.sort_by_key(|mount| mount.answer.status != StatusCode::OK);
    Ok(Some(Explained { identifier, mounts }))
}

/// Without the white space that comes along when an identifier is pasted.
fn parameter(query: &str, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(query.as_bytes());
    let (_, value) = pairs.find(|(key, _)| key == name)?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}

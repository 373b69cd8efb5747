//! Finding the mounts and upstreams that an operator names.

use http::StatusCode;

use crate::{
    reply::Problem,
    server::{Gateway, Mount},
};

/// The mount that is `wanted`, or all of them.
pub fn mounts<'a>(gateway: &'a Gateway, wanted: Option<&str>) -> Result<Vec<&'a Mount>, Problem> {
    let all = gateway.mounts.iter().map(|mount| &**mount);
    let named = all.filter(|mount| is_named(wanted, &mount.name));
    at_least_one("mount", named.collect())
}

/// The upstream of `mounts` that is `wanted`, or all of them.
pub fn upstreams(mounts: &[&Mount], wanted: Option<&str>) -> Result<Vec<String>, Problem> {
    let all = mounts.iter().flat_map(|mount| mount.upstreams());
    at_least_one(
        "upstream",
        all.filter(|name| is_named(wanted, name)).collect(),
    )
}

/// A last slash makes no difference.
fn is_named(wanted: Option<&str>, name: &str) -> bool {
    wanted.is_none_or(|wanted| wanted.trim_end_matches('/') == name.trim_end_matches('/'))
}

fn at_least_one<T>(what: &str, found: Vec<T>) -> Result<Vec<T>, Problem> {
    if found.is_empty() {
        let description = format!("there is no such {what}; /status lists them");
        return Err(Problem::new(StatusCode::NOT_FOUND, description));
    }
    Ok(found)
}

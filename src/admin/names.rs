//! Reading parameters, and finding the mounts and upstreams that they name.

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

/// Without the white space that comes along when an identifier is pasted. None if it is empty.
pub fn parameter(query: &str, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(query.as_bytes());
    let (_, value) = pairs.find(|(key, _)| key == name)?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}

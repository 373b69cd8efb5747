//! Which prefixes and objects have come, gone or changed.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::{message::Object, table::Table};
use crate::{
    cache::Document,
    digest::{Digest, Fingerprint},
    report::{Comparable, Differences},
};

/// A prefix has changed, in its endpoints, if it leads to other URLs.
pub fn of_table(
    old: Option<&Document<Table>>,
    new: Option<&Document<Table>>,
    found: &mut Differences,
) {
    let old = routes(old);
    let new = routes(new);
    found.size_before = old.len();
    let prefixes: BTreeSet<_> = old.keys().chain(new.keys()).collect();
    for prefix in prefixes {
        found.compare(prefix, old.get(prefix).cloned(), new.get(prefix).cloned());
    }
}

fn routes(table: Option<&Document<Table>>) -> BTreeMap<&str, Comparable> {
    let mut routes = BTreeMap::new();
    for service in table.iter().flat_map(|table| &table.parsed.services) {
        let urls = service.urls.iter().map(|url| url.url().to_string());
        for prefix in &service.prefixes {
            // Several services may list one prefix.
            let route = routes.entry(prefix.as_str());
            let route = route.or_insert(Comparable::opaque(Digest::NONE));
            route.endpoints.extend(urls.clone());
            route.whole = Fingerprint::new("route")
                .with_all(&route.endpoints)
                .finish();
        }
    }
    routes
}

/// For a node's answer about one identifier.
pub fn of_object(old: Option<&Object>, new: Option<&Object>, found: &mut Differences) {
    let old = old.map(members);
    let new = new.map(members);
    let mut identifiers = new.iter().chain(&old).map(|own| own.get("identifier"));
    if let Some(identifier) = identifiers.find_map(|value| value?.as_str()) {
        found.compare(
            identifier,
            old.as_ref().map(comparable),
            new.as_ref().map(comparable),
        );
    }
}

/// Without what belongs to the response and not to the object.
pub fn members(object: &Object) -> Value {
    let mut value: Value = serde_json::from_slice(object.representation.body()).unwrap_or_default();
    if let Some(members) = value.as_object_mut() {
        members.remove("notices");
        members.remove("iiidapConformance");
    }
    value
}

fn comparable(members: &Value) -> Comparable {
    Comparable::opaque(Digest::of(members.to_string().as_bytes()))
}

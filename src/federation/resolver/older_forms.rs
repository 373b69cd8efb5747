//! Departures from Federation 1.0 that real federations need: what older drafts and national profiles
//! write, turned into what the specification says. The rest of the resolver knows only the latter.
//!
//! Two more need a request, and stand with it: the status endpoint that takes only GET in
//! `mark_status`, and the 400 for a stranger in `reader`.

use std::borrow::Cow;

use serde_json::{Map, Value};

use crate::federation::parameters::Parameters;

type Object = Map<String, Value>;

/// Sweden's claim for a configuration that is not at its well-known URL.
const LOCATION: &str = "ec_location";

/// Each name of today, with its older ones.
const CLAIMS: [(&str, &[&str]); 3] = [
    ("trust_mark_issuers", &["trust_marks_issuers"]),
    ("trust_mark_owners", &["trust_marks_owners"]),
    ("metadata_policy_crit", &["policy_language_crit"]),
];
const MARK_TYPE: (&str, &[&str]) = ("trust_mark_type", &["trust_mark_id", "id"]);
const PARAMETERS: [(&str, &str); 3] = [
    ("trust_anchor", "anchor"),
    ("entity_type", "type"),
    ("trust_mark_type", "trust_mark_id"),
];

/// The values of the parameter `name`, under that name and its older one.
pub fn parameter<'a>(parameters: Parameters<'a>, name: &str) -> impl Iterator<Item = Cow<'a, str>> {
    let older = PARAMETERS.iter().filter(move |(own, _)| *own == name);
    let under_older = older.flat_map(move |(_, older)| parameters.all(older));
    parameters.all(name).chain(under_older)
}

/// The claims of an entity configuration or a subordinate statement.
pub fn statement(mut claims: Object) -> Value {
    // Italy sends constraints as JSON within a string.
    if let Some(constraints) = claims.get_mut("constraints")
        && let Some(parsed) = constraints.as_str().and_then(|text| text.parse().ok())
    {
        *constraints = parsed;
    }
    // An empty claim says nothing, even where the claim is forbidden.
    claims.retain(|_, value| !is_empty(value));
    for names in CLAIMS {
        rename(&mut claims, names);
    }
    // Italy repeats the subject's hints in the statement about it. Only the subject's own count.
    if claims.get("iss") != claims.get("sub") {
        claims.remove("authority_hints");
    }
    if let Some(Value::Array(critical)) = claims.get_mut("crit") {
        critical.retain(|name| name != LOCATION);
    }
    if let Some(Value::Object(constraints)) = claims.get_mut("constraints") {
        merge_allowed_types(constraints);
    }
    if let Some(Value::Array(marks)) = claims.get_mut("trust_marks") {
        for entry in marks.iter_mut().filter_map(Value::as_object_mut) {
            rename(entry, MARK_TYPE);
        }
    }
    claims.into()
}

/// The claims of a trust mark or a delegation.
pub fn trust_mark(mut claims: Object) -> Value {
    rename(&mut claims, MARK_TYPE);
    claims.into()
}

/// A constraint is never dropped: under two names, only what both allow is allowed.
fn merge_allowed_types(constraints: &mut Object) {
    let older = constraints.remove("allowed_leaf_entity_types");
    let Some(older) = older.filter(|types| !types.is_null()) else {
        return;
    };
    match (constraints.get_mut("allowed_entity_types"), &older) {
        (Some(Value::Array(types)), Value::Array(older)) => types.retain(|own| older.contains(own)),
        _ => drop(constraints.insert("allowed_entity_types".into(), older)),
    }
}

fn rename(object: &mut Object, (name, older_names): (&str, &[&str])) {
    for older in older_names {
        if let Some(value) = object.remove(*older) {
            object.entry(name).or_insert(value);
        }
    }
}

fn is_empty(value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.is_empty(),
        Value::Object(members) => members.is_empty(),
        Value::Bool(_) | Value::Number(_) => false,
    }
}

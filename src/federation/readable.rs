//! An entity statement as an operator reads it, and what of it counts when two versions are compared.

use serde_json::Value;

use super::{jws::Token, statement};
use crate::{
    cache::Document,
    clock::Timestamp,
    digest::Digest,
    report::{Comparable, Description, Differences, Endpoint, Role, RoleKey},
};

/// What is read here has passed the configured limit on depth already.
pub const NESTING: usize = 128;

/// The claims that an issuer changes each time it signs.
const PASSING_CLAIMS: [&str; 4] = ["iat", "exp", "nbf", "jti"];

/// The members that hold a JWT, which is signed anew from time to time.
const NESTED_TOKENS: [&str; 2] = ["subordinate_statement", "trust_mark"];

/// The claims of a statement that has been verified.
pub fn claims<P>(document: &Document<P>) -> Value {
    decode(statement::text(document.representation.body())).unwrap_or_default()
}

/// Its `iat`.
pub fn issued<P>(document: &Document<P>) -> Option<Timestamp> {
    let seconds = claims(document).get("iat").and_then(Value::as_f64)?;
    Some(Timestamp::from_seconds(seconds as u64))
}

fn decode(jwt: &str) -> Option<Value> {
    Token::parse(jwt, NESTING).ok()?.claims().ok()
}

/// For a subordinate statement or an entity configuration.
pub fn changes<P>(old: Option<&Document<P>>, new: Option<&Document<P>>, found: &mut Differences) {
    let old = old.map(claims);
    let new = new.map(claims);
    let subject = (new.as_ref().or(old.as_ref())).and_then(|claims| text(claims, "sub"));
    let subject = subject.unwrap_or_default().to_owned();
    found.compare(&subject, old.map(comparable), new.map(comparable));
}

/// Of a statement's claims, or of a listing's row.
pub fn comparable(mut claims: Value) -> Comparable {
    drop_what_passes(&mut claims, NESTED_TOKENS.len());
    let statement = claims.get("subordinate_statement").unwrap_or(&claims);
    describe(statement).comparable(Digest::of(claims.to_string().as_bytes()))
}

/// Opens the JWTs within, down to `levels` deep, so that only their claims count.
fn drop_what_passes(claims: &mut Value, levels: usize) {
    let Some(members) = claims.as_object_mut() else {
        return;
    };
    members.retain(|name, _| !PASSING_CLAIMS.contains(&name.as_str()));
    for (name, value) in members {
        if name == "trust_marks" {
            for mark in value.as_array_mut().into_iter().flatten() {
                drop_what_passes(mark, levels);
            }
        } else if levels > 0
            && NESTED_TOKENS.contains(&name.as_str())
            && let Some(inner) = value.as_str().and_then(decode)
        {
            *value = inner;
            drop_what_passes(value, levels - 1);
        }
    }
}

pub fn describe(claims: &Value) -> Description {
    let mut description = Description::default();
    description.add_fact("Issuer", text(claims, "iss").unwrap_or_default());
    for (entity_type, _) in members(claims.get("metadata_policy")) {
        description.add_fact("Metadata policy for", entity_type);
    }
    description.roles.push(Role {
        name: "Federation keys".into(),
        endpoints: Vec::new(),
        keys: keys(claims),
    });
    for (entity_type, metadata) in members(claims.get("metadata")) {
        for name in ["display_name", "client_name", "organization_name"] {
            description.add_name(text(metadata, name).unwrap_or_default());
        }
        description.roles.push(Role {
            name: entity_type.clone(),
            endpoints: endpoints(metadata),
            keys: keys(metadata),
        });
    }
    description
}

fn endpoints(metadata: &Value) -> Vec<Endpoint> {
    let mut endpoints = Vec::new();
    for (name, value) in members(Some(metadata)) {
        if !["_endpoint", "redirect_uris", "jwks_uri"]
            .iter()
            .any(|end| name.ends_with(end))
        {
            continue;
        }
        let urls = value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice);
        endpoints.extend(urls.iter().filter_map(Value::as_str).map(|url| Endpoint {
            service: name.clone(),
            binding: None,
            location: url.into(),
        }));
    }
    endpoints
}

/// Those in the `jwks` of `holder`.
fn keys(holder: &Value) -> Vec<RoleKey> {
    let keys = holder.pointer("/jwks/keys").and_then(Value::as_array);
    keys.into_iter().flatten().map(key).collect()
}

fn key(jwk: &Value) -> RoleKey {
    let parts = ["kid", "kty", "crv"].into_iter();
    let parts: Vec<_> = parts.filter_map(|name| text(jwk, name)).collect();
    RoleKey {
        purpose: text(jwk, "use").map(Into::into),
        name: Some(parts.join(", ")),
        certificate: None,
        digest: Digest::of(jwk.to_string().as_bytes()),
    }
}

fn members(object: Option<&Value>) -> impl Iterator<Item = (&String, &Value)> {
    object.and_then(Value::as_object).into_iter().flatten()
}

fn text<'a>(object: &'a Value, name: &str) -> Option<&'a str> {
    object.get(name)?.as_str()
}

//! Entity statements: an anchor's own configuration, and what it says about a subordinate.

use std::{collections::BTreeMap, sync::Arc};

use http::HeaderValue;
use serde::Deserialize;
use serde_json::{Value, value::RawValue};
use url::Url;

use super::jws::{Keys, Token};
use crate::{
    base_url::http_url,
    cache::{Bounds, Checked, Payload, Weigh},
    clock::Timestamp,
    json,
    upstream::{Cause, Failure, Reach},
};

pub const MEDIA_TYPE: HeaderValue = HeaderValue::from_static("application/entity-statement+jwt");

pub type Claims = BTreeMap<String, Box<RawValue>>;

/// What a statement has to be about.
pub struct Expected<'a> {
    pub issuer: &'a str,
    pub subject: &'a str,
    pub now: Timestamp,
    pub nesting: usize,
}

impl Expected<'_> {
    /// Returns the statement's expiry.
    pub fn verify(&self, jwt: &str, keys: &Keys) -> Result<Timestamp, Failure> {
        #[derive(Deserialize)]
        struct Registered {
            iss: String,
            sub: String,
            exp: f64,
        }
        let token = Token::parse(jwt, self.nesting)?;
        token.verify(keys)?;
        // The same key signs trust marks, which have the same three claims.
        if let Some(other) = token
            .header
            .typ
            .as_ref()
            .filter(|typ| typ.trim_start_matches("application/") != "entity-statement+jwt")
        {
            return Err(Failure::invalid(format!(
                "it is a JWT of type {other}, and no entity statement"
            )));
        }
        let Registered { iss, sub, exp } =
            json::parse(&token.payload, self.nesting).map_err(Failure::invalid)?;
        if iss != self.issuer && iss.trim_end_matches('/') == self.issuer.trim_end_matches('/') {
            return Err(Failure::invalid(format!(
                "a final slash counts: set entity_id to {iss}"
            )));
        }
        if (iss.as_str(), sub.as_str()) != (self.issuer, self.subject) {
            let expected = format!("by {} about {}", self.issuer, self.subject);
            return Err(Failure::invalid(format!(
                "it is a statement by {iss} about {sub}, and not {expected}"
            )));
        }
        match Timestamp::from_seconds(exp as u64) {
            expiry if expiry <= self.now => Err(Failure::new(
                Cause::Expired,
                format!("the statement expired at {expiry}"),
            )),
            expiry => Ok(expiry),
        }
    }
}

/// The claims of a statement that has been verified.
pub fn claims(jwt: &str, nesting: usize) -> Result<Claims, Failure> {
    json::parse(&Token::parse(jwt, nesting)?.payload, nesting).map_err(Failure::invalid)
}

pub fn text(body: &[u8]) -> &str {
    str::from_utf8(body).unwrap_or_default().trim()
}

pub fn checked<F>(parsed: F, expiry: Timestamp) -> Option<Checked<F>> {
    Some(Checked {
        parsed,
        bounds: Bounds {
            expiry,
            ..Bounds::NONE
        },
        content_type: MEDIA_TYPE,
    })
}

/// What matters here of an entity configuration.
pub struct Configuration {
    pub keys: Arc<Keys>,
    pub endpoints: Arc<Endpoints>,
}

pub struct Endpoints {
    pub list: Option<Url>,
    pub extended_list: Option<Url>,
    pub fetch: Option<Url>,
    pub others: Vec<Url>,
    pub reach: Reach,
}

impl Configuration {
    /// Its signature is checked against the `pinned` keys if there are any, else against its own.
    pub fn check(
        payload: &Payload,
        expected: &Expected<'_>,
        pinned: Option<&Arc<Keys>>,
    ) -> Result<Option<Checked<Self>>, Failure> {
        let jwt = text(&payload.body);
        let claims: Value = json::parse(
            &Token::parse(jwt, expected.nesting)?.payload,
            expected.nesting,
        )
        .map_err(Failure::invalid)?;
        let own = claims.get("jwks").and_then(Keys::read).map(Arc::new);
        let keys = own
            .or(pinned.cloned())
            .ok_or_else(|| Failure::invalid("its jwks holds no RSA or EC signing key"))?;
        let expiry = expected.verify(jwt, pinned.unwrap_or(&keys))?;

        let members = claims
            .pointer("/metadata/federation_entity")
            .and_then(Value::as_object)
            .into_iter()
            .flatten();
        let mut urls: BTreeMap<_, _> = members
            .filter(|(name, _)| name.ends_with("_endpoint"))
            .filter_map(|(name, url)| Some((name.as_str(), http_url(url.as_str()?).ok()?)))
            .filter(|(_, url)| url.scheme() == "https" || expected.issuer.starts_with("http:"))
            .collect();
        let endpoints = Endpoints {
            list: urls.remove("federation_list_endpoint"),
            extended_list: urls.remove("federation_extended_list_endpoint"),
            fetch: urls.remove("federation_fetch_endpoint"),
            others: urls.into_values().collect(),
            reach: payload.reach,
        };
        Ok(checked(
            Self {
                keys,
                endpoints: Arc::new(endpoints),
            },
            expiry,
        ))
    }
}

impl Weigh for Configuration {
    fn weight(&self) -> usize {
        512 * self.keys.len() + 256 * (3 + self.endpoints.others.len())
    }
}

//! The checks that every entity statement must pass before it is cached.

use std::collections::BTreeMap;

use http::HeaderValue;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::jws::{Keys, Token, check_unexpired};
use crate::{
    cache::{Bounds, Checked},
    clock::Timestamp,
    upstream::Failure,
};

pub const MEDIA_TYPE: HeaderValue = HeaderValue::from_static("application/entity-statement+jwt");

/// The `typ` of an entity statement.
pub const KIND: &str = "entity-statement+jwt";

/// A JSON object whose members are passed on as they were written.
pub type RawClaims = BTreeMap<String, Box<RawValue>>;

/// Who has to have issued a statement, and about whom.
pub struct Expected<'a> {
    pub issuer: &'a str,
    pub subject: &'a str,
    pub now: Timestamp,
    /// The limit on the depth of JSON.
    pub nesting: usize,
}

#[derive(Deserialize)]
struct RegisteredClaims {
    iss: String,
    sub: String,
    exp: f64,
}

impl Expected<'_> {
    /// Checks the signature, the type, `iss`, `sub` and `exp`. Returns the statement's expiry.
    pub fn verify(&self, jwt: &str, keys: &Keys) -> Result<Timestamp, Failure> {
        let token = Token::parse(jwt, self.nesting)?;
        token.verify(keys)?;
        token.refuse_other_kind(KIND, "entity statement")?;
        let RegisteredClaims { iss, sub, exp } = token.claims()?;
        self.check_parties(&iss, &sub)?;
        check_unexpired(Some(exp), self.now)
    }

    fn check_parties(&self, iss: &str, sub: &str) -> Result<(), Failure> {
        if iss != self.issuer && iss.trim_end_matches('/') == self.issuer.trim_end_matches('/') {
            return Err(Failure::invalid(format!(
                "a final slash counts: set entity_id to {iss}"
            )));
        }
        if iss != self.issuer || sub != self.subject {
            return Err(Failure::invalid(format!(
                "it is a statement by {iss} about {sub}, and not by {} about {}",
                self.issuer, self.subject
            )));
        }
        Ok(())
    }
}

/// The JWT in a response's body. It is empty if the body is no text.
pub fn text(body: &[u8]) -> &str {
    str::from_utf8(body).unwrap_or_default().trim()
}

/// What the cache is told about a statement that has passed.
pub fn checked<P>(parsed: P, expiry: Timestamp) -> Checked<P> {
    Checked {
        parsed,
        bounds: Bounds {
            expiry,
            ..Bounds::NONE
        },
        content_type: MEDIA_TYPE,
    }
}

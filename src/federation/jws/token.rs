//! A signed JWT, and the check of its signature.

use std::time::Duration;

use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};

use super::keys::{Keys, decode};
use crate::{
    clock::Timestamp,
    json,
    upstream::{Cause, Failure},
};

/// An `iat` may lie this far ahead of our clock.
const CLOCK_SKEW: Duration = Duration::from_secs(60);

/// A JWT that is split and decoded, but not yet verified.
pub struct Token<'a> {
    header: Header,
    payload: Vec<u8>,
    /// The text that the signature covers.
    signed: &'a str,
    proof: Vec<u8>,
    nesting: usize,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    typ: Option<String>,
    crit: Option<IgnoredAny>,
}

impl<'a> Token<'a> {
    /// `nesting` is the limit on the depth of its JSON.
    pub fn parse(text: &'a str, nesting: usize) -> Result<Self, Failure> {
        Self::split(text, nesting).ok_or_else(|| {
            let text = text.trim();
            let has_the_shape = text.split('.').count() == 3 && !text.contains([' ', '<', '{']);
            let cause = if has_the_shape {
                Cause::Invalid
            } else {
                Cause::Unrelated
            };
            Failure::new(cause, "it is not a signed JWT")
        })
    }

    fn split(text: &'a str, nesting: usize) -> Option<Self> {
        let (signed, proof) = text.trim().rsplit_once('.')?;
        let (header, payload) = signed.split_once('.')?;
        Some(Self {
            header: json::parse(&decode(header)?, nesting).ok()?,
            payload: decode(payload)?,
            signed,
            proof: decode(proof)?,
            nesting,
        })
    }

    /// Its `typ`, without the optional `application/` (RFC 7515, section 4.1.9).
    fn kind(&self) -> Option<&str> {
        Some(self.header.typ.as_ref()?.trim_start_matches("application/"))
    }

    /// Fails if it has a `typ` other than `kind`. One key signs several kinds with the same claims.
    pub fn refuse_other_kind(&self, kind: &str, noun: &str) -> Result<(), Failure> {
        match self.kind() {
            Some(other) if other != kind => Err(Failure::invalid(format!(
                "it is a JWT of type {other}, and no {noun}"
            ))),
            _ => Ok(()),
        }
    }

    /// Fails unless it has this `typ` and a `kid`, as all that goes into a trust chain must.
    pub fn require_kind(&self, kind: &str) -> Result<(), Failure> {
        if self.kind() != Some(kind) {
            return Err(Failure::invalid(format!("its typ is not {kind}")));
        }
        if self.header.kid.as_ref().is_none_or(String::is_empty) {
            return Err(Failure::invalid("its header has no kid"));
        }
        Ok(())
    }

    pub fn key_id(&self) -> Option<&str> {
        self.header.kid.as_deref()
    }

    pub fn claims<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        json::parse(&self.payload, self.nesting).map_err(Failure::invalid)
    }

    pub fn verify(&self, keys: &Keys) -> Result<(), Failure> {
        let Header { alg, kid, crit, .. } = &self.header;
        let families = ["RS", "PS", "ES", "Ed"];
        if !families.iter().any(|family| alg.starts_with(family)) {
            return Err(untrusted(&format!("the algorithm {alg} is not allowed")));
        }
        if crit.is_some() {
            return Err(untrusted("its header has critical extensions"));
        }
        let mut candidates = keys.named(kid.as_deref()).peekable();
        if candidates.peek().is_none() {
            let kid = kid.as_deref().unwrap_or_default();
            let problem = format!("bad signature: the key {kid} is unknown");
            return Err(Failure::new(Cause::UnknownKey, problem));
        }
        if candidates.any(|key| key.verifies(alg, self.signed.as_bytes(), &self.proof)) {
            Ok(())
        } else {
            Err(untrusted("it was altered, or signed by another key"))
        }
    }
}

/// The time that a NumericDate stands for, with its fraction. None stands for never.
pub fn numeric_date(seconds: Option<f64>) -> Timestamp {
    seconds.map_or(Timestamp::NEVER, |seconds| {
        Timestamp::from_micros((seconds * 1e6) as u64)
    })
}

pub fn check_issued(iat: f64, now: Timestamp) -> Result<(), Failure> {
    let issued = numeric_date(Some(iat));
    if issued > now + CLOCK_SKEW {
        return Err(Failure::invalid(format!(
            "it was issued in the future, at {issued}"
        )));
    }
    Ok(())
}

/// Returns the time that `exp` stands for, unless that has passed.
pub fn check_unexpired(exp: Option<f64>, now: Timestamp) -> Result<Timestamp, Failure> {
    let expiry = numeric_date(exp);
    if expiry <= now {
        return Err(Failure::new(
            Cause::Expired,
            format!("it expired at {expiry}"),
        ));
    }
    Ok(expiry)
}

fn untrusted(problem: &str) -> Failure {
    Failure::new(Cause::Untrusted, format!("bad signature: {problem}"))
}

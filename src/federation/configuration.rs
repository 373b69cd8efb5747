//! An entity's statement about itself, which names its keys and endpoints.

use std::sync::Arc;

use serde_json::Value;
use url::Url;

use super::{
    jws::{Keys, Token},
    statement::{self, Expected},
};
use crate::{
    base_url::http_url,
    cache::{Checked, Payload, Weigh},
    upstream::{Failure, Reach},
};

/// Where an entity publishes its configuration, below its identifier.
pub const WELL_KNOWN: &str = ".well-known/openid-federation";

/// What is kept, in parsed form, of a verified entity configuration.
#[derive(Clone)]
pub struct Configuration {
    pub keys: Arc<Keys>,
    pub endpoints: Arc<Endpoints>,
}

/// The federation endpoints of one entity.
pub struct Endpoints {
    pub list: Option<Url>,
    pub extended_list: Option<Url>,
    pub fetch: Option<Url>,
    pub others: Vec<Url>,
    /// Which addresses these URLs may lead to.
    pub reach: Reach,
}

impl Configuration {
    /// Its signature is checked against the `pinned` keys if there are any, else against its own.
    pub fn check(
        payload: &Payload,
        expected: &Expected<'_>,
        pinned: Option<&Arc<Keys>>,
    ) -> Result<Checked<Self>, Failure> {
        let jwt = statement::text(&payload.body);
        let claims: Value = Token::parse(jwt, expected.nesting)?.claims()?;
        let own_keys = claims.get("jwks").and_then(Keys::read).map(Arc::new);
        let keys = own_keys
            .or(pinned.cloned())
            .ok_or_else(|| Failure::invalid("its jwks holds no RSA or EC signing key"))?;
        let expiry = expected.verify(jwt, pinned.unwrap_or(&keys))?;

        let endpoints = Endpoints::read(&claims, expected.issuer, payload.reach);
        let configuration = Self {
            keys,
            endpoints: Arc::new(endpoints),
        };
        Ok(statement::checked(configuration, expiry))
    }
}

impl Weigh for Configuration {
    fn weight(&self) -> usize {
        512 * self.keys.len() + 256 * (3 + self.endpoints.others.len())
    }
}

impl Endpoints {
    /// An endpoint is skipped if it is no URL, or is http while its entity is https.
    fn read(claims: &Value, entity_id: &str, reach: Reach) -> Self {
        let mut endpoints = Self {
            list: None,
            extended_list: None,
            fetch: None,
            others: Vec::new(),
            reach,
        };
        let metadata = claims.pointer("/metadata/federation_entity");
        for (name, value) in metadata.and_then(Value::as_object).into_iter().flatten() {
            let Some(url) = value.as_str().and_then(|text| http_url(text).ok()) else {
                continue;
            };
            if url.scheme() != "https" && !entity_id.starts_with("http:") {
                continue;
            }
            match name.as_str() {
                "federation_list_endpoint" => endpoints.list = Some(url),
                "federation_extended_list_endpoint" => endpoints.extended_list = Some(url),
                "federation_fetch_endpoint" => endpoints.fetch = Some(url),
                other if other.ends_with("_endpoint") => endpoints.others.push(url),
                _ => {}
            }
        }
        endpoints
    }
}

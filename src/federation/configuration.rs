//! An entity's statement about itself, which names its keys and endpoints.

use std::sync::Arc;

use http::HeaderValue;
use serde_json::Value;

use super::{
    endpoints::Endpoints,
    jws::{Keys, Token},
    statement::{self, Expected},
};
use crate::{
    base_url::BaseUrl,
    cache::{Cache, Checked, Fetch, Origin, Payload, Weigh},
    clock::Timestamp,
    upstream::{Failure, Request, Upstream},
};

/// What is kept, in parsed form, of a verified entity configuration.
#[derive(Clone)]
pub struct Configuration {
    /// The entity's identifier.
    pub id: Arc<str>,
    pub keys: Arc<Keys>,
    pub endpoints: Arc<Endpoints>,
}

/// Whose configuration a document has to be.
#[derive(Clone)]
pub enum Owner {
    /// Its signature is checked against the `pinned` keys if there are any, else against its own.
    Named {
        id: Arc<str>,
        pinned: Option<Arc<Keys>>,
    },
    /// The entity that publishes at this URL, whether or not its identifier ends in a slash.
    At(BaseUrl),
}

impl Owner {
    /// The source that sends `request`, and checks that the answer is the configuration of this owner.
    pub fn fetch(
        self,
        cache: &Cache,
        upstream: &Arc<Upstream>,
        request: Request,
    ) -> Fetch<Configuration> {
        let origin = Origin::Upstream(Arc::clone(upstream));
        let nesting = cache.network.limits.nesting;
        Fetch::new(&cache.network, origin, request, move |payload, now| {
            self.check(payload, now, nesting).map(Some)
        })
    }

    pub fn check(
        &self,
        payload: &Payload,
        now: Timestamp,
        nesting: usize,
    ) -> Result<Checked<Configuration>, Failure> {
        let jwt = statement::text(&payload.body);
        let claims: Value = Token::parse(jwt, nesting)?.claims()?;
        let (id, pinned) = match self {
            Self::Named { id, pinned } => (Arc::clone(id), pinned.as_ref()),
            Self::At(base) => (spelling_of(base, &claims), None),
        };
        let own_keys = claims.get("jwks").and_then(Keys::read).map(Arc::new);
        let keys = own_keys
            .or(pinned.cloned())
            .ok_or_else(|| Failure::invalid("its jwks holds no usable signing key"))?;
        let expected = Expected {
            issuer: &id,
            subject: &id,
            now,
            nesting,
        };
        let expiry = expected.verify(jwt, pinned.unwrap_or(&keys))?;

        let mut endpoints = Endpoints::read(&claims, &id, payload.reach);
        let allow_origin = payload.allow_origin.as_deref();
        endpoints.allow_origin = allow_origin.and_then(|origin| HeaderValue::from_str(origin).ok());
        let endpoints = Arc::new(endpoints);
        Ok(statement::checked(
            Configuration {
                id,
                keys,
                endpoints,
            },
            expiry,
        ))
    }
}

/// The `sub` of `claims` if that is a way to write `base`, else `base` itself.
fn spelling_of(base: &BaseUrl, claims: &Value) -> Arc<str> {
    match claims.get("sub").and_then(Value::as_str) {
        Some(sub) if sub.parse().as_ref() == Ok(base) => sub.into(),
        _ => base.url().as_str().into(),
    }
}

impl Weigh for Configuration {
    fn weight(&self) -> usize {
        let urls = self
            .endpoints
            .all
            .iter()
            .map(|endpoint| 128 + endpoint.url.as_str().len());
        256 + self.id.len() + 512 * self.keys.len() + urls.sum::<usize>()
    }
}

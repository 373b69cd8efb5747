//! The answers of an entity's other GET endpoints, such as `resolve`, cached as they are.
//!
//! A signed answer must verify under the entity's keys, and is never served past its `exp`. An error
//! reaches the client with the entity's own body, which a [`crate::cache::Fetch`] would not keep.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};

use super::relay::accept;
use crate::{
    cache::{Bounds, Entry, Freshness, Source, Stored, Subject, Validators, Value, Wait, Weigh},
    clock::Timestamp,
    digest::{Digest, Fingerprint},
    federation::{
        configuration::Configuration,
        endpoints::{Endpoint, Kind},
        entity::Entity,
        jws::{Token, check_unexpired},
        parameters::Parameters,
        statement::text,
        wire::with_cors,
    },
    json,
    reply::{Call, Problem, Reply, Representation, Storable},
    upstream::{Failure, Purpose, Request, Response, Upstream},
    work,
};

const RESOLVE_RESPONSE: &str = "resolve-response+jwt";

/// The cache's source for one request to one endpoint.
struct Query {
    upstream: Arc<Upstream>,
    request: Request,
    check: Arc<Check>,
    entity: Arc<Entity>,
}

/// What a good answer has to be.
struct Check {
    issuer: Configuration,
    kind: Kind,
    /// The `sub` of the request.
    subject: Option<String>,
    nesting: usize,
}

/// A 200, or the entity's refusal.
struct Answered {
    head: Head,
    body: Representation,
    expiry: Timestamp,
}

/// What is kept beside the body. The fields and their order are part of the stores' format.
#[derive(Clone, Serialize, Deserialize)]
struct Head {
    status: u16,
    content_type: Option<String>,
    allow_origin: Option<String>,
    challenge: Option<String>,
}

#[derive(Deserialize)]
struct SignedClaims {
    sub: Option<String>,
    exp: Option<f64>,
}

pub async fn answer(
    call: &Call<'_>,
    entity: &Arc<Entity>,
    endpoint: &Endpoint,
) -> Result<Reply, Problem> {
    let accept = match endpoint.kind {
        Kind::Resolve => HeaderValue::from_static("application/resolve-response+jwt"),
        Kind::Keys | Kind::SignedKeys => HeaderValue::from_static("*/*"),
        _ => accept(call.head),
    };
    // A key set takes no parameters, so none gets a client past its copy.
    let query = match endpoint.kind {
        Kind::Keys | Kind::SignedKeys => endpoint.url.query().unwrap_or_default(),
        _ => call.query(),
    };
    let subject = Parameters(query).first("sub");
    // The order of different parameters does not change the answer.
    let mut pairs: Vec<_> = form_urlencoded::parse(query.as_bytes()).collect();
    pairs.sort_by(|first, second| first.0.cmp(&second.0));
    let question = Fingerprint::new("query")
        .with(endpoint.url.as_str())
        .with(&accept)
        .with_all(
            pairs
                .iter()
                .flat_map(|(name, value)| [name.as_bytes(), value.as_bytes()]),
        );

    let asking = entity.with_current_keys(|issuer| {
        let namespace = entity
            .namespace
            .variant_verified_by(question.clone(), issuer.keys.digest);
        let key = namespace.key(subject.as_ref().map(Subject::of).unwrap_or_default());
        let check = Check {
            issuer,
            kind: endpoint.kind,
            subject: subject.clone(),
            nesting: entity.cache.network.limits.nesting,
        };
        let accept = accept.clone();
        let source = move || Query::new(entity, endpoint, query, accept, check);
        async move { entity.cache.get(&key, Wait::Fully, source).await }
    });
    let answer = asking.await?;
    let answered = answer.required()?;
    let head = &answered.head;
    let mut reply = match StatusCode::from_u16(head.status) {
        Ok(status) if status != StatusCode::OK => call
            .reply(status, answered.body.body().clone(), answer.validity())
            .with(header::CONTENT_TYPE, answered.body.content_type().clone()),
        _ => call.found(&answered.body, answer.validity(), None).await,
    };
    if let Some(challenge) = header_value(&head.challenge) {
        reply = reply.with(header::WWW_AUTHENTICATE, challenge);
    }
    Ok(with_cors(reply, header_value(&head.allow_origin).as_ref()))
}

impl Query {
    fn new(
        entity: &Arc<Entity>,
        endpoint: &Endpoint,
        query: &str,
        accept: HeaderValue,
        check: Check,
    ) -> Self {
        let mut url = endpoint.url.clone();
        url.set_query(Some(query).filter(|query| !query.is_empty()));
        let (upstream, mut request) = entity.request(endpoint, url, accept);
        request.is_custom = true;
        request.purpose = Purpose::Search;
        Self {
            upstream,
            request,
            check: Arc::new(check),
            entity: Arc::clone(entity),
        }
    }

    async fn examine(&self, head: Head, body: Bytes) -> Result<Arc<Answered>, Failure> {
        let check = Arc::clone(&self.check);
        let now = self.entity.cache.now();
        work::by_size(body.len(), move || {
            let expiry = if head.is_refusal() {
                Timestamp::NEVER
            } else {
                check.run(&body, now)?
            };
            let unknown = HeaderValue::from_static("application/octet-stream");
            let body =
                Representation::new(body, header_value(&head.content_type).unwrap_or(unknown));
            Ok(Arc::new(Answered { head, body, expiry }))
        })
        .await?
    }
}

impl Source for Query {
    type Value = Answered;

    fn upstream(&self) -> Option<&Upstream> {
        Some(&self.upstream)
    }

    async fn load(&self, copy: Option<&Entry<Answered>>) -> Result<Entry<Answered>, Failure> {
        let mirror = self.upstream.first();
        let copy = copy.filter(|copy| {
            copy.value
                .as_ref()
                .is_some_and(|known| !known.head.is_refusal())
        });
        let validator = copy.and_then(|copy| copy.validators.validator());
        let request = self
            .request
            .aimed_at(self.request.target.clone(), validator);
        let response = mirror.relay(&request).await?;

        let confirmed = copy.filter(|_| response.status == StatusCode::NOT_MODIFIED);
        let examined = match confirmed.and_then(|copy| copy.value.as_ref()) {
            Some(known) => self.check_again(known).await,
            None => {
                let has_copy = copy.is_some_and(|copy| copy.is_usable(response.received));
                let head = Head::of(&response, has_copy)?;
                self.examine(head, response.body.clone()).await
            }
        };
        let answered = examined.map_err(|failure| mirror.reject(failure))?;
        let validators = Validators::of(&response, confirmed.map(|copy| &copy.validators));
        let freshness = self.freshness(Some(&answered), &validators, response.received);
        Ok(Entry::new(Some(answered), freshness, validators).given_by(mirror))
    }

    async fn restore(&self, stored: Stored) -> Result<Arc<Answered>, Failure> {
        let bytes = stored.bytes;
        let (head, body) = postcard::take_from_bytes(&bytes).map_err(Failure::invalid)?;
        self.examine(head, bytes.slice_ref(body)).await
    }

    async fn check_again(&self, known: &Arc<Answered>) -> Result<Arc<Answered>, Failure> {
        self.examine(known.head.clone(), known.body.body().clone())
            .await
    }

    fn freshness(
        &self,
        answered: Option<&Answered>,
        validators: &Validators,
        received: Timestamp,
    ) -> Freshness {
        let document = answered.filter(|answered| !answered.head.is_refusal());
        let bounds = document.map(|document| Bounds {
            expiry: document.expiry,
            // A status has to be current, so its copy serves only in an outage.
            max_lifetime: match self.check.kind {
                Kind::TrustMarkStatus => Duration::ZERO,
                _ => Duration::MAX,
            },
        });
        let rules = self.upstream.lifetimes();
        let mut freshness =
            Freshness::new(&validators.terms, bounds, rules, received, fastrand::f64());
        if document.is_none() {
            // A 404 is kept for its lifetime, but never stands in for an outage. No other refusal is kept.
            freshness.while_revalidate_until = freshness.fresh_until;
            freshness.slow_until = freshness.fresh_until;
            freshness.if_error_until = freshness.fresh_until;
            if answered.is_none_or(|answered| answered.head.status != StatusCode::NOT_FOUND) {
                freshness.storable = Storable::No;
            }
        }
        freshness
    }

    fn is_optional(&self) -> bool {
        true
    }

    fn is_bulk(&self) -> bool {
        false
    }

    fn is_ailing(&self) -> bool {
        self.upstream.is_ailing(self.request.purpose)
    }
}

impl Check {
    /// Returns the expiry of a 200 with this `body`.
    fn run(&self, body: &[u8], now: Timestamp) -> Result<Timestamp, Failure> {
        if self.kind == Kind::Keys {
            let set: serde_json::Value =
                json::parse(body, self.nesting).map_err(Failure::invalid)?;
            let is_set = set.get("keys").is_some_and(serde_json::Value::is_array);
            return is_set
                .then_some(Timestamp::NEVER)
                .ok_or_else(|| Failure::invalid("it is no JWK set"));
        }
        let token = match Token::parse(text(body), self.nesting) {
            Ok(token) => token,
            Err(failure) if matches!(self.kind, Kind::Resolve | Kind::SignedKeys) => {
                return Err(failure);
            }
            Err(_) => return Ok(Timestamp::NEVER),
        };
        token.verify(&self.issuer.keys)?;
        let claims: SignedClaims = token.claims()?;
        if self.kind == Kind::Resolve {
            token.refuse_other_kind(RESOLVE_RESPONSE, "resolve response")?;
            if self.subject.is_some() && claims.sub != self.subject {
                return Err(Failure::invalid("it resolves another entity"));
            }
        }
        if self.kind == Kind::SignedKeys {
            token.refuse_other_kind("jwk-set+jwt", "signed JWK set")?;
        }
        check_unexpired(claims.exp, now)
    }
}

impl Head {
    /// Fails unless `response` is a 200, or a refusal that the entity means. What may be a firewall's is
    /// passed on too, unless the caller `has_copy`.
    fn of(response: &Response, has_copy: bool) -> Result<Self, Failure> {
        if response.status != StatusCode::OK {
            let failure = Failure::from_status(response);
            let is_passed_on = failure.is_refusal() || (failure.is_forbidden() && !has_copy);
            if !is_passed_on {
                return Err(failure);
            }
        }
        Ok(Self {
            status: response.status.as_u16(),
            content_type: header_text(response, header::CONTENT_TYPE),
            allow_origin: header_text(response, header::ACCESS_CONTROL_ALLOW_ORIGIN),
            challenge: header_text(response, header::WWW_AUTHENTICATE),
        })
    }

    fn is_refusal(&self) -> bool {
        self.status != StatusCode::OK
    }
}

impl Weigh for Answered {
    fn weight(&self) -> usize {
        let head = &self.head;
        let texts = [&head.content_type, &head.allow_origin, &head.challenge];
        size_of::<Self>()
            + self.body.weight()
            + texts.into_iter().flatten().map(String::len).sum::<usize>()
    }
}

impl Value for Answered {
    fn digest(&self) -> &Digest {
        self.body.digest()
    }

    fn expiry(&self) -> Timestamp {
        self.expiry
    }

    fn write_to(&self, record: Vec<u8>) -> postcard::Result<Vec<u8>> {
        let mut record = postcard::to_extend(&self.head, record)?;
        record.extend_from_slice(self.body.body());
        Ok(record)
    }
}

fn header_text(response: &Response, name: HeaderName) -> Option<String> {
    Some(response.headers.get(name)?.to_str().ok()?.into())
}

fn header_value(text: &Option<String>) -> Option<HeaderValue> {
    HeaderValue::from_str(text.as_ref()?).ok()
}

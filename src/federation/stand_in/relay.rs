//! Passing a request on to an entity, and its answer back, without the cache.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, header, request::Parts};

use crate::{
    federation::{endpoints::Endpoint, entity::Entity},
    reply::{Call, Outcome, Problem, Reply, Validity},
    upstream::Purpose,
};

const REQUEST_HEADERS: [HeaderName; 4] = [
    header::CONTENT_TYPE,
    header::ORIGIN,
    header::ACCESS_CONTROL_REQUEST_METHOD,
    header::ACCESS_CONTROL_REQUEST_HEADERS,
];

const RESPONSE_HEADERS: [HeaderName; 7] = [
    header::CONTENT_TYPE,
    header::RETRY_AFTER,
    header::WWW_AUTHENTICATE,
    header::ACCESS_CONTROL_ALLOW_ORIGIN,
    header::ACCESS_CONTROL_ALLOW_METHODS,
    header::ACCESS_CONTROL_ALLOW_HEADERS,
    header::ACCESS_CONTROL_MAX_AGE,
];

/// Whether only the entity can answer: a POST, which may authenticate its client, or a browser's
/// preflight.
pub fn is_needed(head: &Parts) -> bool {
    let is_preflight = head.method == Method::OPTIONS
        && head
            .headers
            .contains_key(header::ACCESS_CONTROL_REQUEST_METHOD);
    is_preflight || head.method == Method::POST
}

/// The client's `Accept`.
pub fn accept(head: &Parts) -> HeaderValue {
    let accept = head.headers.get(header::ACCEPT).cloned();
    accept.unwrap_or(HeaderValue::from_static("*/*"))
}

pub async fn relay(
    call: &Call<'_>,
    entity: &Entity,
    endpoint: &Endpoint,
    body: Bytes,
) -> Result<Reply, Problem> {
    let mut url = endpoint.url.clone();
    url.set_query(call.head.uri.query());
    let (upstream, mut request) = entity.request(endpoint, url, accept(call.head));
    request.is_custom = true;
    request.purpose = Purpose::Search;
    request.body = body;
    if call.head.method != Method::HEAD {
        request.method = call.head.method.clone();
    }
    for name in REQUEST_HEADERS {
        if let Some(value) = call.head.headers.get(&name) {
            request.headers.push((name, value.clone()));
        }
    }

    let response = upstream.first().relay(&request).await?;
    let validity = Validity::unstorable(call.now(), Outcome::Bypass);
    let mut reply = call.reply(response.status, response.body.clone(), validity);
    for name in RESPONSE_HEADERS {
        if let Some(value) = response.headers.get(&name) {
            reply = reply.with(name, value.clone());
        }
    }
    Ok(reply)
}

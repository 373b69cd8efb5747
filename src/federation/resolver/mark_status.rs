//! Asking the issuer of a trust mark whether it is still active (Federation 1.0, section 8.4).

use std::sync::Arc;

use http::{HeaderValue, Method, header};

use super::{
    chain::Criteria,
    reader::{Reader, Vouched},
    trust_mark::{Status, TrustMark},
};
use crate::{
    cache::{Fetch, Origin, Subject},
    digest::Fingerprint,
    federation::endpoints::{Endpoint, Kind},
    upstream::{Failure, Purpose},
};

/// What `issuer` says about the `mark` of `holder`. A mark is active if its issuer has no status endpoint.
pub async fn ask(
    reader: &Reader,
    issuer: &Vouched,
    holder: &str,
    mark: &TrustMark,
) -> Result<Status, Failure> {
    let configuration = &issuer.chain.configuration.parsed;
    let Some(endpoint) = configuration.endpoints.get(Kind::TrustMarkStatus) else {
        return Ok(Status::Active);
    };
    let entity = &issuer.entity;
    let question = Fingerprint::new("trust mark status").with(&mark.trust_mark);
    let namespace = entity
        .namespace
        .variant_verified_by(question, configuration.keys.digest);
    let key = namespace.key(Subject::of(holder));
    let answer = entity
        .get(&key, reader.need(), || fetch(issuer, endpoint, mark))
        .await;
    let answer = answer.inspect_err(|_| reader.note_outage())?;
    reader.note(&answer);
    // A 404 says that the issuer does not know the mark.
    Ok(answer
        .value()
        .map_or(Status::Inactive, |status| status.parsed))
}

fn fetch(issuer: &Vouched, endpoint: &Endpoint, mark: &TrustMark) -> Fetch<Status> {
    let accept = HeaderValue::from_static("application/trust-mark-status-response+jwt");
    let (upstream, mut request) = issuer
        .entity
        .request(endpoint, endpoint.url.clone(), accept);
    let mut form = form_urlencoded::Serializer::new(String::new());
    request.body = form
        .append_pair("trust_mark", &mark.trust_mark)
        .finish()
        .into();
    request.method = Method::POST;
    request.is_custom = true;
    // A status endpoint that is down must not stop the fetching of statements.
    request.purpose = Purpose::Name;
    let form_type = HeaderValue::from_static("application/x-www-form-urlencoded");
    request.headers.push((header::CONTENT_TYPE, form_type));

    let mark = mark.clone();
    let keys = Arc::clone(&issuer.chain.configuration.parsed.keys);
    let network = &issuer.entity.cache.network;
    let nesting = network.limits.nesting;
    Fetch::new(
        network,
        Origin::Upstream(upstream),
        request,
        move |payload, now| {
            mark.check_status(payload, &keys, Criteria { now, nesting })
                .map(Some)
        },
    )
}

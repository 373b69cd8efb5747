//! Asking the issuer of a trust mark whether it is still active (Federation 1.0, section 8.4).

use std::sync::Arc;

use http::{HeaderValue, Method, StatusCode, header};

use super::{
    chain::Criteria,
    reader::{Reader, Vouched},
    trust_mark::{Status, TrustMark},
};
use crate::{
    cache::{Fetch, Origin, Subject},
    digest::Fingerprint,
    federation::{
        endpoints::{Endpoint, Kind},
        entity::Need,
    },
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
    let by = |method| move || fetch(issuer, endpoint, mark, method);
    let mut answer = entity.get(&key, reader.need(), by(Method::POST)).await;
    // A departure: Sweden's issuers take only GET.
    let failure = answer
        .as_ref()
        .map_or_else(Some, |copy| copy.failure.as_ref());
    if failure.is_some_and(|own| own.has_status(StatusCode::METHOD_NOT_ALLOWED)) {
        answer = entity.get(&key, Need::Revalidated, by(Method::GET)).await;
    }
    let answer = answer.inspect_err(|_| reader.note_outage())?;
    reader.note(&answer);
    // A 404 says that the issuer does not know the mark.
    Ok(answer
        .value()
        .map_or(Status::Inactive, |status| status.parsed))
}

fn fetch(issuer: &Vouched, endpoint: &Endpoint, mark: &TrustMark, method: Method) -> Fetch<Status> {
    let accept = HeaderValue::from_static("application/trust-mark-status-response+jwt");
    let mut url = endpoint.url.clone();
    if method == Method::GET {
        url.query_pairs_mut()
            .append_pair("trust_mark", &mark.trust_mark);
    }
    let (upstream, mut request) = issuer.entity.request(endpoint, url, accept);
    if method == Method::POST {
        let mut form = form_urlencoded::Serializer::new(String::new());
        request.body = form
            .append_pair("trust_mark", &mark.trust_mark)
            .finish()
            .into();
        let form_type = HeaderValue::from_static("application/x-www-form-urlencoded");
        request.headers.push((header::CONTENT_TYPE, form_type));
    }
    request.method = method;
    request.is_custom = true;
    // A status endpoint that is down must not stop the fetching of statements.
    request.purpose = Purpose::Name;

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

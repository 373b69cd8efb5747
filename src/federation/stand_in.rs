//! Answering at an upstream's own URLs, for clients that take them from its signed configuration.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header, uri::Authority};
use url::Url;

use super::{Federation, Member};
use crate::{
    reply::{Call, Outcome, Problem, Reply, Validity},
    upstream::{Failure, Reach, Request, Target},
};

/// Which upstream's endpoint a request is addressed to.
pub struct Role {
    member: usize,
    kind: Kind,
    url: Url,
    reach: Reach,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Configuration,
    List,
    ExtendedList,
    Fetch,
    Other,
}

impl Federation {
    /// None unless the request's host, port and path are those of an upstream's endpoint.
    pub fn role(&self, authority: &Authority, target: &Uri) -> Option<Role> {
        self.members
            .iter()
            .enumerate()
            .filter(|_| self.stand_in)
            .find_map(|(member, Member { anchor, .. })| {
                let known = anchor.known_endpoints();
                let advertised = known.iter().flat_map(|known| {
                    let named = [
                        (Kind::List, &known.list),
                        (Kind::ExtendedList, &known.extended_list),
                        (Kind::Fetch, &known.fetch),
                    ];
                    let named = named
                        .into_iter()
                        .filter_map(|(kind, url)| Some((kind, url.as_ref()?)));
                    named
                        .chain(known.others.iter().map(|url| (Kind::Other, url)))
                        .map(|(kind, url)| (kind, url, known.reach))
                });
                // Endpoints may share a path and differ in their query. The more specific wins.
                let (kind, url, reach) = advertised
                    .chain([(
                        Kind::Configuration,
                        &anchor.configuration_url,
                        Reach::Anywhere,
                    )])
                    .filter(|(_, url, _)| is_addressed(url, authority, target))
                    .min_by_key(|(_, url, _)| std::cmp::Reverse(url.query_pairs().count()))?;
                Some(Role {
                    member,
                    kind,
                    url: url.clone(),
                    reach,
                })
            })
    }

    pub async fn stand_in(
        &self,
        call: &Call<'_>,
        role: Role,
        body: Bytes,
    ) -> Result<Reply, Problem> {
        let members = self
            .members
            .get(role.member..=role.member)
            .unwrap_or_default();
        let member = members
            .first()
            .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "no such upstream"))?;
        if call.head.method == Method::POST {
            return relay(call, member, role, body).await;
        }
        call.require_get()
            .map_err(|problem| problem.allowing("GET, HEAD, POST"))?;
        match role.kind {
            Kind::List => self.list(call, members).await,
            Kind::ExtendedList => self.list_extended(call, members).await,
            Kind::Fetch => self.fetch(call, members).await,
            Kind::Other => relay(call, member, role, Bytes::new()).await,
            Kind::Configuration => {
                let answer = member.anchor.configuration.get().await?;
                let configuration = answer.required()?;
                Ok(call
                    .found(
                        configuration,
                        answer.validity(),
                        configuration.last_modified.as_ref(),
                    )
                    .await)
            }
        }
    }
}

fn is_addressed(url: &Url, authority: &Authority, target: &Uri) -> bool {
    let asked = || form_urlencoded::parse(target.query().unwrap_or_default().as_bytes());
    url.path() == target.path()
        && url
            .host_str()
            .is_some_and(|host| host.eq_ignore_ascii_case(authority.host()))
        && authority.port_u16().map_or(url.port().is_none(), |port| {
            url.port_or_known_default() == Some(port)
        })
        && url.query_pairs().all(|own| asked().any(|pair| pair == own))
}

/// Uncached: the answer may depend on who asks, or has to be current.
async fn relay(
    call: &Call<'_>,
    member: &Member,
    role: Role,
    body: Bytes,
) -> Result<Reply, Problem> {
    let Role { mut url, reach, .. } = role;
    url.set_query(call.head.uri.query());
    let copy = |from: &HeaderMap, name| {
        Some((from.get(&name)?.clone(), name)).map(|(value, name)| (name, value))
    };
    let accept = call
        .head
        .headers
        .get(header::ACCEPT)
        .cloned()
        .unwrap_or(HeaderValue::from_static("*/*"));
    let method = if call.head.method == Method::POST {
        Method::POST
    } else {
        Method::GET
    };
    let mut request = Request {
        method,
        body,
        is_custom: true,
        ..Request::get(Target::At(Box::new(url), reach), accept)
    };
    request
        .headers
        .extend(copy(&call.head.headers, header::CONTENT_TYPE));

    let result = member.anchor.upstream.first().send(&request).await;
    let response = result
        .as_ref()
        .or_else(|failure| failure.response().ok_or_else(|| Failure::clone(failure)))?;
    let mut reply = call.reply(
        response.status,
        response.body.clone(),
        Validity::unstorable(call.now(), Outcome::Bypass),
    );
    let passed = [
        header::CONTENT_TYPE,
        header::RETRY_AFTER,
        header::WWW_AUTHENTICATE,
    ];
    reply.response.headers_mut().extend(
        passed
            .into_iter()
            .filter_map(|name| copy(&response.headers, name)),
    );
    Ok(reply)
}

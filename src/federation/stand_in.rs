//! Answering at an upstream's own URLs, for clients that take them from its signed configuration.

use std::cmp::Reverse;

use bytes::Bytes;
use http::{HeaderValue, Method, StatusCode, Uri, header, uri::Authority};
use url::Url;

use super::{fetch, member::Member, merged::Merger};
use crate::{
    reply::{Call, Outcome, Problem, Reply, Validity},
    upstream::{Purpose, Reach, Request, Target},
};

/// Which endpoint of which upstream a request is addressed to.
pub struct Role {
    /// The upstream's position in the mount.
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

impl Role {
    pub(super) fn find(members: &[Member], authority: &Authority, target: &Uri) -> Option<Self> {
        members
            .iter()
            .enumerate()
            .find_map(|(position, member)| Self::at(position, member, authority, target))
    }

    fn at(position: usize, member: &Member, authority: &Authority, target: &Uri) -> Option<Self> {
        let known = member.anchor.known_endpoints();
        let advertised = known.iter().flat_map(|known| {
            let list = known.list.iter().map(|url| (Kind::List, url));
            let extended = known.extended_list.iter();
            list.chain(extended.map(|url| (Kind::ExtendedList, url)))
                .chain(known.fetch.iter().map(|url| (Kind::Fetch, url)))
                .chain(known.others.iter().map(|url| (Kind::Other, url)))
                .map(|(kind, url)| (kind, url, known.reach))
        });
        let configuration_url = &member.anchor.configuration_url;
        // Endpoints may share a path and differ in their query. The more specific wins.
        let (kind, url, reach) = advertised
            .chain([(Kind::Configuration, configuration_url, Reach::Anywhere)])
            .filter(|(_, url, _)| is_addressed(url, authority, target))
            .min_by_key(|(_, url, _)| Reverse(url.query_pairs().count()))?;
        Some(Self {
            member: position,
            kind,
            url: url.clone(),
            reach,
        })
    }
}

/// The parts of a mount that standing in needs.
pub struct StandIn<'a> {
    pub members: &'a [Member],
    pub merger: &'a Merger,
}

impl StandIn<'_> {
    pub async fn answer(&self, call: &Call<'_>, role: Role, body: Bytes) -> Result<Reply, Problem> {
        let Some(member) = self.members.get(role.member) else {
            return Err(Problem::new(StatusCode::NOT_FOUND, "no such upstream"));
        };
        if call.head.method == Method::POST {
            return relay(call, member, role, body).await;
        }
        call.require_get()
            .map_err(|problem| problem.allowing("GET, HEAD, POST"))?;
        let alone = std::slice::from_ref(member);
        match role.kind {
            Kind::List => self.merger.list(call, alone).await,
            Kind::ExtendedList => self.merger.list_extended(call, alone).await,
            Kind::Fetch => fetch::answer(call, alone, self.members.len() == 1).await,
            Kind::Other => relay(call, member, role, Bytes::new()).await,
            Kind::Configuration => {
                let answer = member.anchor.configuration.get().await?;
                let document = answer.required()?;
                let last_modified = document.last_modified.as_ref();
                Ok(call.found(document, answer.validity(), last_modified).await)
            }
        }
    }
}

fn is_addressed(url: &Url, authority: &Authority, target: &Uri) -> bool {
    if url.path() != target.path() {
        return false;
    }
    let is_host = url
        .host_str()
        .is_some_and(|host| host.eq_ignore_ascii_case(authority.host()));
    let is_port = match authority.port_u16() {
        Some(port) => url.port_or_known_default() == Some(port),
        None => url.port().is_none(),
    };
    let asked = form_urlencoded::parse(target.query().unwrap_or_default().as_bytes());
    let has_query = url
        .query_pairs()
        .all(|own| asked.clone().any(|pair| pair == own));
    is_host && is_port && has_query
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
    let accept = call.head.headers.get(header::ACCEPT).cloned();
    let accept = accept.unwrap_or(HeaderValue::from_static("*/*"));
    let mut request = Request::get(Target::At(Box::new(url), reach), accept);
    request.is_custom = true;
    request.purpose = Purpose::Search;
    request.body = body;
    if call.head.method == Method::POST {
        request.method = Method::POST;
    }
    if let Some(value) = call.head.headers.get(header::CONTENT_TYPE) {
        request.headers.push((header::CONTENT_TYPE, value.clone()));
    }

    let response = member.anchor.upstream.first().relay(&request).await?;
    let validity = Validity::unstorable(call.now(), Outcome::Bypass);
    let mut reply = call.reply(response.status, response.body.clone(), validity);
    for name in [
        header::CONTENT_TYPE,
        header::RETRY_AFTER,
        header::WWW_AUTHENTICATE,
    ] {
        if let Some(value) = response.headers.get(&name) {
            reply = reply.with(name, value.clone());
        }
    }
    Ok(reply)
}

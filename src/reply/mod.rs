//! The reply to a client: negotiation, conditional requests and cache headers.
//!
//! A protocol gets a [`Call`], and returns a [`Reply`] or a [`Problem`]. A document is held as a
//! [`Representation`], ready to send, and a [`Validity`] says how long it holds and how the cache
//! came by it. [`Call::found`] turns the two into a 200 or a 304. Where several upstreams could
//! answer, a [`Precedence`] applies "the first that has it wins", and can leave a [`Trail`].

mod body;
pub mod negotiate;
mod pieces;
mod precedence;
mod problem;
mod representation;
mod sendable;
mod tag;
mod validity;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header, request::Parts,
    uri::Authority,
};

use self::tag::Tag;
pub use self::{
    body::{Body, Piece},
    pieces::{Deflated, InPieces},
    precedence::{Precedence, Step, StepKind, Trail},
    problem::Problem,
    representation::Representation,
    sendable::{Owner, Sendable},
    validity::{Outcome, Storable, Validity},
};
use crate::{
    budget::{Budget, Spent},
    clock::{Clock, Timestamp},
    upstream::Failure,
};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
const BY_ENCODING: HeaderValue = HeaderValue::from_static("Accept-Encoding");
const GZIP: HeaderValue = HeaderValue::from_static("gzip");
const ANY_ORIGIN: HeaderValue = HeaderValue::from_static("*");

/// A client's request, as far as a protocol needs to know it.
pub struct Call<'a> {
    pub head: &'a Parts,
    /// The path below the mount, still percent-encoded.
    pub path: &'a str,
    pub clock: &'a Clock,
    /// Whether the client used TLS, to us or to a trusted terminator.
    pub secure: bool,
    /// Whether the mount restricts access.
    pub private: bool,
    /// Charges the client for a search or a crawl that the cache cannot answer.
    pub charge: &'a (dyn Fn() -> Result<(), Spent> + Sync),
    /// Where each upstream's part in the answer is noted, if anyone wants to know.
    pub trail: Option<&'a Trail>,
}

/// The host and port that the client asked for, in the request's target or its `Host`.
pub fn authority(head: &Parts) -> Option<Authority> {
    if let Some(authority) = head.uri.authority() {
        return Some(authority.clone());
    }
    Authority::try_from(head.headers.get(header::HOST)?.as_bytes()).ok()
}

/// What follows `scheme` in the `Authorization` header.
pub fn authorization<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, credentials) = headers
        .get(header::AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    given
        .eq_ignore_ascii_case(scheme)
        .then(|| credentials.trim())
}

/// `USER:PASSWORD`, from Basic authentication.
pub fn basic_login(headers: &HeaderMap) -> Option<Vec<u8>> {
    BASE64_STANDARD
        .decode(authorization(headers, "Basic")?)
        .ok()
}

/// A response, and what the cache did for it.
pub struct Reply {
    pub response: Response<Body>,
    pub outcome: Outcome,
}

impl Reply {
    /// A reply that is not to be stored.
    pub fn bare(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Self {
        let mut response = Response::new(Body::from(body.into()));
        *response.status_mut() = status;
        response
            .headers_mut()
            .insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
        Self {
            response,
            outcome: Outcome::Local,
        }
        .with(header::CACHE_CONTROL, HeaderValue::from_static("no-store"))
    }

    /// One line of text, not to be stored.
    pub fn text(status: StatusCode, line: &str) -> Self {
        Self::bare(status, "text/plain; charset=utf-8", format!("{line}\n"))
    }

    pub fn with(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.response.headers_mut().insert(name, value);
        self
    }
}

impl Call<'_> {
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn require_get(&self) -> Result<(), Problem> {
        if matches!(self.head.method, Method::GET | Method::HEAD) {
            return Ok(());
        }
        Err(
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this method is not allowed")
                .allowing("GET, HEAD"),
        )
    }

    /// Pays for a search or a crawl: first from the client's allowance, then from the mount's `budget`.
    pub fn pay(&self, setting: &str, budget: &Budget) -> Result<(), Problem> {
        (self.charge)().map_err(|spent| Problem::too_many("rate_limit.costly", spent))?;
        budget
            .spend()
            .map_err(|spent| Problem::too_many(setting, spent))
    }

    pub fn authority(&self) -> Option<Authority> {
        authority(self.head)
    }

    /// Lets scripts from any origin read `reply`, unless the mount restricts access.
    pub fn open_to_browsers(&self, mut reply: Reply) -> Reply {
        if !self.private {
            let headers = reply.response.headers_mut();
            headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, ANY_ORIGIN);
        }
        reply
    }

    pub fn query(&self) -> &str {
        self.head.uri.query().unwrap_or_default()
    }

    /// A 200, or a 304 if the client has this already.
    ///
    /// `last_modified` is for answers that only one upstream could give: between several,
    /// dates can go backwards.
    pub async fn found(
        &self,
        source: &impl Sendable,
        validity: Validity,
        last_modified: Option<&HeaderValue>,
    ) -> Reply {
        let document = source.representation();
        let accepts_gzip = negotiate::accepts_gzip(&self.head.headers);
        if self.is_unchanged(&document.tag, last_modified) {
            return self.not_modified(&document.tag, accepts_gzip, validity);
        }
        if accepts_gzip && document.packed().is_none() {
            Box::pin(document.compress()).await;
            source.note_growth();
        }
        let gzip = accepts_gzip && document.packed().is_some();
        let mut reply = self.reply(StatusCode::OK, source.share(gzip), validity);
        let headers = reply.response.headers_mut();
        if let Some(date) = last_modified {
            headers.insert(header::LAST_MODIFIED, date.clone());
        }
        describe_body(
            headers,
            &document.tag,
            document.content_type().clone(),
            gzip,
        );
        reply
    }

    /// Like [`Self::found`], for a `document` that is made while it is being sent.
    pub async fn found_in_pieces<D: InPieces>(
        &self,
        document: D,
        validity: Validity,
    ) -> Result<Reply, Failure> {
        let tag = Tag::of(document.digest());
        let gzip = negotiate::accepts_gzip(&self.head.headers);
        if self.is_unchanged(&tag, None) {
            return Ok(self.not_modified(&tag, gzip, validity));
        }
        let body = if gzip {
            document.gzip().await?
        } else {
            document.plain()
        };
        let mut reply = self.reply(StatusCode::OK, body, validity);
        let content_type = HeaderValue::from_static(D::CONTENT_TYPE);
        describe_body(reply.response.headers_mut(), &tag, content_type, gzip);
        Ok(reply)
    }

    /// `problem` with `body`, its rendering in the protocol's error format.
    pub fn refuse(
        &self,
        problem: Problem,
        content_type: &'static str,
        body: impl Into<Bytes>,
    ) -> Reply {
        let validity = problem
            .validity
            .unwrap_or(Validity::unstorable(self.now(), problem.outcome));
        let mut reply = self.reply(problem.status, body.into(), validity);
        reply.response.headers_mut().extend(problem.headers);
        reply
            .with(header::CONTENT_TYPE, HeaderValue::from_static(content_type))
            .with(
                header::X_CONTENT_TYPE_OPTIONS,
                HeaderValue::from_static("nosniff"),
            )
    }

    /// A reply with the cache headers for `validity`, and no others yet.
    pub fn reply(&self, status: StatusCode, body: impl Into<Body>, validity: Validity) -> Reply {
        let mut headers = HeaderMap::with_capacity(12);
        headers.insert(header::CACHE_CONTROL, validity.cache_control(self.private));
        if validity.storable != Storable::No {
            headers.insert(
                header::AGE,
                self.now().since(validity.born).as_secs().into(),
            );
        }
        headers.insert(
            CACHE_STATUS,
            HeaderValue::from_static(validity.outcome.cache_status()),
        );
        let mut response = Response::new(body.into());
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        Reply {
            response,
            outcome: validity.outcome,
        }
    }

    fn not_modified(&self, tag: &Tag, gzip: bool, validity: Validity) -> Reply {
        let mut reply = self.reply(StatusCode::NOT_MODIFIED, Body::default(), validity);
        add_etag(reply.response.headers_mut(), tag, gzip);
        reply
    }

    fn is_unchanged(&self, own: &Tag, last_modified: Option<&HeaderValue>) -> bool {
        let headers = &self.head.headers;
        if headers.contains_key(header::IF_NONE_MATCH) {
            return negotiate::items(headers, header::IF_NONE_MATCH)
                .any(|tag| tag == "*" || own.matches(tag.strip_prefix("W/").unwrap_or(tag)));
        }
        match http_date(headers.get(header::IF_MODIFIED_SINCE)) {
            Some(since) => http_date(last_modified).is_some_and(|modified| modified <= since),
            None => false,
        }
    }
}

fn describe_body(headers: &mut HeaderMap, tag: &Tag, content_type: HeaderValue, gzip: bool) {
    add_etag(headers, tag, gzip);
    headers.insert(header::CONTENT_TYPE, content_type);
    if gzip {
        headers.insert(header::CONTENT_ENCODING, GZIP);
    }
}

fn add_etag(headers: &mut HeaderMap, tag: &Tag, gzip: bool) {
    headers.insert(header::ETAG, tag.header(gzip));
    headers.insert(header::VARY, BY_ENCODING);
}

fn http_date(value: Option<&HeaderValue>) -> Option<Timestamp> {
    Timestamp::from_http_date(value?.to_str().ok()?)
}

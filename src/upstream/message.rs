//! What is asked of an upstream, and what it answers.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use url::Url;

use super::{Reach, UrlDigest, Validator, body::Reservation};
use crate::{clock::Timestamp, config::Limits};

/// Where a request goes.
#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    /// An encoded path and query, appended to a mirror's URL.
    Below(String),
    /// A whole URL, and how far the document that named it may point.
    At(Box<Url>, Reach),
}

/// Which size and time limits apply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bulk {
    Document,
    Aggregate,
}

impl Bulk {
    /// The limit in bytes, and the name of its setting.
    pub fn size_limit(self, limits: &Limits) -> (usize, &'static str) {
        match self {
            Self::Document => (limits.document, "limits.document"),
            Self::Aggregate => (limits.aggregate, "limits.aggregate"),
        }
    }
}

/// What a request is for. Servers limit and fail these separately, so each has its own health.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// One document by its identifier, which is what logins wait for.
    #[default]
    Lookup,
    /// One document by a name.
    Name,
    /// A query that a client chose.
    Search,
    /// All that the server has: an aggregate, or a page of a listing.
    Listing,
}

impl Purpose {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Lookup => "lookups",
            Self::Name => "lookups by name",
            Self::Search => "searches",
            Self::Listing => "listings",
        }
    }
}

/// A request that any mirror of an upstream can be sent.
#[derive(Clone, Debug)]
pub struct Request {
    pub method: Method,
    pub target: Target,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// Set to revalidate a copy. A 304 is returned only if it confirms that copy.
    pub validator: Option<Validator>,
    pub body: Bytes,
    pub bulk: Bulk,
    pub purpose: Purpose,
    /// A client's `Authorization`, which only servers with `forward_authorization` get.
    pub on_behalf_of: Option<HeaderValue>,
    /// Whether a client chose its query, media type or credentials. A 5xx then says little about
    /// the server.
    pub is_custom: bool,
    /// Whether it is only sent to learn if a failing server is back.
    pub is_trial: bool,
}

impl Request {
    pub fn get(target: Target, accept: HeaderValue) -> Self {
        Self {
            method: Method::GET,
            target,
            headers: vec![(header::ACCEPT, accept)],
            validator: None,
            body: Bytes::new(),
            bulk: Bulk::Document,
            purpose: Purpose::Lookup,
            on_behalf_of: None,
            is_custom: false,
            is_trial: false,
        }
    }

    /// The same request for `target`, and conditional on `validator`.
    pub fn aimed_at(&self, target: Target, validator: Option<Validator>) -> Self {
        Self {
            target,
            validator,
            headers: self.headers.clone(),
            method: self.method.clone(),
            body: self.body.clone(),
            on_behalf_of: self.on_behalf_of.clone(),
            ..*self
        }
    }
}

/// A redirect that was followed. What it led to holds only as long as the redirect does.
#[derive(Debug)]
pub struct Redirect {
    pub is_permanent: bool,
    pub headers: HeaderMap,
    /// When the request was sent that it answered.
    pub sent: Timestamp,
}

/// A whole response, decompressed.
#[derive(Debug)]
pub struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// How far the URLs in the body may point.
    pub reach: Reach,
    /// The URL that gave it, after the `redirects`.
    pub url: UrlDigest,
    pub redirects: Vec<Redirect>,
    /// Whether a 401 or a 403 would be about our right to the document. Where anyone may have it and we
    /// have shown no credentials, it more likely comes from a firewall.
    pub(super) may_deny: bool,
    pub received: Timestamp,
    /// The time from sending the request to the end of the body.
    pub delay: Duration,
    /// The body counts as in flight until it has been checked.
    pub(super) _reservation: Option<Reservation>,
}

impl Response {
    /// Whether it says that the document does not exist.
    pub fn is_absence(&self) -> bool {
        is_absence(self.status)
    }

    /// Whether it is a success with a page for people, as servers send during maintenance. A client that
    /// has shaped the `request` may have asked for one.
    pub(super) fn is_web_page(&self, request: &Request) -> bool {
        let text = self.body.trim_ascii_start();
        let starts_with = |start: &[u8]| {
            text.get(..start.len())
                .is_some_and(|own| own.eq_ignore_ascii_case(start))
        };
        self.status.is_success()
            && !request.is_custom
            && (starts_with(b"<html") || starts_with(b"<!doctype html"))
    }
}

pub(super) fn is_absence(status: StatusCode) -> bool {
    matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE)
}

/// The wait that `Retry-After` asks for, given in seconds or as a date.
pub fn retry_after(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let text = headers.get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    match text.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => Timestamp::from_http_date(text).map(|date| date.since(now)),
    }
}

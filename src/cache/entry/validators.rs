//! What is kept of a response's headers, so that its body can be revalidated.

use http::{HeaderValue, header};
use serde::{Deserialize, Serialize};

use crate::{
    cache::entry::headers::CacheHeaders,
    clock::Timestamp,
    config::Lifetimes,
    report::Finding,
    upstream::{ErrorAnswer, Response, UrlDigest, Validator, Version},
};

/// What a revalidation needs. It is part of the stores' format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Validators {
    /// As the upstream sent it.
    pub etag: Option<Box<[u8]>>,
    /// As the upstream sent it.
    pub last_modified: Option<Box<[u8]>>,
    pub terms: CacheHeaders,
    /// The request that fetched the document, below the upstream's URL.
    pub path: Option<Box<str>>,
    /// The URL that gave `etag` and `last_modified`, after any redirects.
    pub url: Option<UrlDigest>,
    /// For an absence: the upstream's answer, if that gave a reason or was a refusal.
    pub reason: Option<Box<ErrorAnswer>>,
}

impl Validators {
    /// `previous` are those of the copy, if `response` is a 304. The path is left to the caller.
    pub fn of(response: &Response, previous: Option<&Self>) -> Self {
        let mut validators = match previous {
            // A 304 confirms the version that we named, so it cannot give the copy another name.
            Some(previous) => Self {
                etag: previous.etag.clone(),
                last_modified: previous.last_modified.clone(),
                terms: previous.terms,
                ..Self::default()
            },
            None => Self {
                etag: copy_of(response.headers.get(header::ETAG)),
                last_modified: copy_of(response.headers.get(header::LAST_MODIFIED)),
                ..Self::default()
            },
        };
        validators.terms = validators.terms.after(response);
        validators.url = Some(response.url);
        validators
    }

    /// What makes a request conditional.
    pub fn validator(&self) -> Option<Validator> {
        let version = match header_value(self.etag.as_deref()) {
            Some(tag) => Version::Tag(tag),
            None => Version::Modified(header_value(self.last_modified.as_deref())?),
        };
        Some(Validator {
            version,
            given_by: self.url,
        })
    }

    /// What an operator should know about the cache headers that these came from.
    pub fn findings(&self, upstream: &str, rules: &Lifetimes) -> Vec<Finding> {
        let forbids_caching = self.terms.forbids_caching(Timestamp::EPOCH);
        let mut findings = Vec::new();
        if forbids_caching && rules.min.is_zero() && !rules.is_subscription {
            findings.push(Finding::warning(
                upstream,
                "it forbids caching, so every request reaches it",
                "set min_lifetime to override that",
            ));
        }
        if !forbids_caching && self.terms.lifetime(Timestamp::EPOCH).is_none() {
            findings.push(Finding::warning(
                upstream,
                "it sends neither max-age nor Expires",
                "default_lifetime applies; set it to suit",
            ));
        }
        if self.etag.is_none() && self.last_modified.is_none() {
            findings.push(Finding::warning(
                upstream,
                "it sends neither ETag nor Last-Modified, so each refresh is a whole download",
                "ask its operator for an ETag",
            ));
        }
        findings
    }

    /// The bytes that it takes on the heap.
    pub fn weight(&self) -> usize {
        let etag = self.etag.as_deref().unwrap_or_default();
        let date = self.last_modified.as_deref().unwrap_or_default();
        let path = self.path.as_deref().unwrap_or_default();
        let reason = self.reason.as_deref().map_or(0, ErrorAnswer::weight);
        etag.len() + date.len() + path.len() + reason
    }
}

fn copy_of(value: Option<&HeaderValue>) -> Option<Box<[u8]>> {
    Some(value?.as_bytes().into())
}

fn header_value(bytes: Option<&[u8]>) -> Option<HeaderValue> {
    HeaderValue::from_bytes(bytes?).ok()
}

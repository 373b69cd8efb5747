//! What is kept of a response's headers, so that its body can be revalidated.

use http::{HeaderName, HeaderValue, header};
use serde::{Deserialize, Serialize};

use super::headers::CacheHeaders;
use crate::{clock::Timestamp, config::Lifetimes, report::Finding, upstream::Response};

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
}

impl Validators {
    /// `previous` are those of the copy, if `response` is a 304. The path is left to the caller.
    pub fn of(response: &Response, previous: Option<&Self>) -> Self {
        let mut validators = previous.cloned().unwrap_or_default();
        validators.terms = validators
            .terms
            .renewed(&response.headers, response.received);
        validators.path = None;
        if let Some(etag) = response.headers.get(header::ETAG) {
            validators.etag = Some(etag.as_bytes().into());
        }
        if let Some(date) = response.headers.get(header::LAST_MODIFIED) {
            validators.last_modified = Some(date.as_bytes().into());
        }
        validators
    }

    /// The header that makes a request conditional.
    pub fn condition(&self) -> Option<(HeaderName, HeaderValue)> {
        if let Some(etag) = header_value(self.etag.as_deref()) {
            return Some((header::IF_NONE_MATCH, etag));
        }
        let date = header_value(self.last_modified.as_deref())?;
        Some((header::IF_MODIFIED_SINCE, date))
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
        etag.len() + date.len() + path.len()
    }
}

fn header_value(bytes: Option<&[u8]>) -> Option<HeaderValue> {
    HeaderValue::from_bytes(bytes?).ok()
}

//! Conditional requests: which URL gets a copy's validator, and which 304 confirms the copy.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use serde::{Deserialize, Serialize};
use url::{Position, Url};

use crate::digest::Digest;

/// Apache appends this to the tag of a response that it compresses, and then fails to recognise it.
const GZIP_SUFFIX: &[u8] = b"-gzip";

/// Stands for a URL where that is stored. The URL itself may be long, or hold a token.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct UrlDigest([u8; 12]);

impl UrlDigest {
    pub(super) fn of(url: &Url) -> Self {
        Self(Digest::of(url[..Position::AfterQuery].as_bytes()).short())
    }
}

/// What makes a request conditional on a copy.
#[derive(Clone, Debug)]
pub struct Validator {
    pub version: Version,
    /// The URL that gave the copy. None if the copy was stored by a release that did not note it.
    pub given_by: Option<UrlDigest>,
}

/// How a server names one version of a document.
#[derive(Clone, Debug)]
pub enum Version {
    Tag(HeaderValue),
    Modified(HeaderValue),
}

impl Validator {
    /// Whether it may be sent to `url`. Another URL, be it a mirror or a redirect's new target, may
    /// have another document with the same tag, or with an older date.
    pub(super) fn belongs_to(&self, url: UrlDigest, is_redirected: bool) -> bool {
        match self.given_by {
            Some(digest) => digest == url,
            None => !is_redirected,
        }
    }

    pub(super) fn header(&self) -> (HeaderName, HeaderValue) {
        match &self.version {
            Version::Modified(date) => (header::IF_MODIFIED_SINCE, date.clone()),
            Version::Tag(tag) => (header::IF_NONE_MATCH, with_plain_tag(tag)),
        }
    }

    /// Whether a 304 with these `headers` is about the copy (RFC 9111, section 4.3.4).
    pub(super) fn is_confirmed_by(&self, headers: &HeaderMap) -> bool {
        match (&self.version, headers.get(header::ETAG)) {
            (Version::Tag(ours), Some(theirs)) => opaque(ours) == opaque(theirs),
            _ => true,
        }
    }
}

/// `"x-gzip"` becomes the list `"x-gzip", "x"`. Any other tag stays as it is.
fn with_plain_tag(tag: &HeaderValue) -> HeaderValue {
    let unclosed = tag.as_bytes().strip_suffix(b"\"");
    let Some(plain) = unclosed.and_then(|tag| tag.strip_suffix(GZIP_SUFFIX)) else {
        return tag.clone();
    };
    let list = [tag.as_bytes(), b", ", plain, b"\""].concat();
    HeaderValue::from_bytes(&list).unwrap_or_else(|_| tag.clone())
}

/// A tag without the marks that compression adds. nginx makes it weak, and Apache adds a suffix.
fn opaque(tag: &HeaderValue) -> &[u8] {
    let tag = tag.as_bytes();
    let tag = tag.strip_prefix(b"W/").unwrap_or(tag);
    let tag = tag.strip_prefix(b"\"").unwrap_or(tag);
    let tag = tag.strip_suffix(b"\"").unwrap_or(tag);
    tag.strip_suffix(GZIP_SUFFIX).unwrap_or(tag)
}

//! Entity tags, which are made from digests.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use bytes::Bytes;
use http::HeaderValue;

use crate::digest::{Digest, leading};

const GZIP_SUFFIX: &[u8] = b".gz";

/// An ETag without its quotes.
pub struct Tag([u8; 24]);

impl Tag {
    pub fn of(digest: &Digest) -> Self {
        let text = BASE64_URL_SAFE_NO_PAD.encode(digest.short::<18>());
        Self(leading(text.as_bytes()))
    }

    pub fn header(&self, gzip: bool) -> HeaderValue {
        let suffix = if gzip { GZIP_SUFFIX } else { b"" };
        let tag = [&b"\""[..], &self.0, suffix, b"\""].concat();
        HeaderValue::from_maybe_shared(Bytes::from(tag)).unwrap_or(HeaderValue::from_static("\"\""))
    }

    /// Whether `etag` is that of either encoding.
    pub fn matches(&self, etag: &str) -> bool {
        let suffix = etag.trim_matches('"').as_bytes().strip_prefix(&self.0);
        matches!(suffix, Some(b"" | GZIP_SUFFIX))
    }
}

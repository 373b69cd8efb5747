//! Where an entity's configuration is, if its superior says that in `ec_location`.

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use percent_encoding::percent_decode_str;
use url::Url;

use crate::{base_url::http_url, upstream::Failure};

/// A place other than the well-known URL.
#[derive(Clone, Debug)]
pub enum Location {
    At(Url),
    /// The configuration itself.
    Given(Bytes),
}

impl Location {
    /// Reads a URL, which may be a `data:` URL (RFC 2397).
    pub fn parse(text: &str) -> Result<Self, Failure> {
        let location = match text.strip_prefix("data:") {
            Some(rest) => content(rest).map(|body| Self::Given(body.into())),
            None => http_url(text).ok().map(Self::At),
        };
        location.ok_or_else(|| Failure::invalid("its ec_location is no URL"))
    }

    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::At(url) => url.as_str().as_bytes(),
            Self::Given(body) => body,
        }
    }
}

fn content(data: &str) -> Option<Vec<u8>> {
    let (kind, encoded) = data.split_once(',')?;
    let bytes: Vec<u8> = percent_decode_str(encoded).collect();
    if kind.ends_with(";base64") {
        return BASE64_STANDARD.decode(bytes).ok();
    }
    Some(bytes)
}

//! URLs that requests are built on, and percent-encoding that cannot lead away from them.

use std::{borrow::Cow, fmt, str::FromStr};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use url::Url;

/// Why a text is no URL that the proxy may contact.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadUrl {
    #[error("expected an http or https URL: {0}")]
    Syntax(#[from] url::ParseError),
    #[error("expected a URL that starts with http:// or https://")]
    Scheme,
    #[error("a URL must not hold a user name or password")]
    Credentials,
    #[error("a base URL has no query or fragment")]
    QueryOrFragment,
}

/// Parses an http or https URL without credentials.
pub fn http_url(text: &str) -> Result<Url, BadUrl> {
    let url = match Url::parse(text.trim()) {
        Err(url::ParseError::RelativeUrlWithoutBase) => return Err(BadUrl::Scheme),
        other => other?,
    };
    check_http(&url)?;
    Ok(url)
}

pub fn check_http(url: &Url) -> Result<(), BadUrl> {
    if !matches!(url.scheme(), "http" | "https") {
        Err(BadUrl::Scheme)
    } else if !url.username().is_empty() || url.password().is_some() {
        Err(BadUrl::Credentials)
    } else {
        Ok(())
    }
}

/// An http or https URL that ends in a slash.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BaseUrl(Url);

impl BaseUrl {
    pub fn url(&self) -> &Url {
        &self.0
    }

    pub fn is_https(&self) -> bool {
        self.0.scheme() == "https"
    }
}

impl FromStr for BaseUrl {
    type Err = BadUrl;

    fn from_str(text: &str) -> Result<Self, BadUrl> {
        let mut url = http_url(text)?;
        if url.query().is_some() || url.fragment().is_some() {
            return Err(BadUrl::QueryOrFragment);
        }
        if !url.path().ends_with('/') {
            url.set_path(&format!("{}/", url.path()));
        }
        Ok(Self(url))
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A path segment that would lead away from the base URL.
#[derive(Debug, thiserror::Error)]
#[error("a path segment must not be \".\" or \"..\"")]
pub struct DotSegment;

/// One decoded path segment that stays one when it is encoded again.
#[derive(Clone, Debug, PartialEq)]
pub struct Segment<'a>(Cow<'a, [u8]>);

/// Everything but the unreserved characters of RFC 3986.
pub const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

impl<'a> Segment<'a> {
    pub fn new(bytes: impl Into<Cow<'a, [u8]>>) -> Result<Self, DotSegment> {
        let bytes = bytes.into();
        if matches!(&*bytes, b"." | b"..") {
            Err(DotSegment)
        } else {
            Ok(Self(bytes))
        }
    }

    pub fn decode(encoded: &'a str) -> Result<Self, DotSegment> {
        // The decoder's own conversion grows its buffer several times.
        let mut bytes = Vec::with_capacity(encoded.len());
        bytes.extend(percent_decode_str(encoded));
        Self::new(bytes)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn encoded_after(&self, start: &str) -> String {
        let mut text = String::with_capacity(start.len() + 3 * self.0.len());
        text.push_str(start);
        text.extend(percent_encode(&self.0, RESERVED));
        text
    }
}

/// Encodes each part between slashes as one segment.
pub fn encode_path<'a>(
    segments: impl IntoIterator<Item = Result<Segment<'a>, DotSegment>>,
) -> Result<String, DotSegment> {
    let encoded: Result<Vec<_>, _> = segments
        .into_iter()
        .map(|segment| Ok(segment?.encoded_after("")))
        .collect();
    Ok(encoded?.join("/"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_base_url_gets_its_slash_and_nothing_after_it() {
        let parse = |text: &str| text.parse::<BaseUrl>().map(|base| base.to_string());
        assert_eq!(
            parse(" https://a.example/mdq ").unwrap(),
            "https://a.example/mdq/"
        );
        assert_eq!(parse("https://a.example/?x"), Err(BadUrl::QueryOrFragment));
        assert_eq!(parse("https://u:p@a.example/"), Err(BadUrl::Credentials));
        assert_eq!(parse("ftp://a.example/"), Err(BadUrl::Scheme));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn an_identifier_reaches_the_upstream_as_one_unchanged_segment(
            bytes in prop_oneof![any::<Vec<u8>>(), r"[./\\%2eEfF?#+ ]{0,8}".prop_map(String::into_bytes)]
        ) {
            let Ok(segment) = Segment::new(&bytes[..]) else {
                prop_assert!(bytes == b"." || bytes == b"..");
                return Ok(());
            };
            let url = Url::parse(&segment.encoded_after("https://a.example/base/")).unwrap();
            let sent = url.as_str().strip_prefix("https://a.example/base/").unwrap();
            prop_assert!(!sent.contains(['/', '?', '#']));
            prop_assert_eq!(Segment::decode(sent).unwrap(), segment);
        }
    }
}

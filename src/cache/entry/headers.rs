//! What an upstream's headers say about caching its answer.

use std::time::Duration;

use http::{HeaderMap, HeaderName, header};
use serde::{Deserialize, Serialize};

use crate::{
    clock::Timestamp,
    reply::negotiate,
    upstream::{Redirect, Response},
};

/// RFC 9111, section 1.2.2.
const MOST_SECONDS: u32 = 1 << 31;

/// What a response and the redirects to it say about its lifetime. It is part of the stores' format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CacheHeaders {
    pub control: CacheControl,
    /// `Expires`, moved to our clock by way of `Date`.
    pub expires: Option<Timestamp>,
    /// `Age`, and the seconds that the response was in transit.
    pub age: u32,
    /// Whether `Vary` is `*`. That sets `no_cache`, also after a 304 with a new `Cache-Control`.
    pub always_varies: bool,
    pub redirects: RedirectBound,
}

/// How long the redirects that led to a response hold, from when that was received.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RedirectBound {
    /// The least number of seconds that any of them has left.
    pub left: Option<u32>,
    /// Whether a temporary one gave no lifetime, and so has the default one.
    pub has_default: bool,
}

/// The directives that matter to a shared cache. Times are in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CacheControl {
    pub max_age: Option<u32>,
    pub s_maxage: Option<u32>,
    pub stale_while_revalidate: Option<u32>,
    pub stale_if_error: Option<u32>,
    pub no_store: bool,
    pub private: bool,
    pub no_cache: bool,
    /// Also set by `proxy-revalidate`.
    pub must_revalidate: bool,
}

impl CacheHeaders {
    pub fn read(headers: &HeaderMap, now: Timestamp) -> Self {
        Self::default().renewed(headers, now)
    }

    /// These after `response`. For any but a 304, start from the default.
    pub fn after(&self, response: &Response) -> Self {
        let mut headers = self.renewed(&response.headers, response.received);
        // RFC 9111, section 4.2.3.
        headers.age = headers.age.saturating_add(whole_seconds(response.delay));
        headers.redirects = RedirectBound::of(&response.redirects, response.received);
        headers
    }

    /// The `headers` of a 304 replace the stored ones of the same name.
    fn renewed(&self, headers: &HeaderMap, now: Timestamp) -> Self {
        let mut renewed = *self;
        if headers.contains_key(header::CACHE_CONTROL) {
            renewed.control = CacheControl::read(headers);
        }
        if headers.contains_key(header::VARY) {
            renewed.always_varies = negotiate::items(headers, header::VARY).any(|name| name == "*");
        }
        renewed.control.no_cache |= renewed.always_varies;
        if let Some(expires) = text(headers, header::EXPIRES) {
            let date = text(headers, header::DATE).and_then(Timestamp::from_http_date);
            // An `Expires` that is no date lies in the past.
            let expires = Timestamp::from_http_date(expires).unwrap_or(Timestamp::EPOCH);
            renewed.expires = Some(now + expires.since(date.unwrap_or(now)));
        }
        let first_age = text(headers, header::AGE).and_then(|ages| ages.split(',').next());
        renewed.age = first_age.and_then(seconds).unwrap_or(0);
        renewed
    }

    /// The lifetime that the upstream gave, if it gave one.
    pub fn lifetime(&self, now: Timestamp) -> Option<Duration> {
        match self.control.s_maxage.or(self.control.max_age) {
            Some(seconds) => Some(Duration::from_secs(seconds.into())),
            None => self.expires.map(|expires| expires.since(now)),
        }
    }

    /// Whether the upstream wants to be asked again for every use.
    pub fn forbids_caching(&self, now: Timestamp) -> bool {
        let control = &self.control;
        control.no_store
            || control.private
            || control.no_cache
            || self.lifetime(now) == Some(Duration::ZERO)
            || self.redirects.left == Some(0)
    }
}

impl RedirectBound {
    fn of(redirects: &[Redirect], now: Timestamp) -> Self {
        let mut bound = Self::default();
        for redirect in redirects {
            let headers = CacheHeaders::read(&redirect.headers, redirect.sent);
            let left = match headers.lifetime(redirect.sent) {
                _ if headers.forbids_caching(redirect.sent) => 0,
                Some(lifetime) => {
                    let age = headers
                        .age
                        .saturating_add(whole_seconds(now.since(redirect.sent)));
                    whole_seconds(lifetime).saturating_sub(age)
                }
                None => {
                    bound.has_default |= !redirect.is_permanent;
                    continue;
                }
            };
            bound.left = Some(left.min(bound.left.unwrap_or(u32::MAX)));
        }
        bound
    }

    /// `default` is the lifetime of an answer that gives none.
    pub fn lifetime(&self, default: Duration) -> Duration {
        let given = self
            .left
            .map_or(Duration::MAX, |left| Duration::from_secs(left.into()));
        if self.has_default {
            given.min(default)
        } else {
            given
        }
    }
}

pub fn whole_seconds(time: Duration) -> u32 {
    time.as_secs().try_into().unwrap_or(u32::MAX)
}

/// A header that is there but is no text counts as empty.
fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    Some(headers.get(name)?.to_str().unwrap_or_default())
}

impl CacheControl {
    fn read(headers: &HeaderMap) -> Self {
        let mut control = Self::default();
        for line in headers.get_all(header::CACHE_CONTROL) {
            let line = String::from_utf8_lossy(line.as_bytes());
            for directive in split_outside_quotes(&line) {
                control.add(directive);
            }
        }
        control
    }

    fn add(&mut self, directive: &str) {
        let (name, argument) = directive.split_once('=').unwrap_or((directive, ""));
        // With a list of header names, these two restrict only headers, which we never pass on.
        let unqualified = argument.trim_matches([' ', '"']).is_empty();
        match name.trim().to_ascii_lowercase().as_str() {
            "max-age" => shorten(&mut self.max_age, argument),
            "s-maxage" => shorten(&mut self.s_maxage, argument),
            "stale-while-revalidate" => shorten(&mut self.stale_while_revalidate, argument),
            "stale-if-error" => shorten(&mut self.stale_if_error, argument),
            "no-store" => self.no_store = true,
            "private" => self.private |= unqualified,
            "no-cache" => self.no_cache |= unqualified,
            "must-revalidate" | "proxy-revalidate" => self.must_revalidate = true,
            _ => {}
        }
    }
}

fn split_outside_quotes(line: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    line.split(move |character| {
        if character == '"' {
            is_quoted = !is_quoted;
        }
        character == ',' && !is_quoted
    })
}

/// Of a time that is given twice the shorter holds, and one that cannot be read is zero.
fn shorten(time: &mut Option<u32>, argument: &str) {
    let given = seconds(argument).unwrap_or(0);
    *time = Some(given.min(time.unwrap_or(MOST_SECONDS)));
}

fn seconds(text: &str) -> Option<u32> {
    let digits = text.trim().trim_matches('"');
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    // Digits fail to parse only if there are too many.
    let number = digits.parse().unwrap_or(MOST_SECONDS);
    Some(number.min(MOST_SECONDS))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn headers(lines: &[(&'static str, &str)]) -> HeaderMap {
        lines
            .iter()
            .map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()))
            .collect()
    }

    fn lifetime(lines: &[(&'static str, &str)]) -> Option<u64> {
        let now = Timestamp::from_seconds(2_000_000_000);
        CacheHeaders::read(&headers(lines), now)
            .lifetime(now)
            .map(|lifetime| lifetime.as_secs())
    }

    #[test]
    fn odd_times_never_lengthen_a_lifetime() {
        for (value, expected) in [
            ("max-age=\"7\"", 7),
            ("max-age=9, max-age=3", 3),
            ("max-age=-1", 0),
            ("max-age=1.5", 0),
            ("max-age=99999999999999999999", 1 << 31),
            ("x=\"a, max-age=1\", max-age=8", 8),
        ] {
            assert_eq!(
                lifetime(&[("cache-control", value)]),
                Some(expected),
                "{value}"
            );
        }
    }

    #[test]
    fn expires_is_read_against_the_upstreams_own_clock() {
        let date = ("date", "Sun, 06 Nov 1994 08:49:37 GMT");
        assert_eq!(
            lifetime(&[date, ("expires", "Sun, 06 Nov 1994 08:50:37 GMT")]),
            Some(60)
        );
        assert_eq!(lifetime(&[date, ("expires", "0")]), Some(0));
        assert_eq!(lifetime(&[date]), None);
    }

    #[test]
    fn a_304_keeps_the_headers_that_it_does_not_repeat_but_not_the_age() {
        let old = CacheHeaders::read(
            &headers(&[("cache-control", "max-age=60"), ("age", "50")]),
            Timestamp::EPOCH,
        );
        assert_eq!(
            old.renewed(&HeaderMap::new(), Timestamp::EPOCH),
            CacheHeaders { age: 0, ..old }
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn directives_read_alike_in_any_order_case_and_layout(
            order in Just(vec!["max-age=5", "no-store", "s-maxage=7", "private=\"a, no-cache\"", "x=y"]).prop_shuffle(),
            upper in any::<bool>(),
            split in 0..5_usize,
            gap in "[ \t]{0,2}",
        ) {
            let line = |part: &[&str]| {
                let text = part.join(&format!("{gap},{gap}"));
                if upper { text.to_uppercase() } else { text }
            };
            let lines = [("cache-control", &*line(&order[..split])), ("cache-control", &*line(&order[split..]))];
            let expected = CacheControl { max_age: Some(5), s_maxage: Some(7), no_store: true, ..Default::default() };
            prop_assert_eq!(CacheControl::read(&headers(&lines)), expected);
        }
    }
}

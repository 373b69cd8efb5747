//! The lists in a request's `Accept` headers, with their q-values.

use http::{HeaderMap, HeaderName, header};

/// The items of a comma-separated header, over all its lines.
pub fn items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lines = headers
        .get_all(name)
        .into_iter()
        .filter_map(|line| line.to_str().ok());
    lines
        .flat_map(|line| line.split(','))
        .map(str::trim_ascii)
        .filter(|item| !item.is_empty())
}

/// Each item without its parameters, and its q-value in thousandths.
pub fn preferences(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = (&str, u16)> {
    items(headers, name).map(|item| {
        let mut parts = item.split(';').map(str::trim_ascii);
        let value = parts.next().unwrap_or_default();
        let q = parts.find_map(|part| {
            part.strip_prefix(['q', 'Q'])?
                .trim_ascii()
                .strip_prefix('=')
        });
        let q = q
            .and_then(|q| q.trim_ascii().parse::<f32>().ok())
            .unwrap_or(1.0);
        (value, (q.clamp(0.0, 1.0) * 1000.0).round() as u16)
    })
}

/// The q-value of the most specific range in `Accept` that covers `media_type`.
pub fn media_quality(headers: &HeaderMap, media_type: &str) -> u16 {
    best(headers, header::ACCEPT, |range| {
        range_specificity(range, media_type)
    })
    .unwrap_or(1000)
}

/// How closely a media `range` names `media_type`. None if it does not cover it.
fn range_specificity(range: &str, media_type: &str) -> Option<u8> {
    let family = media_type.split('/').next().unwrap_or_default();
    match range.strip_suffix("/*") {
        _ if range.eq_ignore_ascii_case(media_type) => Some(2),
        Some(other) if other.eq_ignore_ascii_case(family) => Some(1),
        _ => matches!(range, "*/*" | "*").then_some(0),
    }
}

pub fn accepts_charset(headers: &HeaderMap, charset: &str) -> bool {
    best(headers, header::ACCEPT_CHARSET, |name| {
        token_specificity(name, &[charset])
    }) != Some(0)
}

pub fn accepts_gzip(headers: &HeaderMap) -> bool {
    best(headers, header::ACCEPT_ENCODING, |name| {
        token_specificity(name, &["gzip", "x-gzip"])
    })
    .is_some_and(|q| q > 0)
}

fn token_specificity(token: &str, names: &[&str]) -> Option<u8> {
    if names.iter().any(|name| token.eq_ignore_ascii_case(name)) {
        Some(1)
    } else {
        (token == "*").then_some(0)
    }
}

/// The q-value of the most specific item.
///
/// None if the header lists nothing at all, and zero if it lists nothing that applies.
fn best(
    headers: &HeaderMap,
    name: HeaderName,
    specificity: impl Fn(&str) -> Option<u8>,
) -> Option<u16> {
    let ranked =
        preferences(headers, name).map(|(value, q)| specificity(value).map(|rank| (rank, q)));
    ranked.max().map(|best| best.map_or(0, |(_, q)| q))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn one(name: HeaderName, value: &str) -> HeaderMap {
        HeaderMap::from_iter([(name, value.parse().unwrap())])
    }

    #[test]
    fn the_most_specific_range_decides() {
        let accept = one(
            header::ACCEPT,
            "*/*;q=.1, Text/*; q=0.5, text/xml;level=1;Q=0",
        );
        let qualities =
            ["text/xml", "text/plain", "image/png"].map(|kind| media_quality(&accept, kind));
        assert_eq!(qualities, [0, 500, 100]);
        assert_eq!(media_quality(&HeaderMap::new(), "text/xml"), 1000);
    }

    #[test]
    fn gzip_is_sent_only_when_accepted() {
        for (value, expected) in [
            ("br, GZIP", true),
            ("*", true),
            ("*, gzip;q=0", false),
            ("br", false),
            ("", false),
        ] {
            assert_eq!(
                accepts_gzip(&one(header::ACCEPT_ENCODING, value)),
                expected,
                "{value}"
            );
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_list_reads_back_however_it_is_spaced(
            list in prop::collection::vec(("[a-z]{1,5}/[a-z+]{1,5}", 0..=1000_u16), 0..6),
            gap in "[ \t]{0,2}",
        ) {
            let written: Vec<_> = list.iter().map(|(kind, q)| format!("{kind}{gap};{gap}q={}", f32::from(*q) / 1e3)).collect();
            let headers = one(header::ACCEPT, &written.join(&format!("{gap},{gap}")));
            let read: Vec<_> = preferences(&headers, header::ACCEPT).map(|(kind, q)| (kind.to_owned(), q)).collect();
            prop_assert_eq!(read, list);
        }
    }
}

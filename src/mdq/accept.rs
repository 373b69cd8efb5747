//! Which media types a client wants.

use http::{HeaderMap, header::ACCEPT};

use crate::reply::negotiate::{media_quality, preferences};

pub const SAML: &str = "application/samlmetadata+xml";

/// All of these mean SAML metadata.
const XML_TYPES: [&str; 3] = [SAML, "application/xml", "text/xml"];

/// Each further type may cost a request to every upstream.
const MOST_OTHER_TYPES: usize = 3;

pub struct Accepted {
    /// The types that the client prefers to SAML metadata, best first.
    pub others: Vec<String>,
    /// The type under which it takes SAML metadata, if it does.
    pub saml: Option<&'static str>,
}

impl Accepted {
    pub fn read(headers: &HeaderMap) -> Self {
        let mut lines = headers.get_all(ACCEPT).iter();
        if lines.all(|line| line == SAML || line == "*/*") {
            return Self {
                others: Vec::new(),
                saml: Some(SAML),
            };
        }
        let qualities = XML_TYPES.map(|kind| (media_quality(headers, kind), kind));
        let best = qualities
            .iter()
            .map(|(quality, _)| *quality)
            .max()
            .unwrap_or(0);
        let with_quality = |least: u16| {
            qualities
                .into_iter()
                .find(|(quality, _)| *quality >= least.max(1))
                .map(|(_, kind)| kind)
        };
        let mut others: Vec<_> = preferences(headers, ACCEPT)
            .filter(|(kind, quality)| *quality > best && kind.contains('/') && !kind.contains('*'))
            .map(|(kind, quality)| (kind.to_ascii_lowercase(), quality))
            .collect();
        // A browser, or Java's default list.
        if best > 0 && others.iter().any(|(kind, _)| kind == "text/html") {
            return Self {
                others: Vec::new(),
                saml: with_quality(1),
            };
        }
        others.sort_by_key(|(_, quality)| std::cmp::Reverse(*quality));
        Self {
            others: others
                .into_iter()
                .map(|(kind, _)| kind)
                .take(MOST_OTHER_TYPES)
                .collect(),
            saml: with_quality(best),
        }
    }
}

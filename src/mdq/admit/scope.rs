//! The entityIDs for which an upstream may answer.

use wildmatch::WildMatch;

use super::sha1;
use crate::cache::Subject;

/// Patterns of entityIDs. Without any, it covers everything.
pub struct Scope {
    patterns: Vec<Pattern>,
    /// The hashes of all that it covers, if no pattern has a wildcard.
    hashes: Option<Vec<Subject>>,
}

/// In a URL, the origin is matched apart from the rest. Otherwise `https://*.example.org/*` would
/// cover `https://evil.test/.example.org/`.
struct Pattern {
    whole: WildMatch,
    /// For the origin and for the rest of a URL. None if the pattern names no host.
    url: Option<(WildMatch, WildMatch)>,
}

impl Scope {
    pub fn new(patterns: &[String]) -> Self {
        let has_wildcards = patterns.iter().any(|text| text.contains(['*', '?']));
        let hashes = patterns.iter().map(|text| sha1(text.trim().as_bytes()));
        Self {
            patterns: patterns.iter().map(|text| Pattern::new(text)).collect(),
            hashes: (!has_wildcards && !patterns.is_empty()).then(|| hashes.collect()),
        }
    }

    pub fn is_unlimited(&self) -> bool {
        self.patterns.is_empty()
    }

    pub fn covers(&self, entity_id: &[u8]) -> bool {
        if self.is_unlimited() {
            return true;
        }
        let Ok(entity_id) = str::from_utf8(entity_id) else {
            return false;
        };
        self.patterns.iter().any(|each| each.matches(entity_id))
    }

    /// False only if no entityID that it covers has this `hash`.
    pub fn may_cover(&self, hash: &Subject) -> bool {
        self.hashes.as_ref().is_none_or(|all| all.contains(hash))
    }
}

impl Pattern {
    fn new(text: &str) -> Self {
        let text = text.trim();
        let url = end_of_host(text).and_then(|end| text.split_at_checked(end));
        let url = url.map(|(origin, rest)| {
            // `https://*` is meant to cover every URL, not only those without a path.
            let is_open = rest.is_empty() && origin.ends_with('*');
            (
                WildMatch::new(origin),
                WildMatch::new(if is_open { "*" } else { rest }),
            )
        });
        Self {
            whole: WildMatch::new(text),
            url,
        }
    }

    fn matches(&self, entity_id: &str) -> bool {
        match (&self.url, split_origin(entity_id)) {
            (Some((origin, rest)), Some((its_origin, its_rest))) => {
                origin.matches(its_origin) && rest.matches(its_rest)
            }
            _ => self.whole.matches(entity_id),
        }
    }
}

/// None unless the `pattern` has a host: after a scheme, or from a leading `*.` on.
fn end_of_host(pattern: &str) -> Option<usize> {
    let start = match pattern.find("://") {
        Some(scheme) => scheme + "://".len(),
        None => pattern.starts_with("*.").then_some(0)?,
    };
    let host = pattern.get(start..)?.split(['/', '#', '\\']).next()?;
    // A question mark is a wildcard, unless it starts a query.
    let query = host
        .find('=')
        .and_then(|equals| host.get(..equals)?.rfind('?'));
    Some(start + query.unwrap_or(host.len()))
}

/// A URL's scheme, host and port, and what follows them.
fn split_origin(url: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = url.split_once("://")?;
    let authority = rest.find(['/', '?', '#', '\\']).unwrap_or(rest.len());
    url.split_at_checked(scheme.len() + "://".len() + authority)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_in_a_host_stays_in_the_host() {
        let scope = Scope::new(&[
            "https://*.example.org/*".into(),
            "urn:mace:example.org:*".into(),
            "http://*".into(),
        ]);
        for id in [
            "https://a.b.example.org/sp/1",
            "urn:mace:example.org:a",
            "http://any.test/x",
        ] {
            assert!(scope.covers(id.as_bytes()), "{id}");
        }
        for id in [
            "https://evil.test/.example.org/",
            "https://evil.test#.example.org/",
            "https://a.example.org.test/",
        ] {
            assert!(!scope.covers(id.as_bytes()), "{id}");
        }
    }

    #[test]
    fn no_wildcard_reaches_from_a_host_into_the_path() {
        for (pattern, own, stranger) in [
            (
                "https://*.a.test*",
                "https://b.a.test/c",
                "https://x.test/.a.test",
            ),
            (
                "https://idp?.a.test/*",
                "https://idp1.a.test/c",
                "https://idp/.a.test/c",
            ),
            (
                "*.a.test/*",
                "https://b.a.test/c",
                "https://x.test/.a.test/c",
            ),
            (
                "https://*.a.test?id=*",
                "https://b.a.test?id=1",
                "https://x.test/.a.test?id=1",
            ),
        ] {
            let scope = Scope::new(&[pattern.into()]);
            assert!(scope.covers(own.as_bytes()), "{pattern}");
            assert!(!scope.covers(stranger.as_bytes()), "{pattern}");
        }
    }
}

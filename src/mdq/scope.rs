//! The entityIDs for which an upstream may answer.

use wildmatch::WildMatch;

use super::xml::sha1;
use crate::cache::Subject;

/// Patterns of entityIDs. Without any, it covers everything.
pub struct Scope {
    patterns: Vec<Pattern>,
    /// The hashes of all that it covers, if no pattern has a wildcard.
    hashes: Option<Vec<Subject>>,
}

/// In a URL, the origin is matched apart from the rest. Otherwise `https://*.example.org/*` would
/// cover `https://evil.test/.example.org/`.
enum Pattern {
    Whole(WildMatch),
    Url { origin: WildMatch, rest: WildMatch },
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
        match split_origin(text) {
            // `https://*` is meant to cover every URL, not only those without a path.
            Some((origin, "")) if origin.ends_with('*') => Self::Whole(WildMatch::new(text)),
            Some((origin, rest)) => Self::Url {
                origin: WildMatch::new(origin),
                rest: WildMatch::new(rest),
            },
            None => Self::Whole(WildMatch::new(text)),
        }
    }

    fn matches(&self, entity_id: &str) -> bool {
        match self {
            Self::Whole(whole) => whole.matches(entity_id),
            Self::Url { origin, rest } => {
                split_origin(entity_id).is_some_and(|(its_origin, its_rest)| {
                    origin.matches(its_origin) && rest.matches(its_rest)
                })
            }
        }
    }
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
}

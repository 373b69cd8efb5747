//! The entityIDs for which an upstream may answer.

use wildmatch::WildMatch;

/// Without patterns, it covers everything.
pub struct Scope(Vec<Pattern>);

/// In a URL, the origin is matched apart from the rest. Otherwise `https://*.example.org/*` would
/// cover `https://evil.test/.example.org/`.
enum Pattern {
    Whole(WildMatch),
    Url { origin: WildMatch, rest: WildMatch },
}

impl Scope {
    pub fn new(patterns: &[String]) -> Self {
        let pattern = |text: &String| match split_origin(text.trim()) {
            Some((origin, rest)) if !(rest.is_empty() && origin.ends_with('*')) => Pattern::Url {
                origin: WildMatch::new(origin),
                rest: WildMatch::new(rest),
            },
            _ => Pattern::Whole(WildMatch::new(text.trim())),
        };
        Self(patterns.iter().map(pattern).collect())
    }

    pub fn covers(&self, entity_id: &[u8]) -> bool {
        let matches = |pattern: &Pattern, id: &str| match pattern {
            Pattern::Whole(whole) => whole.matches(id),
            Pattern::Url { origin, rest } => split_origin(id)
                .is_some_and(|parts| origin.matches(parts.0) && rest.matches(parts.1)),
        };
        self.0.is_empty()
            || str::from_utf8(entity_id)
                .is_ok_and(|id| self.0.iter().any(|pattern| matches(pattern, id)))
    }
}

fn split_origin(url: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = url.split_once("://")?;
    url.split_at_checked(
        scheme.len() + "://".len() + rest.find(['/', '?', '#', '\\']).unwrap_or(rest.len()),
    )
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

//! The limits that a superior sets on all that lies below it (Federation 1.0, section 6.2).

use std::sync::Arc;

use serde::Deserialize;
use url::Url;

use super::policy::Metadata;

/// The entity type that no constraint can take away.
pub const FEDERATION_ENTITY: &str = "federation_entity";

/// The `constraints` of one subordinate statement. Unknown ones are ignored.
#[derive(Debug, PartialEq, Eq, Deserialize)]
pub struct Constraints {
    max_path_length: Option<usize>,
    naming_constraints: Option<Naming>,
    allowed_entity_types: Option<Vec<String>>,
}

#[derive(Debug, PartialEq, Eq, Deserialize)]
struct Naming {
    permitted: Option<Vec<String>>,
    excluded: Option<Vec<String>>,
}

/// [`Constraints`] as they bear on the subordinates of one entity.
pub struct Restriction {
    pub constraints: Arc<Constraints>,
    /// How many entities lie between their issuer and those subordinates.
    pub intermediates: usize,
}

impl Restriction {
    /// Whether the path is at its end, so that no subordinate can have a valid chain.
    pub fn admits_nobody(&self) -> bool {
        self.constraints
            .exceeded_length(self.intermediates)
            .is_some()
    }

    /// Whether it is sure to exclude all that `other` does, at every depth.
    pub fn is_as_strict_as(&self, other: &Self) -> bool {
        self.constraints == other.constraints && self.intermediates >= other.intermediates
    }
}

impl Constraints {
    /// Checks an entity with so many `intermediates` between it and the issuer of the constraints.
    pub fn admit(&self, entity_id: &str, intermediates: usize) -> Result<(), String> {
        if let Some(most) = self.exceeded_length(intermediates) {
            return Err(format!(
                "{entity_id} lies beyond its max_path_length of {most}"
            ));
        }
        match &self.naming_constraints {
            Some(naming) if !naming.admits(entity_id) => {
                Err(format!("{entity_id} lies outside its naming_constraints"))
            }
            _ => Ok(()),
        }
    }

    fn exceeded_length(&self, intermediates: usize) -> Option<usize> {
        self.max_path_length.filter(|most| intermediates > *most)
    }

    pub fn remove_forbidden_types(&self, metadata: &mut Metadata) {
        if let Some(allowed) = &self.allowed_entity_types {
            metadata.retain(|name, _| name == FEDERATION_ENTITY || allowed.contains(name));
        }
    }
}

impl Naming {
    fn admits(&self, entity_id: &str) -> bool {
        let url = Url::parse(entity_id);
        let Some(host) = url.as_ref().ok().and_then(Url::host_str) else {
            return false;
        };
        let is_permitted = self
            .permitted
            .as_ref()
            .is_none_or(|names| covers(names, host));
        let is_excluded = self
            .excluded
            .as_ref()
            .is_some_and(|names| covers(names, host));
        is_permitted && !is_excluded
    }
}

/// A name is a host, or with a leading dot all hosts below a domain (RFC 5280, section 4.2.1.10).
fn covers(names: &[String], host: &str) -> bool {
    let host = host.trim_end_matches('.');
    names.iter().any(|name| {
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        if name.starts_with('.') {
            host.ends_with(&name)
        } else {
            host == name
        }
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn names_cover_a_host_or_what_lies_below_a_domain() {
        let naming =
            json!({"permitted": [".Uni.example", "solo.example"], "excluded": ["old.uni.example"]});
        let constraints: Constraints =
            serde_json::from_value(json!({"naming_constraints": naming})).unwrap();
        for (entity_id, is_admitted) in [
            ("https://a.b.uni.example/op", true),
            ("https://SOLO.example:8443", true),
            ("https://x.old.uni.example", true),
            ("https://uni.example", false),
            ("https://notuni.example", false),
            ("https://a.solo.example", false),
            ("https://old.uni.example./", false),
            ("https://elsewhere.example/a.uni.example", false),
        ] {
            let verdict = constraints.admit(entity_id, 0);
            assert_eq!(verdict.is_ok(), is_admitted, "{entity_id}");
        }
    }
}

//! What an upstream is asked to list.

use std::collections::BTreeSet;

use crate::{digest::Fingerprint, federation::parameters::Parameters, reply::Problem};

/// The member of a row that holds the subordinate statement.
pub const STATEMENT: &str = "subordinate_statement";

/// The filters and claims that have to be asked of an upstream. Each distinct selection is a crawl
/// of its own. The default one lists everyone.
#[derive(Clone, Default, PartialEq)]
pub struct Selection {
    /// Names and values, sorted. Only the upstream can judge them.
    pub filters: Vec<(String, String)>,
    pub claims: BTreeSet<String>,
    /// Whether the rows must have audit timestamps.
    pub timestamps: bool,
}

impl Selection {
    /// The filters of a request, without claims or timestamps.
    pub fn parse(parameters: Parameters<'_>, custom_filters: &[String]) -> Result<Self, Problem> {
        let mut filters = BTreeSet::new();
        let custom = custom_filters.iter().map(String::as_str);
        for name in ["entity_type", "trust_mark_type"].into_iter().chain(custom) {
            for value in parameters.all(name) {
                filters.insert((name.into(), value.into()));
            }
        }
        for name in ["trust_marked", "intermediate"] {
            if let Some(value) = parameters.boolean(name)? {
                filters.insert((name.into(), value.to_string()));
            }
        }
        Ok(Self {
            filters: filters.into_iter().collect(),
            ..Self::default()
        })
    }

    pub fn is_everyone(&self) -> bool {
        *self == Self::default()
    }

    /// Whether it asks for anything that only an extended listing has.
    pub fn has_extras(&self) -> bool {
        self.timestamps || !self.claims.is_empty()
    }

    pub fn without_extras(&self) -> Self {
        Self {
            filters: self.filters.clone(),
            ..Self::default()
        }
    }

    /// The parameters that only an extended listing takes.
    pub fn extras(&self) -> Vec<(String, String)> {
        let mut extras = Vec::new();
        if !self.claims.is_empty() {
            // The statement has the claims that the upstream leaves out. It goes first, because
            // some upstreams read only the first name.
            let mut claims = vec![STATEMENT];
            let names = self.claims.iter().map(String::as_str);
            claims.extend(names.filter(|claim| *claim != STATEMENT));
            extras.push(("claims".into(), claims.join(",")));
        }
        if self.timestamps {
            extras.push(("audit_timestamps".into(), "true".into()));
        }
        extras
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let filters = self.filters.iter().flat_map(|(name, value)| [name, value]);
        Fingerprint::new("listing")
            .with_all(filters)
            .with_all(&self.claims)
            .with_number(self.timestamps.into())
    }
}

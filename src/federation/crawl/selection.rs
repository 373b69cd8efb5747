//! What an upstream is asked to list.

use std::collections::BTreeSet;

use crate::{digest::Fingerprint, federation::parameters::Parameters, reply::Problem};

/// The member of a row that holds the subordinate statement.
pub const STATEMENT: &str = "subordinate_statement";

const TRUST_MARK_TYPE: &str = "trust_mark_type";

/// The name of that filter in older drafts.
const TRUST_MARK_ID: &str = "trust_mark_id";

/// The filters and claims that have to be asked of an upstream. Each distinct selection is a crawl
/// of its own. The default one lists everyone.
#[derive(Clone, Default, PartialEq)]
pub struct Selection {
    /// Names and values, sorted. Only the upstream can judge them.
    pub filters: Vec<(String, String)>,
    pub claims: BTreeSet<String>,
    /// Whether the rows must have audit timestamps.
    pub timestamps: bool,
    /// Whether the plain list is wanted even if there is an extended one.
    pub prefers_plain: bool,
}

impl Selection {
    /// The filters of a request, without claims or timestamps.
    pub fn parse(parameters: Parameters<'_>, custom_filters: &[String]) -> Result<Self, Problem> {
        let mut filters = BTreeSet::new();
        let custom = custom_filters.iter().map(String::as_str);
        for name in ["entity_type", TRUST_MARK_TYPE].into_iter().chain(custom) {
            for value in parameters.all(name) {
                filters.insert((name.into(), value.into()));
            }
        }
        for name in ["trust_marked", "intermediate"] {
            if let Some(value) = parameters.boolean(name)? {
                filters.insert((name.into(), value.to_string()));
            }
        }
        // An upstream ignores the name that its draft lacks, so it is sent both.
        for value in parameters.all(TRUST_MARK_ID) {
            for name in [TRUST_MARK_ID, TRUST_MARK_TYPE] {
                filters.insert((name.into(), value.to_string()));
            }
        }
        if let Some(is_leaf) = parameters.boolean("is_leaf")? {
            filters.insert(("is_leaf".into(), is_leaf.to_string()));
            filters.insert(("intermediate".into(), (!is_leaf).to_string()));
        }
        Ok(Self {
            filters: filters.into_iter().collect(),
            ..Self::default()
        })
    }

    /// Everyone, as a walk asks an intermediate. The same entry answers at its own list endpoint.
    pub fn plain() -> Self {
        Self {
            prefers_plain: true,
            ..Self::default()
        }
    }

    pub fn intermediates() -> Self {
        Self {
            filters: vec![("intermediate".into(), "true".into())],
            ..Self::plain()
        }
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

    /// The parameters for a plain list. Its server may follow a draft that knows only `trust_mark_id`.
    pub fn plain_filters(&self) -> Vec<(String, String)> {
        let mut filters: BTreeSet<_> = self.filters.iter().cloned().collect();
        for (name, value) in &self.filters {
            if name == TRUST_MARK_TYPE {
                filters.insert((TRUST_MARK_ID.into(), value.clone()));
            }
        }
        filters.into_iter().collect()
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
        let kind = if self.prefers_plain {
            "plain list"
        } else {
            "listing"
        };
        Fingerprint::new(kind)
            .with_all(filters)
            .with_all(&self.claims)
            .with_number(self.timestamps.into())
    }
}

//! All that one mount holds, for the search on the status page.

use percent_encoding::percent_decode_str;
use serde::Serialize;

use super::{RowTerms, Terms};

pub const MOST_MATCHES: usize = 25;

/// Entities that can be found by a name, a domain, or an identifier that is nearly right.
#[derive(Default)]
pub struct Finder {
    rows: Vec<Match>,
    terms: Terms,
}

/// One entity in a [`Finder`].
#[derive(Clone, Serialize)]
pub struct Match {
    pub identifier: String,
    pub name: Option<String>,
    /// Its roles or types.
    pub kinds: Vec<String>,
}

impl Finder {
    pub fn new(entities: impl IntoIterator<Item = (Match, RowTerms)>) -> Self {
        let mut finder = Self::default();
        for (row, mut terms) in entities {
            terms.add_domain(&core_of(&row.identifier));
            finder
                .terms
                .push(terms, row.name.as_ref().unwrap_or(&row.identifier));
            finder.rows.push(row);
        }
        finder.terms.sort();
        finder
    }

    /// The best first. A URL that finds nothing, such as that of an endpoint, is tried by its host.
    pub fn find(&self, typed: &str) -> Vec<Match> {
        let core = core_of(typed);
        let mut found = self.terms.search(&core, MOST_MATCHES);
        if found.is_empty()
            && let Some((host, _)) = core.split_once('/')
        {
            found = self.terms.search(host, MOST_MATCHES);
        }
        found
            .into_iter()
            .filter_map(|row| self.rows.get(row).cloned())
            .collect()
    }
}

/// Without what is most often wrong in an identifier: its encoding, its scheme and a final slash.
fn core_of(identifier: &str) -> String {
    let once = percent_decode_str(identifier).decode_utf8_lossy();
    let twice = percent_decode_str(&once).decode_utf8_lossy();
    let rest = twice.split_once("://").map_or(&*twice, |(_, rest)| rest);
    rest.trim_end_matches('/').into()
}

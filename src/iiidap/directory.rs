//! Which node answers for which prefix: the bootstrap table with the operator's changes.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use serde_json::json;

use super::node::Node;
use crate::base_url::BaseUrl;

/// Where each prefix leads.
#[derive(Default)]
pub struct Routes {
    /// One for each list of mirrors: the operator's first, then the table's in its order, then the
    /// fallback.
    pub nodes: Vec<Node>,
    /// From a folded prefix to an index into `nodes`.
    pub by_prefix: HashMap<String, usize, foldhash::fast::RandomState>,
    pub fallback: Option<usize>,
}

/// The routes in force, and the nodes that they lead to.
pub struct Directory {
    routes: Routes,
    /// The nodes of `routes`, without those that are another under a different list of mirrors.
    distinct: Vec<Node>,
    publication: Option<String>,
    /// Tells it from any other directory in this process.
    pub serial: u64,
}

/// `prefix`, and then each shorter one that it starts with in whole labels.
pub fn ancestors(prefix: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(prefix), |prefix| Some(prefix.rsplit_once('.')?.0))
}

/// Of the nodes with the same first server, keeps the one with the most mirrors. Of those with the
/// same servers in another order, keeps the first.
fn distinct(nodes: &[Node]) -> Vec<Node> {
    let mut kept: Vec<Node> = Vec::new();
    let mut positions = HashMap::new();
    let mut known_sets = HashSet::new();
    for node in nodes {
        if !known_sets.insert(node.servers().collect::<BTreeSet<_>>()) {
            continue;
        }
        let position = *positions.entry(node.name()).or_insert(kept.len());
        match kept.get_mut(position) {
            None => kept.push(node.clone()),
            Some(known) if known.servers().count() < node.servers().count() => {
                *known = node.clone()
            }
            Some(_) => {}
        }
    }
    kept
}

impl Directory {
    pub fn new(routes: Routes, publication: Option<String>) -> Self {
        Self {
            distinct: distinct(&routes.nodes),
            routes,
            publication,
            serial: fastrand::u64(..),
        }
    }

    /// Each node once, in table order.
    pub fn nodes(&self) -> &[Node] {
        &self.distinct
    }

    /// The longest match by whole labels, from the left.
    pub fn route(&self, prefix: &str) -> Option<&Node> {
        let routes = &self.routes;
        let index = ancestors(prefix).find_map(|prefix| routes.by_prefix.get(prefix).copied());
        routes.nodes.get(index.or(routes.fallback)?)
    }

    /// The routed prefix that [`Self::route`] goes by. None where it takes the fallback.
    pub fn longest_match<'a>(&self, prefix: &'a str) -> Option<&'a str> {
        ancestors(prefix).find(|prefix| self.routes.by_prefix.contains_key(*prefix))
    }

    /// A node does not speak for a prefix that is routed to another.
    pub fn lets_speak(&self, node: &Node, prefix: Option<&str>) -> bool {
        prefix
            .and_then(|prefix| self.route(prefix))
            .is_none_or(|owner| owner.is_same_as(node))
    }

    /// A bootstrap table that sends every known prefix to `base`.
    pub fn as_table(&self, base: &BaseUrl) -> String {
        let mut prefixes_by_node: BTreeMap<usize, BTreeSet<&str>> = BTreeMap::new();
        for (prefix, node) in &self.routes.by_prefix {
            prefixes_by_node.entry(*node).or_default().insert(prefix);
        }
        let services: Vec<_> = prefixes_by_node
            .values()
            .map(|prefixes| json!([prefixes, [base.url()]]))
            .collect();
        let publication = self
            .publication
            .as_deref()
            .unwrap_or("1970-01-01T00:00:00Z");
        json!({"version": "1.0", "publication": publication, "services": services}).to_string()
    }
}

//! Which node answers for which prefix: the bootstrap table with the operator's changes.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ptr,
    sync::Arc,
};

use serde_json::json;

use super::{
    node::Node,
    table::{Service, Table, parse_prefix},
};
use crate::{
    base_url::BaseUrl,
    cache::Document,
    config::{ConfigError, IiidapMount, UpstreamSettings},
    upstream::{Client, Mirror, Network, Reach, Upstream},
};

/// A table cannot make one lookup try more servers than this.
const MOST_MIRRORS: usize = 8;

/// What the configuration adds to any table.
pub struct Planner {
    overrides: Vec<Service>,
    fallback: Option<BaseUrl>,
    allow_http: bool,
    /// For the nodes that have settings of their own.
    clients: HashMap<BaseUrl, Arc<Client>>,
    common_client: Arc<Client>,
}

/// The routes in force, and the nodes that they lead to.
pub struct Directory {
    /// The operator's first, then the table's in its order, then the fallback.
    nodes: Vec<Node>,
    /// From a folded prefix to an index into `nodes`.
    routes: HashMap<String, usize, foldhash::fast::RandomState>,
    fallback: Option<usize>,
    publication: Option<String>,
    /// Tells it from any other directory in this process.
    pub serial: u64,
}

impl Planner {
    pub fn new(
        config: &IiidapMount,
        defaults: &UpstreamSettings,
        network: &Arc<Network>,
    ) -> Result<Self, ConfigError> {
        let common = config.nodes.over(defaults);
        let mut overrides = Vec::new();
        let mut clients = HashMap::new();
        for node in &config.node {
            let urls: Vec<BaseUrl> = node.url.iter().chain(&node.mirrors.0).cloned().collect();
            let client = Client::new(
                network,
                UpstreamSettings {
                    forward_authorization: node.forward_authorization,
                    ..node.over(&common)
                },
            );
            clients.extend(urls.iter().map(|url| (url.clone(), Arc::clone(&client))));
            let prefixes = node
                .prefixes
                .0
                .iter()
                .map(|prefix| parse_prefix(prefix))
                .collect::<Result<_, _>>()
                .map_err(|problem| ConfigError::new("iiidap.node.prefixes", problem))?;
            overrides.push(Service { prefixes, urls });
        }
        let common_client = Client::new(network, common);
        Ok(Self {
            overrides,
            fallback: config.fallback.clone(),
            allow_http: config.allow_http,
            clients,
            common_client,
        })
    }

    pub fn plan(&self, table: Option<&Document<Table>>) -> Directory {
        let mut nodes = Nodes::default();
        let mut routes = HashMap::default();
        for (prefix, urls) in mirrors_by_prefix(&self.overrides) {
            routes.insert(prefix.into(), nodes.index_of(self, urls, Reach::Anywhere));
        }
        if let Some(table) = table {
            for (prefix, urls) in mirrors_by_prefix(&table.parsed.services) {
                routes
                    .entry(prefix.into())
                    .or_insert_with(|| nodes.index_of(self, self.usable(urls), table.reach));
            }
        }
        let fallback = self.fallback.as_ref();
        let fallback = fallback.map(|url| nodes.index_of(self, vec![url], Reach::Anywhere));
        Directory {
            nodes: nodes.all,
            routes,
            fallback,
            publication: table.and_then(|table| table.parsed.publication.clone()),
            serial: fastrand::u64(..),
        }
    }

    /// Those of a table's URLs for one prefix that are tried, with https first.
    fn usable<'a>(&self, mut urls: Vec<&'a BaseUrl>) -> Vec<&'a BaseUrl> {
        urls.sort_by_key(|url| !url.is_https());
        if !self.allow_http && urls.first().is_some_and(|url| url.is_https()) {
            urls.retain(|url| url.is_https());
        }
        urls.truncate(MOST_MIRRORS);
        urls
    }

    fn node(&self, urls: &[&BaseUrl], reach: Reach) -> Option<Node> {
        let mut mirrors = urls.iter().map(|url| match self.clients.get(*url) {
            Some(client) => Mirror::new(client, url.url().clone(), Reach::Anywhere),
            None => Mirror::new(&self.common_client, url.url().clone(), reach),
        });
        Some(Node::new(Upstream::new(mirrors.next()?, mirrors.collect())))
    }
}

/// The nodes of a directory that is being planned. Prefixes with the same URLs share one.
#[derive(Default)]
struct Nodes<'a> {
    all: Vec<Node>,
    indexes: HashMap<Vec<&'a BaseUrl>, usize>,
}

impl<'a> Nodes<'a> {
    fn index_of(&mut self, planner: &Planner, urls: Vec<&'a BaseUrl>, reach: Reach) -> usize {
        *self.indexes.entry(urls).or_insert_with_key(|urls| {
            self.all.extend(planner.node(urls, reach));
            self.all.len().saturating_sub(1)
        })
    }
}

/// Each prefix once, in order of appearance, with the URLs of all the services that list it.
fn mirrors_by_prefix(services: &[Service]) -> Vec<(&str, Vec<&BaseUrl>)> {
    let mut routes: Vec<(&str, Vec<&BaseUrl>)> = Vec::new();
    let mut positions = HashMap::new();
    for service in services {
        for prefix in &service.prefixes {
            let position = *positions.entry(prefix).or_insert(routes.len());
            if position == routes.len() {
                routes.push((prefix, Vec::new()));
            }
            if let Some((_, urls)) = routes.get_mut(position) {
                add_mirrors(urls, service);
            }
        }
    }
    routes
}

/// The bounds keep a table with thousands of URLs for one prefix from taking quadratic time.
fn add_mirrors<'a>(urls: &mut Vec<&'a BaseUrl>, service: &'a Service) {
    for url in service.urls.iter().take(2 * MOST_MIRRORS) {
        if urls.len() < 4 * MOST_MIRRORS && !urls.contains(&url) {
            urls.push(url);
        }
    }
}

impl Directory {
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The longest match by whole labels, from the left.
    pub fn route(&self, prefix: &str) -> Option<&Node> {
        let mut candidates =
            std::iter::successors(Some(prefix), |prefix| Some(prefix.rsplit_once('.')?.0));
        let index = candidates.find_map(|prefix| self.routes.get(prefix).copied());
        self.nodes.get(index.or(self.fallback)?)
    }

    /// A node does not speak for a prefix that is routed to another.
    pub fn lets_speak(&self, node: &Node, prefix: Option<&str>) -> bool {
        prefix
            .and_then(|prefix| self.route(prefix))
            .is_none_or(|owner| ptr::eq(owner, node))
    }

    /// A bootstrap table that sends every known prefix to `base`.
    pub fn as_table(&self, base: &BaseUrl) -> String {
        let mut prefixes_by_node: BTreeMap<usize, BTreeSet<&str>> = BTreeMap::new();
        for (prefix, node) in &self.routes {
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{clock::Clock, config::Limits};

    const PREFIX: &str = r"(0|1|01|10|a)(\.(0|1|01|10|a)){0,3}";

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn routing_equals_a_naive_longest_match(
            table in prop::collection::btree_set(PREFIX, 0..30),
            prefixes in prop::collection::vec(PREFIX, 30),
        ) {
            let url = |prefix: &str| format!("https://node.example/{prefix}/");
            let network = Network::new(Clock::default(), Limits::default());
            let mut planner = Planner::new(&IiidapMount::default(), &UpstreamSettings::default(), &network).unwrap();
            let service = |prefix: &String| Service { prefixes: vec![prefix.clone()], urls: vec![url(prefix).parse().unwrap()] };
            planner.overrides = table.iter().map(service).collect();
            let directory = planner.plan(None);

            let labels = |prefix: &str| prefix.split('.').map(String::from).collect::<Vec<_>>();
            for prefix in prefixes {
                let naive = table.iter().filter(|entry| labels(&prefix).starts_with(&labels(entry))).max_by_key(|entry| entry.len());
                prop_assert_eq!(directory.route(&prefix).map(|node| node.name().to_owned()), naive.map(|entry| url(entry)));
            }
        }
    }
}

//! Making a directory from a bootstrap table and the operator's own routes.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::{
    directory::{Directory, Routes, ancestors},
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
    /// The prefixes of `overrides`.
    own_prefixes: HashSet<String>,
    fallback: Option<BaseUrl>,
    allow_http: bool,
    /// For the nodes that have settings of their own.
    clients: HashMap<BaseUrl, Arc<Client>>,
    common_client: Arc<Client>,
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
        let own_prefixes = overrides
            .iter()
            .flat_map(|service| service.prefixes.clone())
            .collect();
        Ok(Self {
            overrides,
            own_prefixes,
            fallback: config.fallback.clone(),
            allow_http: config.allow_http,
            clients,
            common_client,
        })
    }

    /// Whether the operator routes this very prefix, so that no table can send it elsewhere.
    pub fn overrides(&self, prefix: &str) -> bool {
        self.own_prefixes.contains(prefix)
    }

    /// Whether one of the operator's routes covers `prefix`.
    pub fn covers(&self, prefix: &str) -> bool {
        !self.own_prefixes.is_empty() && ancestors(prefix).any(|prefix| self.overrides(prefix))
    }

    pub fn plan(&self, table: Option<&Document<Table>>) -> Directory {
        let mut plan = Plan {
            planner: self,
            routes: Routes::default(),
            indexes: HashMap::new(),
            mirrors: HashMap::new(),
        };
        for (prefix, urls) in mirrors_by_prefix(&self.overrides) {
            plan.route(prefix, urls, Reach::Anywhere);
        }
        if let Some(table) = table {
            for (prefix, urls) in mirrors_by_prefix(&table.parsed.services) {
                if !self.overrides(prefix) {
                    plan.route(prefix, self.usable(urls), table.reach);
                }
            }
        }
        if let Some(url) = &self.fallback {
            plan.routes.fallback = plan.node(vec![url], Reach::Anywhere);
        }
        let publication = table.and_then(|table| table.parsed.publication.clone());
        Directory::new(plan.routes, publication)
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

    fn mirror(&self, url: &BaseUrl, reach: Reach) -> Mirror {
        match self.clients.get(url) {
            Some(client) => Mirror::new(client, url.url().clone(), Reach::Anywhere),
            None => Mirror::new(&self.common_client, url.url().clone(), reach),
        }
    }
}

/// A directory in the making.
struct Plan<'a> {
    planner: &'a Planner,
    routes: Routes,
    /// Prefixes with the same list of URLs share a node.
    indexes: HashMap<Vec<&'a BaseUrl>, usize>,
    /// A server has one budget and one `max_concurrent`, in however many lists it stands.
    mirrors: HashMap<&'a BaseUrl, Mirror>,
}

impl<'a> Plan<'a> {
    fn route(&mut self, prefix: &str, urls: Vec<&'a BaseUrl>, reach: Reach) {
        if let Some(index) = self.node(urls, reach) {
            self.routes.by_prefix.insert(prefix.into(), index);
        }
    }

    /// The index of the node at `urls`. None if there are no URLs.
    fn node(&mut self, urls: Vec<&'a BaseUrl>, reach: Reach) -> Option<usize> {
        if let Some(index) = self.indexes.get(&urls) {
            return Some(*index);
        }
        let mut mirrors = urls.iter().map(|url| self.mirror(url, reach));
        let upstream = Upstream::new(mirrors.next()?, mirrors.collect());
        let index = self.routes.nodes.len();
        self.routes.nodes.push(Node::new(upstream));
        self.indexes.insert(urls, index);
        Some(index)
    }

    fn mirror(&mut self, url: &'a BaseUrl, reach: Reach) -> Mirror {
        let known = self.mirrors.entry(url);
        known
            .or_insert_with(|| self.planner.mirror(url, reach))
            .clone()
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{clock::Clock, config::Limits};

    const PREFIX: &str = r"(0|1|01|10|a)(\.(0|1|01|10|a)){0,3}";

    fn url(prefix: &str) -> String {
        format!("https://node.example/{prefix}/")
    }

    fn service(prefix: &str) -> Service {
        Service {
            prefixes: vec![prefix.into()],
            urls: vec![url(prefix).parse().unwrap()],
        }
    }

    fn labels(prefix: &str) -> Vec<&str> {
        prefix.split('.').collect()
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn routing_equals_a_naive_longest_match(
            table in prop::collection::btree_set(PREFIX, 0..30),
            prefixes in prop::collection::vec(PREFIX, 30),
        ) {
            let network = Network::new(Clock::default(), Limits::default());
            let defaults = UpstreamSettings::default();
            let mut planner = Planner::new(&IiidapMount::default(), &defaults, &network).unwrap();
            planner.overrides = table.iter().map(|prefix| service(prefix)).collect();
            let directory = planner.plan(None);

            for prefix in prefixes {
                let naive = table
                    .iter()
                    .filter(|entry| labels(&prefix).starts_with(&labels(entry)))
                    .max_by_key(|entry| entry.len());
                let routed = directory.route(&prefix).map(|node| node.name().to_owned());
                prop_assert_eq!(routed, naive.map(|entry| url(entry)));
            }
        }
    }
}

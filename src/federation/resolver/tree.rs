//! What a walk has found below one trust anchor: who is listed by whom, and who answers where.
//!
//! A tree holds no statement, and grants no trust. It only says which chains are worth trying.

use std::{
    collections::{HashMap, VecDeque},
    hash::{BuildHasher, Hasher},
    sync::Arc,
};

use foldhash::fast::RandomState;
use url::Url;

use super::chain::Break;
use crate::{
    digest::{Digest, Fingerprint},
    federation::endpoints::{Address, Endpoint, Endpoints},
    reply::{Outcome, Validity},
    upstream::{Failure, Reach},
};

/// Of the chains that an entity may have, at most this many are tried.
pub const MOST_PATHS: usize = 16;

/// The search for them looks at no more than this many beginnings.
const MOST_STEPS: usize = 1000;

/// Of an entity's `authority_hints`, only this many are remembered.
pub const MOST_HINTS: usize = 16;

/// The entities of a chain, from the anchor down to the subject.
pub type Path = Vec<Arc<str>>;

/// The entities below one anchor, and the anchor itself.
pub struct Tree {
    pub anchor: Arc<str>,
    pub nodes: HashMap<Arc<str>, Node>,
    /// The keys of `nodes`, sorted.
    pub ids: Vec<Arc<str>>,
    /// The entities whose subordinates are not all known, sorted, each with the reason.
    pub gaps: Vec<(Arc<str>, Failure)>,
    /// The validity of all the lists together. While they are fresh, no entity is missing.
    pub lists: Validity,
    /// Equal for trees in which the same chains are worth trying.
    pub digest: Digest,
    /// Roughly the bytes that it takes.
    pub weight: usize,
    /// The entities that have a configuration or an endpoint at a host and path, by the hash of those.
    sites: HashMap<u64, Vec<Arc<str>>>,
    hasher: RandomState,
}

/// One entity.
#[derive(Default)]
pub struct Node {
    /// One for each superior that lists it.
    pub links: Vec<Link>,
    /// How far its URLs may point. None until a superior has vouched for it: it must not be contacted.
    pub reach: Option<Reach>,
    /// None unless a link to it holds.
    pub endpoints: Option<Arc<Endpoints>>,
    /// The superiors that it names, if a link to it holds. They are never contacted for that.
    pub authority_hints: Vec<Arc<str>>,
}

/// A superior's listing of an entity.
pub struct Link {
    pub superior: Arc<str>,
    pub state: LinkState,
    /// In how many walks in a row it has been tried, and has failed or been slow.
    pub setbacks: u32,
}

/// How a [`Link`] stood when it was walked. Policies are no part of this.
pub enum LinkState {
    /// The statement and the entity's configuration verify, and agree.
    Holds,
    Broken(Break),
    /// The constraints above the superior exclude the entity, so nobody was asked about it.
    Excluded(Break),
    /// One of the two could not be had.
    Unknown(Failure),
}

/// The entity that answers at an address.
pub struct Site<'a> {
    pub id: &'a str,
    pub reach: Reach,
    /// None for its configuration.
    pub endpoint: Option<&'a Endpoint>,
}

impl Tree {
    pub fn new(
        anchor: Arc<str>,
        nodes: HashMap<Arc<str>, Node>,
        mut gaps: Vec<(Arc<str>, Failure)>,
        lists: Validity,
    ) -> Self {
        gaps.sort_by(|first, second| first.0.cmp(&second.0));
        let hasher = RandomState::default();
        let mut sites: HashMap<_, Vec<_>> = HashMap::new();
        for (id, node) in &nodes {
            let Some(base) = node.reach.and(Url::parse(id).ok()) else {
                continue;
            };
            let endpoints = node.endpoints.iter().flat_map(|endpoints| &endpoints.all);
            for url in endpoints.map(|endpoint| &endpoint.url).chain([&base]) {
                let site = site_hash(&hasher, url.host_str().unwrap_or_default(), url.path());
                sites.entry(site).or_default().push(Arc::clone(id));
            }
        }
        let mut ids: Vec<_> = nodes.keys().cloned().collect();
        ids.sort_unstable();
        let weight = nodes
            .iter()
            .map(|(id, node)| 208 + id.len() + size_of_val(&*node.links))
            .sum();
        let mut digest = Fingerprint::new("tree")
            .with(&*anchor)
            .with_all(gaps.iter().map(|(id, _)| &**id))
            .with([u8::from(lists.outcome == Outcome::Stale)]);
        for (id, node) in ids.iter().filter_map(|id| nodes.get_key_value(id)) {
            digest = node.add_to(digest.with(&**id));
        }
        Self {
            digest: digest.finish(),
            anchor,
            nodes,
            ids,
            gaps,
            lists,
            weight,
            sites,
            hasher,
        }
    }

    /// Why not all the subordinates of `id` are known. None if they are, or if it is not in the tree.
    pub fn gap_at(&self, id: &str) -> Option<&Failure> {
        let position = self.gaps.binary_search_by(|(other, _)| (**other).cmp(id));
        Some(&self.gaps.get(position.ok()?)?.1)
    }

    pub fn link(&self, superior: &str, subject: &str) -> Option<&Link> {
        let mut links = self.nodes.get(subject)?.links.iter();
        links.find(|link| *link.superior == *superior)
    }

    /// The entities that each superior listed.
    pub fn subordinates(&self) -> HashMap<&str, Vec<&str>> {
        let mut subordinates: HashMap<_, Vec<_>> = HashMap::new();
        for (id, node) in &self.nodes {
            for link in &node.links {
                subordinates.entry(&*link.superior).or_default().push(&**id);
            }
        }
        subordinates
    }

    /// The paths to `subject` whose links all held, the shortest first. After them come those whose last
    /// link did not, which may have been mended since.
    pub fn paths(&self, subject: &str) -> Vec<Path> {
        let mut paths = self.sound_paths(subject);
        let Some((subject, node)) = self.nodes.get_key_value(subject) else {
            return paths;
        };
        let doubtful = node
            .links
            .iter()
            .filter(|link| !link.holds() && node.may_accept(link));
        for link in doubtful.take(MOST_PATHS) {
            let to_superior = self.sound_paths(&link.superior).into_iter();
            for mut path in to_superior.filter(|path| !path.contains(subject)).take(1) {
                path.push(Arc::clone(subject));
                paths.push(path);
            }
        }
        paths
    }

    /// A search upward, breadth first. No path has an entity twice, so circles end.
    pub fn sound_paths(&self, subject: &str) -> Vec<Path> {
        let mut paths = Vec::new();
        let start = self.nodes.get_key_value(subject);
        let mut queue: VecDeque<_> = start
            .map(|(id, _)| vec![Arc::clone(id)])
            .into_iter()
            .collect();
        let mut steps = 0;
        while let Some(path) = queue.pop_front()
            && let Some(top) = path.first()
            && paths.len() < MOST_PATHS
        {
            if *top == self.anchor {
                paths.push(path);
                continue;
            }
            // Links are sorted by their superior's depth. Following only the first of each still
            // reaches the anchor, however many detours a hostile branch offers.
            let most = MOST_STEPS.saturating_sub(steps).max(1);
            let links = self.nodes.get(top).into_iter().flat_map(|node| &node.links);
            for link in links
                .filter(|link| link.holds() && !path.contains(&link.superior))
                .take(most)
            {
                queue.push_back([std::slice::from_ref(&link.superior), &path].concat());
                steps += 1;
            }
        }
        paths
    }

    /// Whose URL `address` is. An entity can advertise any URL, so the one on whose host it lies is
    /// preferred, and of those the one with the longest identifier that it starts with.
    pub fn site(&self, address: Address<'_>) -> Option<Site<'_>> {
        let path = address.configuration_owner().unwrap_or(address.path());
        let site = site_hash(&self.hasher, address.authority.host(), path);
        let mut best = None;
        for id in self.sites.get(&site)? {
            let node = self.nodes.get(id)?;
            let base = Url::parse(id).ok()?;
            let reach = node.reach?;
            let endpoint = node.endpoints.as_ref().and_then(|known| known.at(address));
            let is_configuration = address.is_configuration_of(&base);
            if endpoint.is_none() && !is_configuration {
                continue;
            }
            // A superior can list another spelling of anyone's identifier, but no link to that holds.
            let is_linked = node.endpoints.is_some();
            let is_below = path.starts_with(base.path());
            let claim = (
                is_configuration,
                is_linked,
                address.is_at_host_of(&base),
                is_below,
                id.len(),
            );
            if best.as_ref().is_none_or(|(other, _)| claim > *other) {
                let endpoint = endpoint.filter(|_| !is_configuration);
                best = Some((
                    claim,
                    Site {
                        id,
                        reach,
                        endpoint,
                    },
                ));
            }
        }
        best.map(|(_, site)| site)
    }
}

impl Node {
    fn add_to(&self, mut digest: Fingerprint) -> Fingerprint {
        for link in &self.links {
            digest = digest.with(&*link.superior);
            digest = match &link.state {
                LinkState::Holds => digest.with("holds"),
                LinkState::Broken(broken) => digest.with("broken").with(&*broken.reason),
                LinkState::Excluded(broken) => digest.with("excluded").with(&*broken.reason),
                LinkState::Unknown(_) => digest.with("unknown"),
            };
        }
        digest.with_all(self.authority_hints.iter().map(|hint| &**hint))
    }

    /// Anyone can list an entity, but once its configuration is known, only those that it names count.
    pub fn may_accept(&self, link: &Link) -> bool {
        let hints = &self.authority_hints;
        hints.is_empty() || hints.len() == MOST_HINTS || hints.contains(&link.superior)
    }

    /// What breaks its first broken link, if none of its links holds.
    pub fn broken_because(&self) -> Option<&Break> {
        self.failed_links().find_map(|state| match state {
            LinkState::Broken(broken) | LinkState::Excluded(broken) => Some(broken),
            _ => None,
        })
    }

    /// The outage that keeps it from having a link that holds.
    pub fn unknown_because(&self) -> Option<&Failure> {
        self.failed_links().find_map(|state| match state {
            LinkState::Unknown(failure) => Some(failure),
            _ => None,
        })
    }

    /// All its links, unless one of them holds.
    fn failed_links(&self) -> impl Iterator<Item = &LinkState> {
        let is_linked = self.links.iter().any(Link::holds);
        self.links
            .iter()
            .filter(move |_| !is_linked)
            .map(|link| &link.state)
    }
}

impl Link {
    pub fn holds(&self) -> bool {
        matches!(self.state, LinkState::Holds)
    }
}

/// Every request that the proxy gets is looked up by this, so it allocates nothing.
fn site_hash(hasher: &RandomState, host: &str, path: &str) -> u64 {
    let mut state = hasher.build_hasher();
    for byte in host.bytes() {
        state.write_u8(byte.to_ascii_lowercase());
    }
    state.write(path.trim_end_matches('/').as_bytes());
    state.finish()
}

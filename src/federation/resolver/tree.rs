//! What a walk has found below one trust anchor: who is listed by whom, and who answers where.
//!
//! A tree holds no statement, and grants no trust. It only says which chains are worth trying.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use super::{
    chain::Break,
    sites::{Site, Sites},
};
use crate::{
    digest::{Digest, Fingerprint},
    federation::{
        endpoints::Endpoints,
        entity::{Entity, Location},
    },
    reply::{Outcome, Validity},
    upstream::{Failure, Hosts, Reach},
};

/// A longer text is no identifier.
pub const LONGEST_IDENTIFIER: usize = 2048;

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
    /// Those that the walk has descended from, sorted.
    pub superiors: Vec<(Arc<str>, ListState)>,
    /// The superiors that an entity named when a link to it last held, if none holds now.
    pub former_hints: HashMap<Arc<str>, Vec<Arc<str>>>,
    /// Whether the walk ran out of time.
    pub is_cut_short: bool,
    pub sites: Sites,
}

/// How it stands with a superior's list.
#[derive(Clone, Copy, PartialEq)]
pub enum ListState {
    Read,
    /// It offers none, or refuses it.
    Absent,
    Failed,
}

/// One entity.
#[derive(Default)]
pub struct Node {
    /// One for each superior that lists it.
    pub links: Vec<Link>,
    /// How far its URLs may point. None until a superior has vouched for it: it must not be contacted.
    pub reach: Option<Reach>,
    pub location: Option<Arc<Location>>,
    /// Whether a link to it holds with the configuration at its own well-known URL.
    pub is_self_published: bool,
    /// If a superior supplies its configuration: the outage of another link, which may lead to its own.
    pub rival_outage: Option<Failure>,
    /// Whether it is known to have no subordinates, even if it is silent now.
    pub is_leaf: bool,
    /// None unless a link to it holds.
    pub endpoints: Option<Arc<Endpoints>>,
    /// The superiors that it names, if a link to it holds. They are never contacted for that.
    pub authority_hints: Vec<Arc<str>>,
}

/// What ties an entity to one of its superiors.
pub struct Link {
    pub superior: Arc<str>,
    pub state: LinkState,
    /// If not, a client's request has led to the statement.
    pub is_listed: bool,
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

impl Tree {
    /// The rest is for the walk to fill in, before it is [sealed](Self::seal).
    pub fn of_anchor(anchor: &Arc<str>) -> Self {
        Self {
            anchor: Arc::clone(anchor),
            nodes: HashMap::from([(Arc::clone(anchor), Node::default())]),
            ids: Vec::new(),
            gaps: Vec::new(),
            lists: Validity::NEUTRAL,
            digest: Digest::of(anchor.as_bytes()),
            weight: 0,
            superiors: Vec::new(),
            former_hints: HashMap::new(),
            is_cut_short: false,
            sites: Sites::default(),
        }
    }

    /// Works out all that follows from the nodes and the gaps.
    pub fn seal(mut self) -> Self {
        self.gaps.sort_by(|first, second| first.0.cmp(&second.0));
        self.superiors
            .sort_by(|first, second| first.0.cmp(&second.0));
        self.ids = self.nodes.keys().cloned().collect();
        self.ids.sort_unstable();
        let mut digest = Fingerprint::new("tree")
            .with(&*self.anchor)
            .with_all(self.gaps.iter().map(|(id, _)| &**id))
            .with([u8::from(self.lists.outcome == Outcome::Stale)]);
        for (id, node) in self
            .ids
            .iter()
            .filter_map(|id| self.nodes.get_key_value(id))
        {
            digest = node.add_to(digest.with(&**id));
            self.weight += 256 + id.len() + size_of_val(&*node.links);
            self.weight += node.location.as_ref().map_or(0, |own| own.as_bytes().len());
            let endpoints = node.endpoints.iter().flat_map(|known| &known.all);
            let endpoints = endpoints.map(|endpoint| Some(Box::new(endpoint.clone())));
            for endpoint in endpoints.chain([None]).filter(|_| node.reach.is_some()) {
                let (id, is_linked) = (Arc::clone(id), node.endpoints.is_some());
                self.sites.add(Site {
                    id,
                    endpoint,
                    is_linked,
                });
            }
        }
        self.digest = digest.finish();
        self
    }

    /// Whether a superior's list can bring `id` into it.
    pub fn may_hold(&self, id: &str) -> bool {
        id.len() <= LONGEST_IDENTIFIER && *id != *self.anchor
    }

    /// The entity `id` below `anchor`, if a superior has vouched for it.
    pub fn entity(
        &self,
        id: &str,
        anchor: &Entity,
        hosts: &Arc<Hosts>,
    ) -> Result<Arc<Entity>, Failure> {
        let vouched = self
            .nodes
            .get(id)
            .and_then(|node| Some((node.reach?, &node.location)));
        let (reach, location) =
            vouched.ok_or_else(|| Failure::invalid("no superior vouches for it"))?;
        anchor.discovered(id, reach, location.clone(), hosts)
    }

    /// The superiors that `id` names, or last named. None if its configuration has never been seen.
    pub fn hints(&self, id: &str) -> Option<&[Arc<str>]> {
        match self.nodes.get(id) {
            Some(node) if node.endpoints.is_some() => Some(&node.authority_hints),
            _ => self.former_hints.get(id).map(Vec::as_slice),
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

    /// The entities below each superior, with their links.
    pub fn subordinates(&self) -> HashMap<&str, Vec<(&str, &Link)>> {
        let mut subordinates: HashMap<_, Vec<_>> = HashMap::new();
        for (id, node) in &self.nodes {
            for link in &node.links {
                subordinates
                    .entry(&*link.superior)
                    .or_default()
                    .push((&**id, link));
            }
        }
        subordinates
    }

    /// The paths to `subject` whose links all held, the shortest first. After them come those whose last
    /// link did not, which may have been mended since.
    pub fn paths(&self, subject: &str) -> Vec<Path> {
        let mut paths = self.sound_paths(subject);
        if let Some(node) = self.nodes.get(subject) {
            let doubtful = node
                .links
                .iter()
                .filter(|link| !link.holds() && node.may_accept(link));
            let through = |link: &Link| self.path_through(&link.superior, subject);
            paths.extend(doubtful.take(MOST_PATHS).filter_map(through));
        }
        paths
    }

    /// The shortest sound path to `superior`, and from there to `subject`.
    pub fn path_through(&self, superior: &str, subject: &str) -> Option<Path> {
        let mut paths = self.sound_paths(superior).into_iter();
        let mut path = paths.find(|path| path.iter().all(|id| **id != *subject))?;
        path.push(subject.into());
        Some(path)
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
        digest
            .with([u8::from(self.is_self_published)])
            .with_all(self.authority_hints.iter().map(|hint| &**hint))
    }

    /// Trusts no supplied configuration while the entity's own may only be out of reach.
    pub fn doubt_supplied_configuration(&mut self) {
        if self.is_self_published || self.endpoints.is_none() {
            return;
        }
        let mut states = self.links.iter().map(|link| &link.state);
        self.rival_outage = states.find_map(LinkState::outage).cloned();
        if self.rival_outage.is_some() {
            self.location = None;
            self.endpoints = None;
            self.authority_hints.clear();
        }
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
        self.failed_links().find_map(LinkState::outage)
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

impl LinkState {
    fn outage(&self) -> Option<&Failure> {
        match self {
            Self::Unknown(failure) => Some(failure),
            _ => None,
        }
    }
}

impl Link {
    pub fn holds(&self) -> bool {
        matches!(self.state, LinkState::Holds)
    }
}

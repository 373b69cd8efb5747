//! What a walk knows so far. If its time runs out, this is what it has.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::position::{Position, Positions};
use crate::{
    federation::{
        crawl::Listing,
        entity::Entity,
        resolver::{
            chain::BreakKind,
            reader::Vouched,
            tree::{Link, LinkState, ListState, MOST_HINTS, Tree},
        },
    },
    reply::Validity,
    upstream::Failure,
};

/// The superiors of so many entities are remembered after their links have gone.
const MOST_FORMER: usize = 10_000;

/// A [`Tree`] in the making.
pub struct TreeBuilder {
    tree: Tree,
    /// Those whose subordinates are unknown for a reason of their own, and not of their links.
    gaps: HashMap<Arc<str>, Failure>,
    walked: HashMap<Arc<str>, Positions>,
    lists: HashMap<Arc<str>, ListState>,
    /// What superiors with a silent subordinate have answered to `intermediate=true`.
    intermediates: HashMap<Arc<str>, Arc<Listing>>,
}

impl TreeBuilder {
    pub fn new(anchor: &Arc<str>) -> Self {
        Self {
            tree: Tree::of_anchor(anchor),
            gaps: HashMap::new(),
            walked: HashMap::new(),
            lists: HashMap::new(),
            intermediates: HashMap::new(),
        }
    }

    pub fn note_list(&mut self, superior: &Arc<str>, state: ListState, validity: Validity) {
        self.lists.insert(Arc::clone(superior), state);
        self.tree.lists = self.tree.lists.and(validity);
    }

    pub fn note_intermediates(&mut self, superior: &Arc<str>, listing: Arc<Listing>) {
        self.intermediates.insert(Arc::clone(superior), listing);
    }

    /// Notes why the subordinates of `id` are not all known, or with None that they are.
    pub fn set_gap(&mut self, id: &Arc<str>, gap: Option<Failure>) {
        match gap {
            Some(failure) => self.gaps.insert(Arc::clone(id), failure),
            None => self.gaps.remove(id),
        };
    }

    /// Notes that `link` leads to `subject`, and returns the subject's shared name.
    pub fn enter(&mut self, subject: &str, link: Link) -> Arc<str> {
        let known = self.tree.nodes.get_key_value(subject);
        let subject = known.map_or_else(|| subject.into(), |(id, _)| Arc::clone(id));
        let links = &mut self
            .tree
            .nodes
            .entry(Arc::clone(&subject))
            .or_default()
            .links;
        match links
            .iter_mut()
            .find(|known| known.superior == link.superior)
        {
            // Another path to the superior may have other constraints.
            Some(known) if matches!(known.state, LinkState::Excluded(_)) => *known = link,
            Some(_) => {}
            None => {
                links.reserve_exact(1);
                links.push(link);
            }
        }
        subject
    }

    /// Notes that a superior has vouched for `entity`.
    pub fn note_vouched(&mut self, entity: &Entity) {
        if let Some(node) = self.tree.nodes.get_mut(&entity.id) {
            node.reach = node.reach.max(Some(entity.reach()));
            if node.endpoints.is_none() {
                node.location = entity.location().cloned();
            }
        }
    }

    /// Notes the endpoints and superiors that the subject of a valid chain names.
    pub fn note_configuration(&mut self, vouched: &Vouched) {
        let Some(node) = self.tree.nodes.get_mut(&vouched.entity.id) else {
            return;
        };
        let is_hosted = vouched.entity.location().is_some();
        if is_hosted && node.is_self_published {
            return;
        }
        node.is_self_published = !is_hosted;
        let hints = vouched.chain.claims.authority_hints.iter().flatten();
        node.endpoints = Some(Arc::clone(&vouched.chain.configuration.parsed.endpoints));
        node.location = vouched.entity.location().cloned();
        node.is_leaf = vouched.is_leaf();
        node.authority_hints = hints
            .take(MOST_HINTS)
            .map(|hint| hint.as_str().into())
            .collect();
    }

    pub fn set_state(&mut self, superior: &str, subject: &str, state: LinkState) {
        if let Some(link) = self.link(superior, subject) {
            link.state = state;
        }
    }

    pub fn set_setbacks(&mut self, superior: &str, subject: &str, setbacks: u32) {
        if let Some(link) = self.link(superior, subject) {
            link.setbacks = setbacks;
        }
    }

    fn link(&mut self, superior: &str, subject: &str) -> Option<&mut Link> {
        let links = &mut self.tree.nodes.get_mut(subject)?.links;
        links.iter_mut().find(|link| *link.superior == *superior)
    }

    /// Whether `id` is now better placed than whenever it was descended from before.
    pub fn improve(&mut self, id: &Arc<str>, position: Position) -> bool {
        self.walked.entry(Arc::clone(id)).or_default().add(position)
    }

    pub fn finish(mut self, previous: Option<&Tree>, is_cut_short: bool) -> Tree {
        self.drop_refused_links();
        self.drop_dishonest_filters();
        for (id, node) in &mut self.tree.nodes {
            // The order must not depend on who answered first, or replicas would choose different chains.
            node.links.sort_by_key(|link| {
                let depth = self
                    .walked
                    .get(&link.superior)
                    .and_then(Positions::least_depth);
                (depth, Arc::clone(&link.superior))
            });
            node.doubt_supplied_configuration();
            // A silent entity may be an intermediate, unless it or a superior has said otherwise.
            if let Some(failure) = node.unknown_because().cloned() {
                let was_leaf = previous
                    .and_then(|tree| tree.nodes.get(id))
                    .is_some_and(|old| old.is_leaf);
                let listed = node.links.iter().filter(|link| link.is_listed);
                let mut filtered = listed.filter_map(|link| self.intermediates.get(&link.superior));
                let is_filtered_out = filtered.clone().next().is_some()
                    && filtered.all(|listing| !listing.index.contains(id));
                let was_superior =
                    previous.is_some_and(|tree| tree.superiors.iter().any(|(own, _)| own == id));
                node.is_leaf = was_leaf || (is_filtered_out && !was_superior);
                if !node.is_leaf {
                    self.gaps.insert(Arc::clone(id), failure);
                }
            }
        }
        if let Some(previous) = previous {
            self.remember_hints(previous);
        }
        self.tree.gaps = self.gaps.into_iter().collect();
        self.tree.superiors = self.lists.into_iter().collect();
        self.tree.is_cut_short = is_cut_short;
        self.tree.seal()
    }

    /// An entity that its superior neither lists nor has a statement about has left.
    fn drop_refused_links(&mut self) {
        let has_left = |link: &Link| match &link.state {
            LinkState::Broken(broken) => !link.is_listed && broken.kind == BreakKind::NotFound,
            _ => false,
        };
        let Tree { nodes, anchor, .. } = &mut self.tree;
        nodes.retain(|id, node| {
            node.links.retain(|link| !has_left(link));
            !node.links.is_empty() || id == anchor
        });
    }

    /// A superior does not honour the filter if that leaves out one who has subordinates.
    fn drop_dishonest_filters(&mut self) {
        let links = self.tree.nodes.values().flat_map(|node| &node.links);
        let parents: HashSet<_> = links.map(|link| &link.superior).collect();
        self.intermediates.retain(|superior, listing| {
            let mut below = parents.iter().filter(|id| {
                self.tree
                    .link(superior, id)
                    .is_some_and(|link| link.is_listed)
            });
            below.all(|id| listing.index.contains(id))
        });
    }

    /// Those who have just lost their links go first.
    fn remember_hints(&mut self, previous: &Tree) {
        for id in previous.ids.iter().chain(previous.former_hints.keys()) {
            if self.tree.former_hints.len() < MOST_FORMER
                && self.tree.hints(id).is_none()
                && let Some(hints) = previous.hints(id)
            {
                self.tree.former_hints.insert(Arc::clone(id), hints.into());
            }
        }
    }
}

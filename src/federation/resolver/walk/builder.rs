//! What a walk knows so far. If its time runs out, this is what it has.

use std::{collections::HashMap, sync::Arc};

use super::position::{Position, Positions};
use crate::{
    federation::resolver::{
        reader::Vouched,
        tree::{Link, LinkState, MOST_HINTS, Node, Tree},
    },
    reply::Validity,
    upstream::{Failure, Reach},
};

/// A [`Tree`] in the making.
pub struct TreeBuilder {
    anchor: Arc<str>,
    nodes: HashMap<Arc<str>, Node>,
    /// Those whose subordinates are unknown for a reason of their own, and not of their links.
    gaps: HashMap<Arc<str>, Failure>,
    walked: HashMap<Arc<str>, Positions>,
    lists: Validity,
}

impl TreeBuilder {
    pub fn new(anchor: &Arc<str>) -> Self {
        Self {
            anchor: Arc::clone(anchor),
            nodes: HashMap::from([(Arc::clone(anchor), Node::default())]),
            gaps: HashMap::new(),
            walked: HashMap::new(),
            lists: Validity::NEUTRAL,
        }
    }

    pub fn note_list(&mut self, validity: Validity) {
        self.lists = self.lists.and(validity);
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
        let known = self.nodes.get_key_value(subject);
        let subject = known.map_or_else(|| subject.into(), |(id, _)| Arc::clone(id));
        let links = &mut self.nodes.entry(Arc::clone(&subject)).or_default().links;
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

    /// Notes that a superior has vouched for `subject`, whose URLs may point as far as `reach`.
    pub fn note_reach(&mut self, subject: &str, reach: Reach) {
        if let Some(node) = self.nodes.get_mut(subject) {
            node.reach = node.reach.max(Some(reach));
        }
    }

    /// Notes the endpoints and superiors that the subject of a valid chain names.
    pub fn note_configuration(&mut self, vouched: &Vouched) {
        let Some(node) = self.nodes.get_mut(&vouched.entity.id) else {
            return;
        };
        let hints = vouched.chain.claims.authority_hints.iter().flatten();
        node.endpoints = Some(Arc::clone(&vouched.chain.configuration.parsed.endpoints));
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
        let links = &mut self.nodes.get_mut(subject)?.links;
        links.iter_mut().find(|link| *link.superior == *superior)
    }

    /// Whether `id` is now better placed than whenever it was descended from before.
    pub fn improve(&mut self, id: &Arc<str>, position: Position) -> bool {
        self.walked.entry(Arc::clone(id)).or_default().add(position)
    }

    pub fn finish(mut self) -> Tree {
        for (id, node) in &mut self.nodes {
            // The order must not depend on who answered first, or replicas would choose different chains.
            node.links.sort_by_key(|link| {
                let depth = self
                    .walked
                    .get(&link.superior)
                    .and_then(Positions::least_depth);
                (depth, Arc::clone(&link.superior))
            });
            // An entity whose configuration has not been seen may be an intermediate.
            if let Some(failure) = node.unknown_because() {
                self.gaps.insert(Arc::clone(id), failure.clone());
            }
        }
        let gaps = self.gaps.into_iter().collect();
        Tree::new(self.anchor, self.nodes, gaps, self.lists)
    }
}

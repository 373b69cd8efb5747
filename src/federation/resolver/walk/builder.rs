//! What a walk knows so far. If its time runs out, this is what it has.

use std::{collections::HashMap, sync::Arc};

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
    /// The best position from which each superior has been walked.
    walked: HashMap<Arc<str>, Position>,
    lists: Validity,
}

/// How well placed a superior is. From a better position, more may be found below it.
#[derive(Clone, Copy)]
pub struct Position {
    pub depth: usize,
    pub reach: Reach,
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
        if links.iter().all(|known| known.superior != link.superior) {
            links.reserve_exact(1);
            links.push(link);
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

    fn link(&mut self, superior: &str, subject: &str) -> Option<&mut Link> {
        let links = &mut self.nodes.get_mut(subject)?.links;
        links.iter_mut().find(|link| *link.superior == *superior)
    }

    /// Whether `id` is now better placed than whenever it was walked before. That ends circles.
    pub fn improve(&mut self, id: &Arc<str>, position: Position) -> bool {
        let Some(best) = self.walked.get_mut(id) else {
            self.walked.insert(Arc::clone(id), position);
            return true;
        };
        let is_better = position.depth < best.depth || position.reach > best.reach;
        best.depth = best.depth.min(position.depth);
        best.reach = best.reach.max(position.reach);
        is_better
    }

    pub fn finish(mut self) -> Tree {
        for (id, node) in &mut self.nodes {
            // The order must not depend on who answered first, or replicas would choose different chains.
            node.links.sort_by_key(|link| {
                let position = self.walked.get(&link.superior);
                let depth = position.map(|position| position.depth);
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

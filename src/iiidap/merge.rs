//! Joining the nodes' answers to a search into one.

use std::{collections::HashSet, sync::Arc};

use serde_json::value::RawValue;

use super::{
    directory::Directory,
    message::{self, MEDIA_TYPE, Members},
    node::{Node, Object},
};
use crate::{
    cache::{Value, Weigh},
    digest::Fingerprint,
    reply::Representation,
    upstream::Failure,
};

/// What a merge is made from.
pub struct Merge {
    /// Each answer with the index of its node, in table order.
    pub answers: Vec<(usize, Arc<Object>)>,
    /// How many nodes gave no answer.
    pub missing: usize,
    pub max_results: usize,
    pub nesting: usize,
}

/// The merged results of a search.
pub struct Merged {
    /// None if there are no results, and no node says that it left some out.
    pub body: Option<Representation>,
    pub is_truncated: bool,
}

impl Weigh for Merged {
    fn weight(&self) -> usize {
        self.body.as_ref().map_or(0, Representation::weight)
    }
}

impl Merge {
    /// Covers all that the outcome depends on.
    pub fn fingerprint(&self, directory: &Directory) -> Fingerprint {
        let mut inputs = Fingerprint::new("merged search")
            .with_number(directory.serial)
            .with_number(self.missing as u64);
        for (node, object) in &self.answers {
            inputs = inputs.with_number(*node as u64).with(object.digest());
        }
        inputs
    }

    /// The bytes that it has to read.
    pub fn size(&self) -> usize {
        self.answers
            .iter()
            .map(|(_, object)| object.representation.body().len())
            .sum()
    }

    /// Results stand in table order, and within a node in its own.
    pub fn run(&self, directory: &Directory) -> Result<Merged, Failure> {
        let mut found = Found::default();
        for (index, object) in &self.answers {
            if let Some(node) = directory.nodes().get(*index) {
                self.add(&mut found, directory, node, object)?;
            }
        }
        let node_truncated = found.notices.iter().copied().any(message::is_truncation);
        let own_notices = self.own_notices(directory, found.results.len());
        let is_truncated = node_truncated || !own_notices.is_empty();
        if found.results.is_empty() && !node_truncated {
            return Ok(Merged {
                body: None,
                is_truncated,
            });
        }
        found.results.truncate(self.max_results);
        found.notices.extend(own_notices.iter().map(Box::as_ref));
        let body = message::search_results(&found.results, &found.notices);
        Ok(Merged {
            body: Some(Representation::made(body, MEDIA_TYPE)),
            is_truncated,
        })
    }

    /// Adds a node's notices, and those of its results that are new and its own.
    fn add<'a>(
        &self,
        found: &mut Found<'a>,
        directory: &Directory,
        node: &Node,
        object: &'a Object,
    ) -> Result<(), Failure> {
        let answer = Members::read(object.representation.body(), self.nesting)?;
        for notice in answer.notices() {
            if found.known_notices.insert(notice.get()) {
                found.notices.push(notice);
            }
        }
        for result in answer.results() {
            // One result past the cap shows that there are more.
            if found.results.len() > self.max_results {
                break;
            }
            let members = Members::read(result.get().as_bytes(), self.nesting)?;
            if directory.lets_speak(node, members.prefix().as_deref()) && found.is_new(&members) {
                found.results.push(result);
            }
        }
        Ok(())
    }

    /// The notices on what the proxy itself left out.
    fn own_notices(&self, directory: &Directory, results: usize) -> Vec<Box<RawValue>> {
        let mut notices = Vec::new();
        if self.missing > 0 {
            let description = format!(
                "{} of {} nodes failed, were too slow, or refused the pattern.",
                self.missing,
                directory.nodes().len()
            );
            notices.push(message::truncation("unexplainable reasons", &description));
        }
        if results > self.max_results {
            let description = format!("Only the first {} results are shown.", self.max_results);
            notices.push(message::truncation("excessive load", &description));
        }
        notices
    }
}

/// What a merge has gathered so far.
#[derive(Default)]
struct Found<'a> {
    results: Vec<&'a RawValue>,
    notices: Vec<&'a RawValue>,
    known_identifiers: HashSet<String>,
    known_notices: HashSet<&'a str>,
}

impl Found<'_> {
    /// Notes the result's identifier. A result without one is always new.
    fn is_new(&mut self, result: &Members<'_>) -> bool {
        match result.comparable_identifier() {
            Some(identifier) => self.known_identifiers.insert(identifier),
            None => true,
        }
    }
}

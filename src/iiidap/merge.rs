//! Joining the nodes' answers to a search into one.

use std::{borrow::Cow, collections::HashSet, sync::Arc};

use serde_json::value::RawValue;

use super::{
    directory::Directory,
    message::{self, MEDIA_TYPE, Members, Object},
    node::Node,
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
    /// Whether there is no bootstrap table, so that only the operator's nodes were asked.
    pub lacks_table: bool,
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
            .with_number(self.missing as u64)
            .with_number(self.lacks_table.into());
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
        let mut answers = Vec::new();
        for (index, object) in &self.answers {
            if let Some(node) = directory.nodes().get(*index) {
                let members = Members::read(object.representation.body(), self.nesting)?;
                answers.push((node, members));
            }
        }
        let mut found = Found {
            lang: common_lang(answers.iter().map(|(_, answer)| answer)),
            ..Found::default()
        };
        for (node, answer) in &answers {
            self.add(&mut found, directory, node, answer)?;
        }
        let node_truncated = found
            .notices
            .iter()
            .any(|notice| message::is_truncation(notice));
        let own_notices = self.own_notices(directory, found.results.len());
        let is_truncated = node_truncated || !own_notices.is_empty();
        if found.results.is_empty() && !node_truncated {
            return Ok(Merged {
                body: None,
                is_truncated,
            });
        }
        found.results.truncate(self.max_results);
        found
            .notices
            .extend(own_notices.into_iter().map(Cow::Owned));
        let body = message::search_results(found.lang.as_deref(), &found.results, &found.notices);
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
        answer: &Members<'a>,
    ) -> Result<(), Failure> {
        // Where the nodes differ in language, each object has to name its own.
        let lang = answer.lang().filter(|_| found.lang.is_none());
        for notice in answer.notices() {
            if found.known_notices.insert(notice.get()) {
                found.notices.push(in_lang(notice, lang.as_deref()));
            }
        }
        for result in answer.results() {
            // One result past the cap shows that there are more.
            if found.results.len() > self.max_results {
                break;
            }
            let members = Members::read(result.get().as_bytes(), self.nesting)?;
            if directory.lets_speak(node, members.prefix().as_deref()) && found.is_new(&members) {
                found.results.push(in_lang(result, lang.as_deref()));
            }
        }
        Ok(())
    }

    /// The notices on what the proxy itself left out.
    fn own_notices(&self, directory: &Directory, results: usize) -> Vec<Box<RawValue>> {
        let mut notices = Vec::new();
        if self.lacks_table {
            let description = "There is no bootstrap table yet, so not all nodes were asked.";
            notices.push(message::truncation("unexplainable reasons", description));
        }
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

/// The `lang` that all `answers` have.
fn common_lang<'a>(answers: impl Iterator<Item = &'a Members<'a>>) -> Option<String> {
    let mut langs = answers.map(Members::lang);
    let first = langs.next()??;
    langs
        .all(|lang| lang.as_ref() == Some(&first))
        .then_some(first)
}

fn in_lang<'a>(object: &'a RawValue, lang: Option<&str>) -> Cow<'a, RawValue> {
    match lang.and_then(|lang| message::with_lang(object, lang)) {
        Some(tagged) => Cow::Owned(tagged),
        None => Cow::Borrowed(object),
    }
}

/// What a merge has gathered so far.
#[derive(Default)]
struct Found<'a> {
    /// The language of the whole, if all nodes answer in the same.
    lang: Option<String>,
    results: Vec<Cow<'a, RawValue>>,
    notices: Vec<Cow<'a, RawValue>>,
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

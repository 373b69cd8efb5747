//! Which entities have come, gone or changed between two versions of an upstream's documents.

use std::collections::BTreeMap;

use super::readable::Readable;
use crate::{
    mdq::admit::{Member, Metadata, step_back},
    report::Differences,
};

/// For an aggregate, or a responder's `entities`. A 404 for the whole says nothing of its entities.
pub fn of_feed(old: Option<&Metadata>, new: Option<&Metadata>, found: &mut Differences) {
    if let (Some(old), Some(new)) = (old, new) {
        between([old], [new], found);
        found.step_back = step_back(&old.parsed, &new.parsed);
    }
}

/// For a responder's answer about one identifier. What leaves a collection may well still exist.
pub fn of_entity(old: Option<&Metadata>, new: Option<&Metadata>, found: &mut Differences) {
    let mut both = old.into_iter().chain(new);
    if both.all(|document| document.parsed.size() == 1) {
        between(old, new, found);
    }
}

/// Of an entity that stands twice among the documents, the first counts.
pub fn between<'a>(
    old: impl IntoIterator<Item = &'a Metadata>,
    new: impl IntoIterator<Item = &'a Metadata>,
    found: &mut Differences,
) {
    let old = by_entity_id(old);
    let new = by_entity_id(new);
    found.size_before = old.len();
    for (id, before) in &old {
        match new.get(id) {
            Some(after) => compare(*before, *after, found),
            None => found.removed(id),
        }
    }
    for id in new.keys().filter(|id| !old.contains_key(*id)) {
        found.added(id);
    }
}

fn compare(before: Member<'_>, after: Member<'_>, found: &mut Differences) {
    if before.digest() != after.digest() {
        let [old, new] = [before, after].map(|member| Readable::of(member).comparable());
        found.compare(&after.entity.id, Some(old), Some(new));
    }
}

fn by_entity_id<'a>(
    documents: impl IntoIterator<Item = &'a Metadata>,
) -> BTreeMap<&'a str, Member<'a>> {
    let mut members = BTreeMap::new();
    for document in documents {
        for member in document.parsed.members() {
            members.entry(&*member.entity.id).or_insert(member);
        }
    }
    members
}

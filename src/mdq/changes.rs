//! Which entities have come, gone or changed between two versions of an upstream's documents.

use std::collections::BTreeMap;

use super::{
    check::Metadata,
    xml::{Member, Standalone},
};
use crate::report::Differences;

/// For an aggregate, or a responder's `entities`. A 404 for the whole says nothing of its entities.
pub fn of_feed(old: Option<&Metadata>, new: Option<&Metadata>, found: &mut Differences) {
    if old.is_some() && new.is_some() {
        between(old, new, found);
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

/// The two cheap tests spare most entities of a feed from being parsed.
fn compare(before: Member<'_>, after: Member<'_>, found: &mut Differences) {
    if std::ptr::eq(before.entity, after.entity) {
        return;
    }
    let old = Standalone::of(before);
    let new = Standalone::of(after);
    if old != new {
        found.compare(
            &after.entity.id,
            Some(old.comparable()),
            Some(new.comparable()),
        );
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

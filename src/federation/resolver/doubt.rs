//! Whether a part of the tree that is not known could hide a subject. A refusal is then no verdict.

use super::tree::Tree;
use crate::{reply::Outcome, upstream::Failure};

/// Why an entity that is not in `tree` may belong there all the same.
pub fn about_strangers(tree: &Tree) -> Option<Failure> {
    if let Some((superior, failure)) = tree.gaps.first() {
        return Some(incomplete(superior, failure));
    }
    let is_stale = tree.lists.outcome == Outcome::Stale;
    is_stale.then(|| Failure::busy("a list of subordinates cannot be revalidated"))
}

/// Why `subject` may have a superior that `tree` does not show. If it is known which superiors it
/// names, only those matter.
pub fn about(tree: &Tree, subject: &str) -> Option<Failure> {
    let Some(hints) = tree.hints(subject) else {
        if !tree.nodes.contains_key(subject) {
            return about_strangers(tree);
        }
        let (superior, failure) = tree.gaps.iter().find(|(id, _)| **id != *subject)?;
        return Some(incomplete(superior, failure));
    };
    let mut untried = hints
        .iter()
        .filter(|hint| tree.link(hint, subject).is_none());
    untried.find_map(|hint| match tree.gap_at(hint) {
        Some(failure) => Some(incomplete(hint, failure)),
        None if tree.nodes.contains_key(hint) => None,
        None => about_strangers(tree),
    })
}

fn incomplete(superior: &str, failure: &Failure) -> Failure {
    let reason = format!("the subordinates of {superior} are not known: {failure}");
    Failure::new(failure.cause.clone(), reason)
}

//! What the operator is told about a tree.

use super::{
    resolution::doubt,
    tree::Tree,
    walker::{Walked, Walker},
};
use crate::{
    reply::Outcome,
    report::{Concern, Coverage, Holding, HoldingState, Stake, Survey, Trouble},
};

/// Its row on the status page. An incomplete walk is its error, and so a problem.
pub fn holding(walker: &Walker) -> Holding {
    let now = walker.anchor.entity.cache.now();
    let latest = walker.latest();
    let walked = latest.as_deref();
    let catalogue = walked.and_then(|walked| walked.catalogue.as_ref());
    let tree = walked.map(|walked| &*walked.tree);
    let state = match tree {
        Some(tree) if tree.nodes.len() == 1 && !tree.gaps.is_empty() => HoldingState::Missing,
        Some(tree) if tree.lists.outcome == Outcome::Stale => HoldingState::Stale,
        Some(_) => HoldingState::Fresh,
        None => HoldingState::Missing,
    };
    Holding {
        kind: "tree",
        upstream: walker.anchor.name().into(),
        state,
        items: catalogue.map_or(0, |catalogue| catalogue.entries.len()),
        bytes: tree.map_or(0, |tree| tree.weight)
            + catalogue.map_or(0, |catalogue| catalogue.weight),
        age_seconds: walked.map(|walked| now.since(walked.started).as_secs()),
        last_error: tree.and_then(incompleteness),
        usable_until: None,
        crawl_progress: None,
        held_back: None,
        stake: Stake::Own,
    }
}

fn incompleteness(tree: &Tree) -> Option<String> {
    let first = doubt(tree)?;
    Some(match tree.gaps.len() {
        0 | 1 => first.to_string(),
        count => format!("{count} branches are not known, for example: {first}"),
    })
}

pub fn survey(walker: &Walker, survey: &mut Survey) {
    let latest = walker.latest();
    let Some(walked) = latest.as_deref() else {
        return;
    };
    survey.concerns.extend(reserve_concern(walker, walked));

    let catalogue = walked.catalogue.as_ref();
    let broken = catalogue.map_or(&[][..], |catalogue| &catalogue.broken);
    if let Some((_, first)) = broken.first() {
        let cause = format!(
            "listed entities without a valid trust chain: {}. The first fails at {}",
            broken.len(),
            first.reason
        );
        let remedy = "look the entity up with /explain, and tell its operator or its superior";
        let concern = Concern::warning(
            Trouble::EntitiesLeftOut,
            walker.anchor.name(),
            cause,
            remedy,
        );
        survey.concerns.push(concern);
    }
}

fn reserve_concern(walker: &Walker, walked: &Walked) -> Option<Concern> {
    let name = walker.anchor.name();
    let mut reserve = Coverage::new(name);
    reserve.note_memory_needed(
        walker
            .anchor
            .entity
            .cache
            .memory_needed_for(walked.reserve_bytes),
    );
    if !reserve.fits {
        return reserve.concern();
    }
    let missing = walked.shelf.missing();
    let cause = format!("{missing} documents of its tree would not outlast an outage");
    let remedy = "check that the stores work and have room; without one, raise cache.memory";
    (missing > 0).then(|| Concern::warning(Trouble::ReserveIncomplete, name, cause, remedy))
}

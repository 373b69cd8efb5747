//! What the operator is told about a tree.

use super::{
    doubt,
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
        Some(tree) if tree.lists.outcome == Outcome::Stale || walked.is_some_and(is_cut_short) => {
            HoldingState::Stale
        }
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
        last_error: walked.and_then(incompleteness),
        usable_until: None,
        crawl_progress: None,
        held_back: None,
        stake: Stake::Own,
    }
}

fn is_cut_short(walked: &Walked) -> bool {
    walked.tree.is_cut_short
        || walked
            .catalogue
            .as_ref()
            .is_some_and(|own| own.is_cut_short)
}

fn incompleteness(walked: &Walked) -> Option<String> {
    let first = doubt::about_strangers(&walked.tree);
    let gaps = first.map(|first| match walked.tree.gaps.len() {
        0 | 1 => first.to_string(),
        count => format!("{count} branches are not known, for example: {first}"),
    });
    let cut =
        is_cut_short(walked).then(|| "resolver.walk_timeout has cut the walk short".to_owned());
    cut.into_iter()
        .chain(gaps)
        .reduce(|cut, gaps| format!("{cut}; {gaps}"))
}

pub fn survey(walker: &Walker, survey: &mut Survey) {
    let latest = walker.latest();
    let Some(walked) = latest.as_deref() else {
        return;
    };
    survey.concerns.extend(reserve_concern(walker, walked));

    let name = walker.anchor.name();
    let broken = walked
        .catalogue
        .iter()
        .flat_map(|catalogue| &catalogue.broken);
    if let Some((_, first)) = broken.clone().next() {
        let cause = format!(
            "listed entities without a valid trust chain: {}. The first fails at {}",
            broken.clone().count(),
            first.reason
        );
        let remedy = "look the entity up with /explain, and tell its operator or its superior";
        let concern = Concern::warning(Trouble::EntitiesLeftOut, name, cause, remedy);
        survey
            .concerns
            .push(concern.about(broken.map(|(id, _)| &**id)));
    }

    // Any other silent entity is a gap in the tree.
    let leaves = walked.tree.ids.iter().filter_map(|id| {
        let node = walked.tree.nodes.get(id).filter(|node| node.is_leaf)?;
        Some((&**id, node.unknown_because()?))
    });
    if let Some((_, first)) = leaves.clone().next() {
        let cause = format!(
            "leaves that cannot be reached: {}. The first fails at {first}",
            leaves.clone().count()
        );
        let concern = Concern::warning(
            Trouble::EntitiesLeftOut,
            name,
            cause,
            "tell their operators",
        );
        survey
            .concerns
            .push(concern.about(leaves.map(|(id, _)| id)));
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
    if walked.tally.unstorable > 0 {
        let cause =
            "servers in its tree forbid caching, so their entities do not resolve in an outage";
        let remedy =
            "set min_lifetime on this upstream, which overrides no-store in the whole tree";
        return Some(Concern::warning(
            Trouble::ReserveIncomplete,
            name,
            cause,
            remedy,
        ));
    }
    let missing = walked.shelf.missing();
    let cause = format!("{missing} documents of its tree would not outlast an outage");
    let remedy = "check that the stores work and have room; without one, raise cache.memory";
    (missing > 0).then(|| Concern::warning(Trouble::ReserveIncomplete, name, cause, remedy))
}

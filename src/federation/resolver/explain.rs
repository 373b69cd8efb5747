//! The resolver's part in `/explain`: an entity's chains, and where each of them breaks.

use std::sync::Arc;

use serde_json::json;

use super::{
    chain::BreakKind,
    reader::{Fault, ReadFor},
    resolution::{DroppedMark, Resolution, Resolved},
    tree::{MOST_PATHS, Path, Tree},
    walker::Walker,
};
use crate::{
    federation::readable,
    report::{Inspection, Part, TrustChain},
    upstream::Failure,
};

/// What `subject` resolves to under this walker's anchor.
pub async fn inspect(walker: &Arc<Walker>, subject: &str) -> Result<Inspection, Failure> {
    let tree = &walker.walked().await?.tree;
    let reader = walker.reader(ReadFor::Request);
    match Resolution::new(tree, &reader)
        .resolve(subject, &paths(walker, tree, subject).await)
        .await
    {
        Ok(resolved) => Ok(describe(&resolved)),
        Err(Fault::Outage(failure)) => Err(failure),
        Err(Fault::Broken(broken)) if broken.kind == BreakKind::NotFound => Ok(Inspection::bare(
            Part::NotFound,
            broken_above(tree, subject).or(Some(broken.reason.to_string())),
        )),
        Err(Fault::Broken(broken)) => Ok(Inspection::bare(
            Part::LeftOut,
            Some(broken.reason.to_string()),
        )),
    }
}

/// Tries every path to `subject`, and not only those up to the first that is valid.
pub async fn chains(walker: &Arc<Walker>, subject: &str) -> Vec<TrustChain> {
    let Some(walked) = walker.latest().clone() else {
        return Vec::new();
    };
    let reader = walker.reader(ReadFor::Request);
    let resolution = Resolution::new(&walked.tree, &reader);
    let mut chains = Vec::new();
    let mut all = paths(walker, &walked.tree, subject).await;
    // Those who list it without being named by it.
    if let Some(node) = walked.tree.nodes.get(subject) {
        let unnamed = node
            .links
            .iter()
            .filter(|link| !link.holds() && !node.may_accept(link));
        all.extend(
            unnamed
                .take(MOST_PATHS)
                .filter_map(|link| walked.tree.path_through(&link.superior, subject)),
        );
    }
    for path in all {
        let entities = path.iter().rev().map(ToString::to_string).collect();
        let mut chain = TrustChain {
            entities,
            problem: None,
            trust_marks_left_out: Vec::new(),
        };
        // A gap elsewhere in the tree must not hide where this path breaks.
        let resolved = match resolution.try_path(&path).await {
            Ok(_) => resolution.resolve(subject, &[path]).await,
            Err(fault) => Err(fault),
        };
        match resolved {
            Ok(resolved) => chain
                .trust_marks_left_out
                .extend(resolved.dropped_marks.into_iter().map(word)),
            Err(fault) => chain.problem = Some(fault.into_failure().to_string()),
        }
        chains.push(chain);
    }
    chains
}

/// The operator's search is free of the budget.
async fn paths(walker: &Arc<Walker>, tree: &Arc<Tree>, subject: &str) -> Vec<Path> {
    let mut paths = tree.paths(subject);
    if paths.is_empty()
        && let Ok(leads) = walker.scout.search(walker, tree, subject, || Ok(())).await
    {
        paths = leads.paths;
    }
    paths
}

fn describe(resolved: &Resolved) -> Inspection {
    let chain = &resolved.chain;
    let claims =
        json!({"iss": chain.subject(), "jwks": chain.claims.jwks, "metadata": resolved.metadata});
    let mut inspection = Inspection::bare(Part::Answered, None);
    inspection.entity = Some(readable::describe(&claims));
    inspection.evidence.expires_at(resolved.expiry());
    inspection.evidence.verified_by =
        Some(format!("a trust chain up to {}", chain.anchor().subject()));
    inspection
}

/// The walk does not go on below a broken link, so an entity that is not in the tree may lie there.
fn broken_above(tree: &Tree, subject: &str) -> Option<String> {
    if tree.nodes.contains_key(subject) {
        return None;
    }
    let named = tree.hints(subject);
    let mut reasons = Vec::new();
    for id in tree
        .ids
        .iter()
        .filter(|id| named.is_none_or(|named| named.contains(id)))
    {
        let broken = tree.nodes.get(id).and_then(|node| node.broken_because());
        reasons.extend(broken.map(|own| &*own.reason));
    }
    reasons.truncate(MOST_PATHS);
    (!reasons.is_empty()).then(|| {
        format!(
            "no superior lists it, but it may lie below a broken link, such as {}",
            reasons.join("; ")
        )
    })
}

fn word(mark: DroppedMark) -> String {
    format!("{}: {}", mark.trust_mark_type, mark.fault.into_failure())
}

//! The resolver's part in `/explain`: an entity's chains, and where each of them breaks.

use std::sync::Arc;

use serde_json::json;

use super::{
    chain::BreakKind,
    reader::{Fault, ReadFor},
    resolution::{DroppedMark, Resolution, Resolved},
    tree::Tree,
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
        .resolve(subject, &tree.paths(subject))
        .await
    {
        Ok(resolved) => Ok(describe(&resolved)),
        Err(Fault::Outage(failure)) => Err(failure),
        Err(Fault::Broken(broken)) if broken.kind == BreakKind::NotFound => Ok(Inspection::bare(
            Part::NotFound,
            broken_above(tree, subject),
        )),
        Err(Fault::Broken(broken)) => Ok(Inspection::bare(
            Part::LeftOut,
            Some(broken.reason.to_string()),
        )),
    }
}

/// Tries every path to `subject`, and not only those up to the first that is valid.
pub async fn chains(walker: &Walker, subject: &str) -> Vec<TrustChain> {
    let Some(walked) = walker.latest().clone() else {
        return Vec::new();
    };
    let reader = walker.reader(ReadFor::Request);
    let resolution = Resolution::new(&walked.tree, &reader);
    let mut chains = Vec::new();
    for path in walked.tree.paths(subject) {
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
    let dead_ends = tree.nodes.values().filter_map(|node| node.broken_because());
    let example = dead_ends.map(|broken| &broken.reason).min()?;
    Some(format!(
        "no superior lists it, but it may lie below a broken link, such as {example}"
    ))
}

fn word(mark: DroppedMark) -> String {
    format!("{}: {}", mark.trust_mark_type, mark.fault.into_failure())
}

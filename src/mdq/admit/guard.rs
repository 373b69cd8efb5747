//! Judging a document by the one before it. A signature shows who published it, not that it is right.

use std::collections::HashSet;

use super::{Metadata, Outline};
use crate::{
    clock::Timestamp,
    config::MdqUpstream,
    report::Concern,
    upstream::{Cause, Failure},
};

/// `max_shrink` and `refuse_older`.
#[derive(Clone, Copy, Debug)]
pub struct Guards {
    /// In percent.
    pub max_shrink: Option<u8>,
    pub refuse_older: bool,
}

impl Guards {
    pub fn of(config: &MdqUpstream) -> Self {
        Self {
            max_shrink: config.max_shrink.clone().map(Into::into),
            refuse_older: config.refuse_older,
        }
    }

    pub fn are_set(self) -> bool {
        self.max_shrink.is_some() || self.refuse_older
    }

    /// Fails if `new` is to be held back while `old` can be served.
    pub fn judge(self, old: &Metadata, new: &Metadata, now: Timestamp) -> Result<(), Failure> {
        if self.refuse_older
            && let Some(step) = step_back(&old.parsed, &new.parsed)
        {
            return Err(held_back(
                "refuse_older",
                &step,
                lost(&[old], &[new], now).0,
            ));
        }
        self.judge_size(&[old], &[new], now)
    }

    /// The same by `max_shrink` alone, for all documents of one upstream.
    pub fn judge_size(
        self,
        old: &[&Metadata],
        new: &[&Metadata],
        now: Timestamp,
    ) -> Result<(), Failure> {
        let Some(percent) = self.max_shrink else {
            return Ok(());
        };
        let (lost, before) = lost(old, new, now);
        if 100 * lost.len() <= usize::from(percent) * before {
            return Ok(());
        }
        let problem = format!("it loses over {percent}% of its {before} entities");
        Err(held_back("max_shrink", &problem, lost))
    }
}

/// How `new` is older than `old`, if both have a date that shows it.
pub fn step_back(old: &Outline, new: &Outline) -> Option<String> {
    let (name, before, after) = match (old.created, new.created) {
        (Some(before), Some(after)) => ("creationInstant", before, after),
        _ if old.valid_until == Timestamp::NEVER => return None,
        _ => ("validUntil", old.valid_until, new.valid_until),
    };
    (after < before).then(|| format!("its {name} goes back from {before} to {after}"))
}

/// The entityIDs that count in `old` and not in `new`, and how many count in `old`.
fn lost<'a>(old: &[&'a Metadata], new: &[&'a Metadata], now: Timestamp) -> (Vec<&'a str>, usize) {
    let ids = |documents: &[&'a Metadata]| -> HashSet<&'a str> {
        let entities = documents.iter().flat_map(|each| each.parsed.entities());
        let unexpired = entities.filter(|entity| now < entity.bounds.expiry);
        unexpired.map(|entity| &*entity.id).collect()
    };
    let before = ids(old);
    let mut lost: Vec<_> = before.difference(&ids(new)).copied().collect();
    lost.sort_unstable();
    (lost, before.len())
}

fn held_back(setting: &str, problem: &str, lost: Vec<&str>) -> Failure {
    let mut message = format!("{setting} holds a new version back, because {problem}");
    if let Some(first) = lost.first() {
        message += &format!("; {} would go, among them {first}", lost.len());
    }
    Failure::new(Cause::HeldBack(Concern::list(lost).into()), message)
}

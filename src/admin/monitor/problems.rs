//! The list of problems: since when each has stood, and the log's lines about it.

use std::{cmp::Reverse, collections::HashMap};

use serde::Serialize;

use crate::{
    clock::Timestamp,
    report::{Concern, Date, Trouble, Verdict},
};

/// A concern, and when it was first seen.
#[derive(Clone, Debug, Serialize)]
pub struct Problem {
    #[serde(flatten)]
    pub concern: Concern,
    pub since: Date,
}

/// The problems of the last look, by kind and subject.
#[derive(Default)]
pub struct OpenProblems(HashMap<(Trouble, String), Problem>);

impl OpenProblems {
    /// Replaces them with `concerns`, and returns those with the worst first. One that is new or
    /// worse gets a line in the log, and so does one that is over.
    pub fn update(&mut self, mut concerns: Vec<Concern>, now: Timestamp) -> Vec<Problem> {
        concerns.sort_by_key(|concern| (Reverse(concern.severity), concern.kind));
        let earlier = std::mem::take(&mut self.0);
        let mut problems: Vec<Problem> = Vec::new();
        for mut concern in concerns {
            // Two mounts may share an upstream.
            if problems.iter().any(|listed| listed.concern == concern) {
                continue;
            }
            let key = (concern.kind, concern.subject.clone());
            let known = earlier.get(&key);
            let is_news = known.is_none_or(|known| known.concern.severity < concern.severity);
            if is_news && !concern.is_logged {
                announce(&concern);
            }
            let listed = Problem {
                since: known
                    .map(|known| known.since)
                    .or(concern.began)
                    .unwrap_or(Date(now)),
                concern: concern.clone(),
            };
            // Whoever logged the beginning of a problem logs its end.
            concern.is_logged &= known.is_none_or(|known| known.concern.is_logged);
            let since = listed.since;
            self.0.entry(key).or_insert(Problem { concern, since });
            problems.push(listed);
        }
        for (key, Problem { concern, .. }) in &earlier {
            if !concern.is_logged && !self.0.contains_key(key) {
                let kind = concern.kind.label();
                tracing::info!(kind, subject = concern.subject, "problem is over");
            }
        }
        problems
    }
}

fn announce(concern: &Concern) {
    let kind = concern.kind.label();
    let Concern {
        subject,
        cause,
        remedy,
        ..
    } = concern;
    if concern.severity == Verdict::Failing {
        tracing::error!(kind, subject, cause, remedy, "problem");
    } else {
        tracing::warn!(kind, subject, cause, remedy, "problem");
    }
}

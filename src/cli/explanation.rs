//! An explanation as text, for `metagate check --probe --entity`.

use crate::{
    report::{Contribution, Explanation},
    text::printable,
};

pub fn describe(explanation: &Explanation) -> String {
    let answer = &explanation.answer;
    let mut lines = Vec::new();
    let mut headline = format!("  GET {} gives {}", answer.request, answer.status);
    if let Some(reason) = &answer.reason {
        headline = format!("{headline}: {reason}");
    }
    lines.push(headline);
    if let Some(route) = &explanation.route {
        lines.push(format!("    route: {route}"));
    }
    for contribution in &explanation.upstreams {
        lines.push(format!(
            "    {:<14}{}",
            contribution.part.words(),
            contribution.upstream
        ));
        lines.extend(
            details(contribution)
                .iter()
                .map(|line| format!("{:18}{line}", "")),
        );
    }
    for chain in &explanation.trust_chains {
        lines.push(format!(
            "    {:<14}{}",
            "trust chain",
            chain.entities.join(" -> ")
        ));
        lines.extend(chain.remarks().map(|remark| format!("{:18}{remark}", "")));
    }
    lines.iter().map(|line| printable(line) + "\n").collect()
}

fn details(contribution: &Contribution) -> Vec<String> {
    let evidence = &contribution.evidence;
    let mut lines = Vec::from_iter(contribution.reason.clone());
    lines.extend(
        evidence
            .times()
            .map(|(name, date)| format!("{name} {date}")),
    );
    if let Some(key) = &evidence.verified_by {
        lines.push(format!("verified by {key}"));
    }
    lines
}

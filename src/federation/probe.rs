//! `metagate check` for federation upstreams.

use super::{
    Federation, Member,
    listing::{Cursor, Listing},
};
use crate::{
    cache::Source,
    report::{Finding, Probe},
};

impl Federation {
    pub async fn probe(&self, probe: &Probe) -> Vec<Finding> {
        let mut findings = Vec::new();
        for member in self.members.iter().filter(|_| probe.network) {
            member.probe(&mut findings).await;
        }
        findings
    }
}

impl Member {
    async fn probe(&self, findings: &mut Vec<Finding>) {
        let (anchor, name) = (&self.anchor, self.anchor.name());
        if anchor.is_discovered() {
            let Some(configuration) = anchor
                .configuration
                .source()
                .probe(findings)
                .await
                .and_then(|entry| entry.value)
            else {
                return;
            };
            let text = format!(
                "configuration: signature verified, valid until {}",
                configuration.bounds.expiry
            );
            findings.push(Finding::good(name, text));
        }
        let listing = match self
            .everyone
            .source()
            .load(None)
            .await
            .map(|entry| entry.value)
        {
            Ok(Some(listing)) => listing,
            other => return findings.extend(other.err().map(|failure| failure.finding(name))),
        };
        findings.push(Finding::good(
            name,
            format!(
                "listing: {} subordinates, {}",
                listing.index.len(),
                self.dialect(&listing)
            ),
        ));
        if let Some(first) = listing.leaves.first() {
            findings.extend(first.validators.findings(name, anchor.upstream.lifetimes()));
        }
        if let Some(row) = listing.index.rows_from("").next() {
            findings.push(
                match anchor
                    .statement(row.id)
                    .await
                    .map(|answer| answer.value().is_some())
                {
                    Ok(true) => Finding::good(
                        name,
                        format!("statement about {}: signature verified", row.id),
                    ),
                    Ok(false) => Finding::warning(
                        name,
                        format!("it lists {} but has no statement about it", row.id),
                        "tell its operator",
                    ),
                    Err(failure) => failure.finding(name),
                },
            );
        }
    }

    fn dialect(&self, listing: &Listing) -> &'static str {
        match listing
            .leaves
            .first()
            .and_then(|leaf| leaf.page.next.as_ref())
        {
            _ if self.anchor.is_plain() => "plain list only",
            Some(Cursor::EntityId(_)) => "extended, paged by from_entity_id",
            Some(Cursor::Opaque(_)) => "extended, paged by from",
            None => "extended, on one page",
        }
    }
}

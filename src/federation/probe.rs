//! `metagate check` for federation upstreams.

use super::{
    anchor::Anchor,
    crawl::{Cursor, Listing},
    member::Member,
};
use crate::{cache::Source, report::Finding};

/// Tries the upstream's configuration, its listing and one statement, and stops at the first failure.
pub async fn examine(member: &Member, findings: &mut Vec<Finding>) {
    let anchor = &member.anchor;
    let name = anchor.name();
    if anchor.advertises_endpoints() {
        let entry = anchor.configuration.source().probe(findings).await;
        let Some(configuration) = entry.and_then(|entry| entry.value) else {
            return;
        };
        let expiry = configuration.bounds.expiry;
        let text = format!("configuration: signature verified, valid until {expiry}");
        findings.push(Finding::good(name, text));
    }

    let entry = match member.everyone.source().load(None).await {
        Ok(entry) => entry,
        Err(failure) => return findings.push(failure.finding(name)),
    };
    let Some(listing) = entry.value else {
        return;
    };
    let count = listing.index.len();
    let dialect = dialect(anchor, &listing);
    let text = format!("listing: {count} subordinates, {dialect}");
    findings.push(Finding::good(name, text));
    if let Some(first) = listing.pages.first() {
        findings.extend(first.validators.findings(name, anchor.upstream.lifetimes()));
    }
    if let Some(row) = listing.index.rows_from("").next() {
        findings.push(try_statement(anchor, row.id).await);
    }
}

async fn try_statement(anchor: &Anchor, subject: &str) -> Finding {
    let name = anchor.name();
    match anchor.statement(subject).await {
        Ok(answer) if answer.value().is_some() => {
            let text = format!("statement about {subject}: signature verified");
            Finding::good(name, text)
        }
        Ok(_) => {
            let text = format!("it lists {subject} but has no statement about it");
            Finding::warning(name, text, "tell its operator")
        }
        Err(failure) => failure.finding(name),
    }
}

fn dialect(anchor: &Anchor, listing: &Listing) -> &'static str {
    if anchor.is_plain() {
        return "plain list only";
    }
    let first = listing.pages.first();
    match first.and_then(|page| page.rows.next.as_ref()) {
        Some(Cursor::EntityId(_)) => "extended, paged by from_entity_id",
        Some(Cursor::Opaque(_)) => "extended, paged by from",
        None => "extended, on one page",
    }
}

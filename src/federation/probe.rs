//! `metagate check` for federation upstreams.

use std::sync::Arc;

use super::{
    crawl::{Cursor, Listing},
    entity::{About, Entity},
    member::Member,
    readable,
};
use crate::{
    cache::Source,
    report::{Expiry, Finding, Perishable},
};

/// Tries the upstream's configuration, its listing and one statement, and stops at the first failure.
pub async fn examine(member: &Member, findings: &mut Vec<Finding>) {
    let anchor = &member.entity;
    let name = anchor.name();
    if let Some(configured) = anchor.configured()
        && configured.advertises_endpoints()
    {
        let entry = configured.configuration.source().probe(findings).await;
        let Some(configuration) = entry.and_then(|entry| entry.value) else {
            return;
        };
        let expiry = configuration.bounds.expiry;
        let text = format!("configuration: signature verified, valid until {expiry}");
        findings.push(Finding::good(name, text));
        let end = Expiry {
            issued: readable::issued(&configuration),
            ..Expiry::new(Perishable::EntityConfiguration, name, expiry)
        };
        findings.extend(end.warning(anchor.cache.now()));
    }

    let entry = match member.everyone.source().load(None).await {
        Ok(entry) => entry,
        Err(failure) => return findings.push(failure.finding(name)),
    };
    let Some(listing) = entry.value else {
        return;
    };
    let count = listing.index.len();
    let dialect = dialect(member, &listing);
    let text = format!("listing: {count} subordinates, {dialect}");
    findings.push(Finding::good(name, text));
    if let Some(first) = listing.pages.first() {
        findings.extend(first.validators.findings(name, anchor.upstream.lifetimes()));
    }
    if let Some(row) = listing.index.rows_from("").find(|row| !row.is_revoked()) {
        findings.push(try_statement(anchor, row.id).await);
    }
}

async fn try_statement(anchor: &Arc<Entity>, subject: &str) -> Finding {
    let name = anchor.name();
    match anchor.statement(About::subject(subject)).await {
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

fn dialect(member: &Member, listing: &Listing) -> &'static str {
    if listing.pages.is_empty() {
        return "as it is a leaf";
    }
    if member.is_plain() {
        return "plain list only";
    }
    let first = listing.pages.first();
    match first.and_then(|page| page.rows.next.as_ref()) {
        Some(Cursor::EntityId(_)) => "extended, paged by from_entity_id",
        Some(Cursor::Opaque(_)) => "extended, paged by from",
        None => "extended, on one page",
    }
}

//! When an upstream's documents run out, and the entities that the site keeps in its own files.

use super::readable::Readable;
use crate::{
    clock::Timestamp,
    mdq::{
        admit::Member,
        source::{Kind, Provider},
    },
    report::{Expiry, Perishable},
};

/// Each is a series in the metrics, so an upstream gets only those that end first.
const MOST_OF_A_KIND: usize = 20;

/// Files with more entities are somebody else's feed, and their certificates are not read.
const MOST_OWN_ENTITIES: usize = 2000;

pub fn expiries(provider: &Provider, now: Timestamp) -> Vec<Expiry> {
    let mut all = Vec::from_iter(of_feed(provider, now));
    if !provider.is_local() || provider.rules.verifier.is_some() {
        return all;
    }
    let documents = provider.held();
    let mut dates = Vec::new();
    let mut certificates = Vec::new();
    let members = documents
        .iter()
        .flat_map(|(_, own)| own.parsed.members().map(move |member| (own, member)));
    for (document, member) in members.take(MOST_OWN_ENTITIES) {
        // One that has expired is reported as left out.
        let end = member.entity.bounds.expiry;
        let is_its_own = end < document.bounds.expiry || document.parsed.size() == 1;
        if now < end && end != Timestamp::NEVER && is_its_own {
            dates.push(Expiry::new(Perishable::Entity, &*member.entity.id, end));
        }
        certificates.extend(of_certificates(member));
    }
    // Old certificates that nobody renews must not hide those that are about to end.
    let (past, ahead) = certificates
        .into_iter()
        .partition(|expiry| expiry.at <= now);
    for mut alike in [dates, past, ahead] {
        alike.sort_by_key(|expiry| expiry.at);
        all.extend(alike.into_iter().take(MOST_OF_A_KIND));
    }
    all
}

/// Of a folder, that of the file which expires next.
fn of_feed(provider: &Provider, now: Timestamp) -> Option<Expiry> {
    match &provider.kind {
        Kind::Responder(_) => None,
        Kind::Aggregate(feed) => feed.resident.expiry(Perishable::Aggregate),
        Kind::Folder(folder) => (folder.feeds().iter())
            .filter_map(|feed| feed.resident.expiry(Perishable::Aggregate))
            .filter(|expiry| now < expiry.at)
            .min_by_key(|expiry| expiry.at),
    }
}

/// When the first of its roles is left without a certificate for a use. One beside its successor is no concern.
fn of_certificates(member: Member<'_>) -> Option<Expiry> {
    let read = || {
        let roles = Readable::of(member).describe().roles;
        let uses = roles
            .iter()
            .flat_map(|role| [(role, "signing"), (role, "encryption")]);
        let latest = uses.filter_map(|(role, wanted)| {
            let keys = role
                .keys
                .iter()
                .filter(|key| key.purpose.as_ref().is_none_or(|own| own == wanted));
            let certificates = keys.filter_map(|key| key.certificate.as_ref());
            certificates
                .map(|own| (own.not_after.0, own.not_before.0))
                .max()
        });
        latest.min().map(Box::new)
    };
    let (end, start) = **member.entity.certified.get_or_init(read).as_ref()?;
    Some(Expiry {
        issued: Some(start),
        ..Expiry::new(Perishable::EntityCertificate, &*member.entity.id, end)
    })
}

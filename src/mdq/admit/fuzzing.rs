//! What the fuzzer holds the signature check to, and the readers that describe an entity.
//!
//! The seeds in `fuzz/seeds/signature` were signed by xmlsec1, with the keys of `fuzz/signers.pem`.
//! The private keys were thrown away, so whatever verifies has to say what one of the seeds says.

use std::{sync::LazyLock, time::Duration};

use bytes::Bytes;
use rustls_pki_types::{CertificateDer, pem::PemObject};

use super::{Description, Member, Outline, Reason, Style};
use crate::{
    clock::Timestamp,
    config::{Certificates, SchemaCheck},
    digest::Digest,
    mdq::{
        report::Readable,
        xml::{Verifier, canonicalise_child},
    },
};

const SIGNERS: &[u8] = include_bytes!("../../../fuzz/signers.pem");

const SEEDS: [&str; 3] = [
    include_str!("../../../fuzz/seeds/signature/entity.xml"),
    include_str!("../../../fuzz/seeds/signature/inclusive.xml"),
    include_str!("../../../fuzz/seeds/signature/comments.xml"),
];

static VERIFIER: LazyLock<Option<Verifier>> = LazyLock::new(|| {
    let signers = Certificates {
        path: "signers.pem".into(),
        all: CertificateDer::pem_slice_iter(SIGNERS).flatten().collect(),
        roots: rustls::RootCertStore::empty().into(),
    };
    Verifier::new(&[signers], false).ok()
});

static SIGNED: LazyLock<Vec<Vec<Meaning>>> = LazyLock::new(|| {
    let seeds = SEEDS.iter().map(|seed| seed.as_bytes());
    seeds.filter_map(verified_entities).collect()
});

/// What the proxy takes from one entity.
#[derive(Debug, PartialEq)]
struct Meaning {
    id: Box<str>,
    expiry: Timestamp,
    max_lifetime: Duration,
    is_malformed: bool,
    /// The text that a mount would sign.
    canonical: Option<String>,
    description: Option<Description>,
}

impl Meaning {
    fn of(member: Member<'_>) -> Self {
        let mut canonical = Vec::new();
        let made = canonicalise_child(&member.standalone(), None, |bytes| canonical.extend(bytes));
        Self {
            id: member.entity.id.clone(),
            is_malformed: member.entity.malformed.is_some(),
            expiry: member.entity.bounds.expiry,
            max_lifetime: member.entity.bounds.max_lifetime,
            canonical: made.ok().and_then(|()| String::from_utf8(canonical).ok()),
            description: Description::of(member),
        }
    }
}

/// A document that verifies yields the entities that were signed, and no others.
pub fn signature(input: &[u8]) {
    assert_eq!(SIGNED.len(), SEEDS.len(), "a seed does not verify");
    if let Some(entities) = verified_entities(input) {
        assert!(SIGNED.contains(&entities), "not signed: {entities:#?}");
    }
}

/// No entity may cause a panic when it is described.
pub fn description(input: &[u8]) {
    for member in read(input).iter().flat_map(Outline::members) {
        let entity = Readable::of(member);
        entity.describe();
        entity.comparable();
    }
}

/// What is written from a good entity, in any style, is the same good entity, and has the length foretold.
pub fn writing(input: &[u8]) {
    let Some(mut outline) = read(input) else {
        return;
    };
    outline.leave_out(|member| {
        let flaw = member.entity.malformed.clone().map(Reason::Malformed);
        flaw.or(member.entity.unsignable.map(Reason::Unsignable))
    });
    let for_a_merge = Style {
        attributes: " validUntil='2100-01-01T00:00:00Z'",
        extension: "",
        is_for_signing: true,
        new_ids: Some(Digest::NONE),
    };
    for member in outline.members() {
        for style in [
            Style::default(),
            for_a_merge,
            Style {
                new_ids: None,
                ..for_a_merge
            },
        ] {
            let mut text = Vec::new();
            member.write(&mut text, style);
            assert_eq!(text.len(), member.length(style));
            assert!(canonicalise_child(&text, None, |_| {}).is_ok());
            let again =
                Outline::read(&text.into(), 256, None, SchemaCheck::Ignore).map(|(again, _)| again);
            let is_same = |again: Outline| matches!(again.entities(), [new] if new.id == member.entity.id && new.malformed.is_none());
            assert!(again.is_ok_and(is_same));
        }
    }
}

fn verified_entities(input: &[u8]) -> Option<Vec<Meaning>> {
    let body = Bytes::copy_from_slice(input);
    let (outline, signed_by) =
        Outline::read(&body, 128, VERIFIER.as_ref(), SchemaCheck::Ignore).ok()?;
    signed_by?.ok()?;
    Some(outline.members().map(Meaning::of).collect())
}

fn read(input: &[u8]) -> Option<Outline> {
    let body = Bytes::copy_from_slice(input);
    Some(Outline::read(&body, 128, None, SchemaCheck::Warn).ok()?.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wherever_markup_is_put_into_a_signed_document_it_is_refused_or_changes_nothing() {
        let entity = "<m:EntityDescriptor entityID='urn:unsigned'/>";
        for seed in SEEDS {
            description(seed.as_bytes());
            writing(seed.as_bytes());
            for (position, _) in seed.match_indices(['<', '>']) {
                let (before, after) = seed.split_at(position);
                for markup in ["<!---->", "<![CDATA[]]>", " xmlns='urn:x'", entity] {
                    signature([before, markup, after].concat().as_bytes());
                }
            }
        }
    }
}

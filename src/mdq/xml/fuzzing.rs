//! What the fuzzer holds the signature check to, and the readers that describe an entity.
//!
//! The seeds in `fuzz/seeds/signature` were signed by xmlsec1, with the keys of `fuzz/signers.pem`.
//! The private keys were thrown away, so whatever verifies has to say what one of the seeds says.

use std::{sync::LazyLock, time::Duration};

use bytes::Bytes;
use rustls_pki_types::{CertificateDer, pem::PemObject};

use super::{Description, Member, Outline, Standalone, Verifier, sign::canonical};
use crate::{clock::Timestamp, config::Certificates};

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
    /// The text that a mount would sign.
    canonical: Option<String>,
    description: Option<Description>,
}

impl Meaning {
    fn of(member: Member<'_>) -> Self {
        let canonical = canonical(&member.standalone()).ok();
        Self {
            id: member.entity.id.clone(),
            expiry: member.entity.bounds.expiry,
            max_lifetime: member.entity.bounds.max_lifetime,
            canonical: canonical.and_then(|bytes| String::from_utf8(bytes).ok()),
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
        let entity = Standalone::of(member);
        entity.describe();
        entity.comparable();
    }
}

fn verified_entities(input: &[u8]) -> Option<Vec<Meaning>> {
    let outline = read(input)?;
    VERIFIER.as_ref()?.verify(outline.text()).ok()?;
    Some(outline.members().map(Meaning::of).collect())
}

fn read(input: &[u8]) -> Option<Outline> {
    Outline::read(&Bytes::copy_from_slice(input), 128).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wherever_markup_is_put_into_a_signed_document_it_is_refused_or_changes_nothing() {
        let entity = "<m:EntityDescriptor entityID='urn:unsigned'/>";
        for seed in SEEDS {
            description(seed.as_bytes());
            for (position, _) in seed.match_indices(['<', '>']) {
                let (before, after) = seed.split_at(position);
                for markup in ["<!---->", "<![CDATA[]]>", " xmlns='urn:x'", entity] {
                    signature([before, markup, after].concat().as_bytes());
                }
            }
        }
    }
}

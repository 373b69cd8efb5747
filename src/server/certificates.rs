//! The ends of the certificates that a configuration names.

use crate::{
    config::{Certificates, Config, KeyPair},
    report::{CertificateSummary, Expiry, Perishable},
};

pub fn expiries(config: &Config) -> Vec<Expiry> {
    let mut found = Vec::new();
    for mount in &config.mdq {
        let signing = mount.signing.as_ref();
        found.extend(signing.and_then(|own| of_chain(Perishable::SigningCertificate, &own.chain)));
        for upstream in &mount.upstream {
            found.extend(of_pinned(&upstream.certificate.0));
        }
    }
    for settings in config.upstream_settings() {
        found.extend(of_client(settings.identity.as_ref(), settings.ca.as_ref()));
    }
    if let Some(redis) = &config.redis {
        found.extend(of_client(redis.identity.as_ref(), redis.ca.as_ref()));
    }
    for point in config.mount_points() {
        let ca = point.access.and_then(|access| access.client_ca.as_ref());
        found.extend(ca.and_then(|ca| of_longest(Perishable::CaCertificate, ca)));
    }
    for pair in config.tls.iter().flat_map(|tls| &tls.identity) {
        found.extend(of_chain(Perishable::TlsCertificate, &pair.chain));
    }
    found
}

/// The certificate that the key belongs to, which is the first of its chain.
fn of_chain(kind: Perishable, chain: &Certificates) -> Option<Expiry> {
    of_one(kind, chain, chain.all.first()?)
}

fn of_client(identity: Option<&KeyPair>, ca: Option<&Certificates>) -> Vec<Expiry> {
    let own = identity.and_then(|pair| of_chain(Perishable::ClientCertificate, &pair.chain));
    let ca = ca.and_then(|ca| of_longest(Perishable::CaCertificate, ca));
    own.into_iter().chain(ca).collect()
}

/// Once an upstream's next certificate is pinned, the end of its current one needs no attention.
fn of_pinned(files: &[Certificates]) -> Vec<Expiry> {
    let mut expiries: Vec<_> = files
        .iter()
        .filter_map(|file| of_longest(Perishable::PinnedCertificate, file))
        .collect();
    let last = expiries.iter().map(|expiry| expiry.at).max();
    for expiry in &mut expiries {
        expiry.has_successor = Some(expiry.at) < last;
    }
    expiries
}

/// A file of alternatives lasts as long as the longest of them.
fn of_longest(kind: Perishable, file: &Certificates) -> Option<Expiry> {
    let each = file.all.iter().filter_map(|der| of_one(kind, file, der));
    each.max_by_key(|expiry| expiry.at)
}

fn of_one(kind: Perishable, file: &Certificates, der: &[u8]) -> Option<Expiry> {
    let summary = CertificateSummary::of(der)?;
    Some(Expiry {
        issued: Some(summary.not_before.0),
        ..Expiry::new(kind, file.path.display().to_string(), summary.not_after.0)
    })
}

//! Who an upstream is, and what had to be trusted to believe one of its answers.
//!
//! Both decide which copies outlast a change of the settings, and are part of the stores' format.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use url::Url;
use x509_cert::{
    Certificate,
    der::{Decode, Encode, oid::AssociatedOid},
    ext::pkix::SubjectAltName,
};

use crate::{
    config::UpstreamSettings,
    digest::{Digest, Fingerprint},
};

/// Covers who answers at `url`, and as whom we ask. Renewing a password or a certificate keeps it.
pub fn identity(url: &Url, settings: &UpstreamSettings) -> Digest {
    let route = settings
        .connect_to
        .iter()
        .map(|(host, port)| format!("{host}:{port}"));
    let user = settings.credentials.iter().map(|login| &login.username);
    let certificate = settings
        .identity
        .iter()
        .filter_map(|pair| pair.chain.all.first());
    Fingerprint::new("identity")
        .with(url.as_str())
        .with_all(route)
        .with_all(user)
        .with_all(certificate.map(|der| holder(der).unwrap_or_else(|| der.to_vec())))
        .finish()
}

/// The subject of a certificate, and its alternative names.
fn holder(der: &[u8]) -> Option<Vec<u8>> {
    let certificate = Certificate::from_der(der).ok()?.tbs_certificate;
    let mut holder = certificate.subject.to_der().ok()?;
    for extension in certificate.extensions.iter().flatten() {
        if extension.extn_id == SubjectAltName::OID {
            holder.extend_from_slice(extension.extn_value.as_bytes());
        }
    }
    Some(holder)
}

/// Things that the settings trust, each as a short digest: a server, a certificate authority, or
/// private addresses in its documents.
///
/// A copy keeps those of the server that gave it, and is served only while all of them are in force.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grants(Arc<[[u8; 8]]>);

impl Grants {
    /// What an answer from the server at `url` relies on. Which of several authorities vouched for it
    /// is not known, so it relies on all.
    pub fn of(url: &Url, settings: &UpstreamSettings) -> Self {
        let mut grants = vec![identity(url, settings)];
        match &settings.ca {
            _ if url.scheme() != "https" => {}
            Some(ca) => grants.extend(ca.all.iter().map(|der| Digest::of(der))),
            None => grants.push(Digest::of(b"the system's authorities")),
        }
        if settings.allow_private_addresses {
            grants.push(Digest::of(b"private addresses"));
        }
        Self::sorted(grants.iter().map(Digest::short).collect())
    }

    pub fn union<'a>(all: impl Iterator<Item = &'a Self>) -> Self {
        Self::sorted(all.flat_map(|grants| grants.0.iter().copied()).collect())
    }

    fn sorted(mut grants: Vec<[u8; 8]>) -> Self {
        grants.sort_unstable();
        grants.dedup();
        Self(grants.into())
    }

    pub fn cover(&self, needed: &Self) -> bool {
        needed
            .0
            .iter()
            .all(|grant| self.0.binary_search(grant).is_ok())
    }
}

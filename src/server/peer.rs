//! The other end of a connection.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use parking_lot::Mutex;
use rustls_pki_types::CertificateDer;

use crate::clock::Timestamp;

/// What is known of a client, or of the proxy in front of it, before any request.
pub struct Peer {
    pub address: IpAddr,
    pub tls: bool,
    /// The client has proved that it holds the key of the first, unless `tls::why_unusable` objects
    /// to that. Nothing else is checked yet.
    pub(super) certificates: Vec<CertificateDer<'static>>,
    /// What the mounts have made of those certificates.
    pub(super) judgements: Mutex<Vec<Judgement>>,
}

/// One mount's view of a connection's certificate, kept so that each request need not verify it.
pub(super) struct Judgement {
    pub issuer: u64,
    pub until: Timestamp,
    pub standing: CertificateStanding,
}

/// What a mount makes of a connection's certificate.
#[derive(Clone)]
pub enum CertificateStanding {
    Missing,
    /// Holds its subject.
    Trusted(Arc<str>),
    /// Holds the reason.
    Refused(Arc<str>),
}

impl Peer {
    pub(super) fn plain(address: SocketAddr) -> Self {
        Self {
            address: address.ip().to_canonical(),
            tls: false,
            certificates: Vec::new(),
            judgements: Mutex::default(),
        }
    }

    pub(super) fn over_tls(address: SocketAddr, certificates: &[CertificateDer<'static>]) -> Self {
        Self {
            tls: true,
            certificates: certificates.to_vec(),
            ..Self::plain(address)
        }
    }
}

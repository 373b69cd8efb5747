//! Judging a client's certificate by the rules of one mount.

use std::{sync::Arc, time::Duration};

use rustls::{
    CertificateError,
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};
use rustls_pki_types::{CertificateDer, ServerName, UnixTime};

use super::{
    peer::{CertificateStanding, Judgement, Peer},
    tls::{is_for, why_unusable},
};
use crate::{
    budget::Budget,
    clock::{Clock, Timestamp},
    config::{self, Certificates, ConfigError, Rate},
    report::CertificateSummary,
};

/// A connection's certificate is checked again after this long, since it may have expired.
const JUDGEMENT_LIFETIME: Duration = Duration::from_secs(60);

/// Anyone can present a certificate, and must not fill the log that way.
const REFUSALS_LOGGED_PER_MINUTE: u32 = 10;

/// The CAs whose client certificates a mount accepts, and the names that those must bear.
pub struct Issuer {
    /// New with each configuration, so that an open connection is judged by the current one.
    id: u64,
    verifier: Arc<dyn ClientCertVerifier>,
    names: Vec<ServerName<'static>>,
    log_lines: Budget,
}

impl Issuer {
    pub fn new(
        ca: &Certificates,
        config: &config::Access,
        clock: &Clock,
    ) -> Result<Self, ConfigError> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(Arc::clone(&ca.roots), provider)
            .build()
            .map_err(|error| ConfigError::new(ca.path.display(), error))?;
        let names = (config.client_names.0.iter())
            .map(|name| ServerName::try_from(name.0.clone()))
            .collect::<Result<_, _>>()
            .map_err(|error| ConfigError::new("access.client_names", error))?;
        Ok(Self {
            id: fastrand::u64(..),
            verifier,
            names,
            log_lines: Budget::new(Rate::per_minute(REFUSALS_LOGGED_PER_MINUTE), clock),
        })
    }

    pub fn judge(&self, peer: &Peer, now: Timestamp) -> CertificateStanding {
        let mut judgements = peer.judgements.lock();
        judgements.retain(|judgement| now < judgement.until);
        if let Some(known) = judgements.iter().find(|known| known.issuer == self.id) {
            return known.standing.clone();
        }
        let standing = self.judge_anew(peer, now);
        judgements.push(Judgement {
            issuer: self.id,
            until: now + JUDGEMENT_LIFETIME,
            standing: standing.clone(),
        });
        standing
    }

    fn judge_anew(&self, peer: &Peer, now: Timestamp) -> CertificateStanding {
        let Some((leaf, intermediates)) = peer.certificates.split_first() else {
            return CertificateStanding::Missing;
        };
        let summary = CertificateSummary::of(leaf);
        let subject = summary.map(|summary| summary.subject).unwrap_or_default();
        let Err(reason) = self.verify(leaf, intermediates, now) else {
            return CertificateStanding::Trusted(subject.into());
        };
        if self.log_lines.spend().is_ok() {
            tracing::warn!(client = %peer.address, subject, reason, "client certificate refused");
        }
        CertificateStanding::Refused(reason.into())
    }

    fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: Timestamp,
    ) -> Result<(), String> {
        // The handshake has not checked that the client holds the key of such a certificate.
        if let Some(reason) = why_unusable(leaf) {
            return Err(reason.into());
        }
        let time = UnixTime::since_unix_epoch(now.since(Timestamp::EPOCH));
        let verified = self.verifier.verify_client_cert(leaf, intermediates, time);
        verified.map_err(describe)?;
        if self.names.is_empty() || self.names.iter().any(|name| is_for(leaf, name)) {
            return Ok(());
        }
        Err("its subjectAltName has none of access.client_names".into())
    }
}

fn describe(error: rustls::Error) -> String {
    let rustls::Error::InvalidCertificate(error) = error else {
        return error.to_string();
    };
    match error {
        CertificateError::ExpiredContext { not_after, .. } => {
            format!("it expired at {}", timestamp(not_after))
        }
        CertificateError::NotValidYetContext { not_before, .. } => {
            format!("it is not valid before {}", timestamp(not_before))
        }
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            "it does not chain to access.client_ca".into()
        }
        CertificateError::InvalidPurposeContext { .. } => {
            "its extendedKeyUsage lacks clientAuth".into()
        }
        other => other.to_string(),
    }
}

fn timestamp(time: UnixTime) -> Timestamp {
    Timestamp::from_seconds(time.as_secs())
}

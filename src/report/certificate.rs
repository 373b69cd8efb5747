//! What a person wants to know of a certificate.

use serde::Serialize;
use x509_cert::{
    certificate::{CertificateInner, Profile},
    der::{self, Decode},
    serial_number::SerialNumber,
    time::Time,
};

use super::Date;
use crate::{clock::Timestamp, digest::Digest, text::printable};

/// A certificate's subject, dates and fingerprint.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct CertificateSummary {
    pub subject: String,
    pub not_before: Date,
    pub not_after: Date,
    pub sha256: String,
}

/// Certificates in metadata are often home-made, with serial numbers of any length.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lenient;

impl Profile for Lenient {
    fn check_serial_number(_: &SerialNumber<Self>) -> der::Result<()> {
        Ok(())
    }
}

impl CertificateSummary {
    pub fn of(der: &[u8]) -> Option<Self> {
        let content = parse_certificate(der)?.tbs_certificate;
        Some(Self {
            subject: printable(&content.subject.to_string()),
            not_before: date(content.validity.not_before),
            not_after: date(content.validity.not_after),
            sha256: hex::encode(Digest::of(der)),
        })
    }
}

/// Reads a certificate of any version, and verifies nothing.
pub fn parse_certificate(der: &[u8]) -> Option<CertificateInner<Lenient>> {
    CertificateInner::from_der(der).ok()
}

fn date(time: Time) -> Date {
    Date(Timestamp::EPOCH + time.to_unix_duration())
}

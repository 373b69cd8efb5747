//! Accepting a server whose certificate is itself one of those in `ca`.
//!
//! `openssl req -x509` marks its certificates as authorities, and gives them no alternative names.
//! webpki refuses either for a server.

use std::sync::Arc;

use rustls::{
    CertificateError, DigitallySignedStruct, Error, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    server::ParsedCertificate,
};
use rustls_pki_types::{CertificateDer, ServerName, UnixTime};
use x509_cert::{
    Certificate,
    der::{
        Decode,
        oid::db::{rfc4519::CN, rfc5280::ID_CE_SUBJECT_ALT_NAME},
    },
};

/// The usual verifier, but for the `pinned` certificates, of which it checks the name and the dates.
#[derive(Debug)]
pub struct PinnedOrIssued {
    pub pinned: Vec<CertificateDer<'static>>,
    pub issued: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for PinnedOrIssued {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.pinned.contains(own) {
            return self
                .issued
                .verify_server_cert(own, intermediates, name, ocsp, now);
        }
        let parsed = Certificate::from_der(own).map_err(|_| CertificateError::BadEncoding)?;
        let validity = parsed.tbs_certificate.validity;
        if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
            return Err(CertificateError::NotValidYet.into());
        }
        if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
            return Err(CertificateError::Expired.into());
        }
        if !has_only_common_name(&parsed, &name.to_str()) {
            verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.issued
            .verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.issued
            .verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.issued.supported_verify_schemes()
    }
}

/// Whether `name` is the common name of a `certificate` that has no alternative names.
fn has_only_common_name(certificate: &Certificate, name: &str) -> bool {
    let contents = &certificate.tbs_certificate;
    let mut extensions = contents.extensions.iter().flatten();
    let mut attributes = contents.subject.0.iter().flat_map(|part| part.0.iter());
    extensions.all(|own| own.extn_id != ID_CE_SUBJECT_ALT_NAME)
        && attributes
            .any(|own| own.oid == CN && own.value.value().eq_ignore_ascii_case(name.as_bytes()))
}

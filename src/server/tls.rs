//! TLS toward clients: certificates by SNI.

use std::sync::Arc;

use rustls::{
    DigitallySignedStruct, DistinguishedName, ServerConfig, SignatureScheme,
    client::{danger::HandshakeSignatureValid, verify_server_name},
    crypto::{self, WebPkiSupportedAlgorithms, aws_lc_rs},
    server::{
        ClientHello, ParsedCertificate, ResolvesServerCert,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
};
use rustls_pki_types::{CertificateDer, ServerName, UnixTime};
use x509_cert::{Version, der::oid::db::rfc5912::RSA_ENCRYPTION};

use crate::{
    config::{Certificates, ConfigError, KeyPair, Tls},
    report::parse_certificate,
};

/// The encoded size of the smallest RSA public key that rustls takes, one of 2,048 bits.
const SMALLEST_RSA_KEY: usize = 266;

/// The listeners' TLS settings.
pub struct Terminator {
    pub config: Arc<ServerConfig>,
}

impl Terminator {
    /// Clients are asked for a certificate only if some mount has `client_cas`.
    pub fn new(settings: &Tls, client_cas: &[&Certificates]) -> Result<Self, ConfigError> {
        let mistake = |error| ConfigError::new("[tls]", error);
        let provider = Arc::new(aws_lc_rs::default_provider());
        let algorithms = provider.signature_verification_algorithms;
        let builder = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(mistake)?;
        let issuers: Vec<_> = client_cas
            .iter()
            .flat_map(|ca| ca.roots.subjects())
            .collect();
        let builder = if issuers.is_empty() {
            builder.with_no_client_auth()
        } else {
            builder.with_client_cert_verifier(Arc::new(ProofOfKey {
                issuers,
                algorithms,
            }))
        };
        let identities = Arc::new(Identities(settings.identity.clone()));
        let mut config = builder.with_cert_resolver(identities);
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        config.ticketer = aws_lc_rs::Ticketer::new().map_err(mistake)?;
        Ok(Self {
            config: Arc::new(config),
        })
    }
}

#[derive(Debug)]
struct Identities(Vec<KeyPair>);

impl ResolvesServerCert for Identities {
    /// The first that is valid for the name asked, else the first of all.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let pairs = &self.0;
        let name = hello
            .server_name()
            .filter(|_| pairs.len() > 1)
            .and_then(|name| ServerName::try_from(name).ok());
        let fitting = name.and_then(|name| {
            pairs.iter().find(|pair| {
                pair.chain
                    .all
                    .first()
                    .is_some_and(|leaf| is_for(leaf, &name))
            })
        });
        fitting
            .or(pairs.first())
            .map(|pair| Arc::clone(&pair.certified))
    }
}

/// Whether `leaf` names `name`.
pub fn is_for(leaf: &CertificateDer<'_>, name: &ServerName<'_>) -> bool {
    ParsedCertificate::try_from(leaf).is_ok_and(|leaf| verify_server_name(&leaf, name).is_ok())
}

/// Why no signature can be checked with a client's certificate, if that is so.
///
/// Failing the handshake for that would shut the client out of the open mounts too, and tell nobody
/// why. So such a certificate passes the handshake unchecked, and each mount must refuse it.
pub fn why_unusable(leaf: &CertificateDer<'_>) -> Option<&'static str> {
    if let Some(certificate) = parse_certificate(leaf) {
        let content = certificate.tbs_certificate;
        let key = content.subject_public_key_info;
        if content.version != Version::V3 {
            return Some("it is not of X.509 version 3; issue it with extensions");
        }
        if key.algorithm.oid == RSA_ENCRYPTION
            && key.subject_public_key.raw_bytes().len() < SMALLEST_RSA_KEY
        {
            return Some("its RSA key is shorter than 2048 bits");
        }
    }
    let is_malformed = ParsedCertificate::try_from(leaf).is_err();
    is_malformed.then_some("it is malformed, or has an unknown critical extension")
}

/// The handshake only proves that a client holds its certificate's key. Whether that certificate is
/// trusted depends on the mount, which is not known until a request comes.
#[derive(Debug)]
struct ProofOfKey {
    issuers: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCertVerifier for ProofOfKey {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.issuers
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        if why_unusable(certificate).is_some() {
            return Ok(HandshakeSignatureValid::assertion());
        }
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        if why_unusable(certificate).is_some() {
            return Ok(HandshakeSignatureValid::assertion());
        }
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

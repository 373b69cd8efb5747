//! TLS toward clients: certificates by SNI, renewed when their files change.

use std::sync::Arc;

use arc_swap::ArcSwap;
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

use crate::config::{Certificates, ConfigError, KeyPair, Tls};

/// The listeners' TLS settings, and the certificates in them.
pub struct Terminator {
    pub config: Arc<ServerConfig>,
    identities: Arc<Identities>,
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
        let identities = Arc::new(Identities(ArcSwap::from_pointee(settings.identity.clone())));
        let mut config = builder.with_cert_resolver(Arc::clone(&identities) as _);
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        config.ticketer = aws_lc_rs::Ticketer::new().map_err(mistake)?;
        Ok(Self {
            config: Arc::new(config),
            identities,
        })
    }

    /// Takes up each pair whose files have changed. Returns why one could not be read; it stays as it is.
    pub fn renew(&self) -> Option<ConfigError> {
        let mut pairs = Vec::clone(&self.identities.0.load());
        let mut problem = None;
        for pair in &mut pairs {
            match pair.reread() {
                Ok(new) if new.chain.all != pair.chain.all => {
                    tracing::info!(certificate = %new.chain.path.display(), "certificate renewed");
                    *pair = new;
                }
                Ok(_) => {}
                Err(error) => problem = Some(error),
            }
        }
        self.identities.0.store(Arc::new(pairs));
        problem
    }
}

#[derive(Debug)]
struct Identities(ArcSwap<Vec<KeyPair>>);

impl ResolvesServerCert for Identities {
    /// The first that is valid for the name asked, else the first of all.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let pairs = self.0.load();
        let name = hello
            .server_name()
            .filter(|_| pairs.len() > 1)
            .and_then(|name| ServerName::try_from(name).ok());
        let fitting =
            name.and_then(|name| pairs.iter().find(|pair| is_for(&pair.chain.all, &name)));
        fitting
            .or(pairs.first())
            .map(|pair| Arc::clone(&pair.certified))
    }
}

/// Whether the first certificate of `chain` names `name`.
pub fn is_for(chain: &[CertificateDer<'_>], name: &ServerName<'_>) -> bool {
    chain
        .first()
        .and_then(|leaf| ParsedCertificate::try_from(leaf).ok())
        .is_some_and(|leaf| verify_server_name(&leaf, name).is_ok())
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
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

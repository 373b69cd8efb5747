//! Certificate authorities and keys, made anew for each test.

use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SignatureAlgorithm,
};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    server::WebPkiClientVerifier,
    sign::{CertifiedKey, SingleCertAndKey},
};
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use x509_cert::{
    Certificate, Version,
    der::{Decode, Encode},
};

use super::Folder;

/// A certificate authority.
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key.
pub struct Identity {
    pub certificate: rcgen::Certificate,
    pub key: KeyPair,
}

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

impl Authority {
    pub fn new() -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters
            .distinguished_name
            .push(DnType::CommonName, format!("test CA {}", fastrand::u32(..)));
        Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self, name: &str) -> Identity {
        self.issue_with(name, |_| {})
    }

    pub fn issue_with(&self, name: &str, adjust: impl FnOnce(&mut CertificateParams)) -> Identity {
        let mut parameters = CertificateParams::new([name.into()]).unwrap();
        adjust(&mut parameters);
        let key = KeyPair::generate().unwrap();
        let certificate = parameters.signed_by(&key, &self.0).unwrap();
        Identity { certificate, key }
    }

    fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        roots
    }

    /// A client that trusts this authority.
    pub fn client(&self, identity: Option<&Identity>, protocol: &str) -> Arc<ClientConfig> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(self.roots());
        let mut config = match identity {
            Some(identity) => builder
                .with_client_auth_cert(identity.chain(), identity.private_key())
                .unwrap(),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![protocol.into()];
        Arc::new(config)
    }

    /// A client whose certificate has no extensions, as `openssl x509 -req` used to make them.
    pub fn client_of_version_1(&self, identity: &Identity) -> Arc<ClientConfig> {
        let mut certificate = Certificate::from_der(identity.certificate.der()).unwrap();
        certificate.tbs_certificate.version = Version::V1;
        certificate.tbs_certificate.extensions = None;
        let chain = vec![certificate.to_der().unwrap().into()];
        let key = provider()
            .key_provider
            .load_private_key(identity.private_key());
        let resolver = SingleCertAndKey::from(CertifiedKey::new(chain, key.unwrap()));
        let mut config = Arc::unwrap_or_clone(self.client(None, "h2"));
        config.client_auth_cert_resolver = Arc::new(resolver);
        Arc::new(config)
    }

    /// A server for `name` that offers HTTP/2, and takes this authority's client certificates.
    pub fn server(&self, name: &str) -> ServerConfig {
        let identity = self.issue(name);
        let clients = WebPkiClientVerifier::builder_with_provider(self.roots().into(), provider());
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(clients.allow_unauthenticated().build().unwrap());
        let mut config = builder
            .with_single_cert(identity.chain(), identity.private_key())
            .unwrap();
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        config
    }
}

impl Identity {
    pub fn self_signed(algorithm: &'static SignatureAlgorithm) -> Self {
        let key = KeyPair::generate_for(algorithm).unwrap();
        Self {
            certificate: CertificateParams::default().self_signed(&key).unwrap(),
            key,
        }
    }

    /// Writes `NAME.pem` and `NAME.key`, and returns the inline table that names them.
    pub fn save(&self, folder: &Folder, name: &str) -> String {
        folder
            .write(&format!("{name}.pem"), self.certificate.pem())
            .write(&format!("{name}.key"), self.key.serialize_pem());
        format!("{{ certificate = '{name}.pem', key = '{name}.key' }}")
    }

    /// A server that shows it.
    pub fn server(&self) -> ServerConfig {
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth();
        builder
            .with_single_cert(self.chain(), self.private_key())
            .unwrap()
    }

    fn chain(&self) -> Vec<CertificateDer<'static>> {
        vec![self.certificate.der().clone()]
    }

    fn private_key(&self) -> PrivateKeyDer<'static> {
        self.key.serialize_der().try_into().unwrap()
    }
}

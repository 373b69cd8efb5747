//! Enveloped XML signatures under a mount's own key.

use std::sync::Arc;

use aws_lc_rs::digest::SHA256_OUTPUT_LEN;
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;

use crate::{
    cache::Weigh,
    config::{ConfigError, Signing},
    digest::Digest,
    mdq::xml::{EXCLUSIVE, SIGNATURE},
    signing::{Curve, PublicHalf, SigningKey},
    upstream::Failure,
};

/// A mount's signing key, with its certificate.
pub struct Signer {
    pub key: SigningKey,
    /// The last part of the signature method's URI.
    method: &'static str,
    /// In base64. The signed entities in memory share it.
    pub certificate: Bytes,
    pub digest: Digest,
}

/// The costly part of a signature: the digest of what is signed, followed by the signature's value.
pub struct Seal(pub Arc<[u8]>);

impl Weigh for Seal {
    fn weight(&self) -> usize {
        self.0.len()
    }
}

impl Signer {
    pub fn new(config: &Signing) -> Result<Self, ConfigError> {
        let der = config.chain.all.first().map(|der| &der[..]);
        let key = SigningKey::open(&config.key, config.pin.as_ref(), der)?;
        let problem = "expected an RSA or ECDSA key to sign metadata with";
        let method = method_of(&key).ok_or_else(|| ConfigError::new(&config.key, problem))?;
        let certificate = BASE64_STANDARD.encode(der.unwrap_or_default());
        Ok(Self {
            key,
            method,
            digest: Digest::of(certificate.as_bytes()),
            certificate: certificate.into(),
        })
    }

    /// Signs the root with this `id`, whose canonical form has this SHA-256 `digest`.
    pub(super) fn seal(&self, id: &str, digest: &[u8]) -> Result<Seal, Failure> {
        let value = self.key.sign(self.signed_info(id, digest).as_bytes())?;
        Ok(Seal([digest, &value].concat().into()))
    }

    /// The `Signature` element for the root with this `id`.
    pub(super) fn element(&self, id: &str, seal: &Seal) -> Vec<u8> {
        let (digest, value) = seal
            .0
            .split_at_checked(SHA256_OUTPUT_LEN)
            .unwrap_or_default();
        let signed_info = self.signed_info(id, digest);
        let value = BASE64_STANDARD.encode(value);
        let start = format!(
            "<ds:Signature xmlns:ds=\"{SIGNATURE}\">{signed_info}<ds:SignatureValue>{value}</ds:SignatureValue>\
             <ds:KeyInfo><ds:X509Data><ds:X509Certificate>"
        );
        let end = b"</ds:X509Certificate></ds:X509Data></ds:KeyInfo></ds:Signature>";
        [start.as_bytes(), &self.certificate, end].concat()
    }

    /// Written in canonical form, so that it can be signed as it stands.
    fn signed_info(&self, id: &str, digest: &[u8]) -> String {
        let method = self.method;
        let digest = BASE64_STANDARD.encode(digest);

        format!(
            "<ds:SignedInfo xmlns:ds=\"{SIGNATURE}\">\
             <ds:CanonicalizationMethod Algorithm=\"{EXCLUSIVE}\"></ds:CanonicalizationMethod>\
             <ds:SignatureMethod Algorithm=\"http://www.w3.org/2001/04/xmldsig-more#{method}\"></ds:SignatureMethod>\
             <ds:Reference URI=\"#{id}\"><ds:Transforms>\
             <ds:Transform Algorithm=\"{SIGNATURE}enveloped-signature\"></ds:Transform>\
             <ds:Transform Algorithm=\"{EXCLUSIVE}\"></ds:Transform></ds:Transforms>\
             <ds:DigestMethod Algorithm=\"http://www.w3.org/2001/04/xmlenc#sha256\"></ds:DigestMethod>\
             <ds:DigestValue>{digest}</ds:DigestValue></ds:Reference></ds:SignedInfo>"
        )
    }
}

/// The last part of the URI of the signature method for `key`. None if SAML clients know none.
fn method_of(key: &SigningKey) -> Option<&'static str> {
    match key.public_half() {
        PublicHalf::Rsa { .. } => Some("rsa-sha256"),
        PublicHalf::Ecdsa { curve, .. } => Some(match curve {
            Curve::P256 => "ecdsa-sha256",
            Curve::P384 => "ecdsa-sha384",
            Curve::P521 => "ecdsa-sha512",
        }),
        PublicHalf::Ed25519(_) => None,
    }
}

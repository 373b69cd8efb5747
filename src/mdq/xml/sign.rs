//! Enveloped XML signatures under a mount's own key.

use std::sync::Arc;

use aws_lc_rs::{
    digest::SHA256_OUTPUT_LEN,
    rand::SystemRandom,
    signature::{self, EcdsaKeyPair, RsaKeyPair},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use bergshamra_c14n::{C14nMode, canonicalize};
use bytes::Bytes;

use super::{SIGNATURE, syntax::normalise_white_space};
use crate::{
    cache::Weigh,
    config::{ConfigError, KeyPair},
    digest::Digest,
    upstream::Failure,
};

/// A mount's signing key, with its certificate.
pub struct Signer {
    key: PrivateKey,
    /// The last part of the signature method's URI.
    method: &'static str,
    /// In base64. The signed entities in memory share it.
    pub certificate: Bytes,
    pub fingerprint: Digest,
}

/// The costly part of a signature: the digest of what is signed, followed by the signature's value.
pub struct Seal(pub Arc<[u8]>);

impl Weigh for Seal {
    fn weight(&self) -> usize {
        self.0.len()
    }
}

enum PrivateKey {
    Rsa(RsaKeyPair),
    Ecdsa(EcdsaKeyPair),
}

impl PrivateKey {
    /// The key, and the last part of its signature method's URI.
    fn read(der: &[u8]) -> Option<(Self, &'static str)> {
        if let Ok(key) = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)) {
            return Some((Self::Rsa(key), "rsa-sha256"));
        }
        let curves = [
            (&signature::ECDSA_P256_SHA256_FIXED_SIGNING, "ecdsa-sha256"),
            (&signature::ECDSA_P384_SHA384_FIXED_SIGNING, "ecdsa-sha384"),
            (&signature::ECDSA_P521_SHA512_FIXED_SIGNING, "ecdsa-sha512"),
        ];
        curves.into_iter().find_map(|(curve, method)| {
            let key = EcdsaKeyPair::from_private_key_der(curve, der).ok()?;
            Some((Self::Ecdsa(key), method))
        })
    }
}

impl Signer {
    pub fn new(pair: &KeyPair) -> Result<Self, ConfigError> {
        let Some((key, method)) = PrivateKey::read(pair.key.secret_der()) else {
            let problem = "expected an RSA or ECDSA key to sign metadata with";
            return Err(ConfigError::new(pair.key_path.display(), problem));
        };
        let certificate = match pair.chain.all.first() {
            Some(der) => BASE64_STANDARD.encode(der),
            None => String::new(),
        };
        Ok(Self {
            key,
            method,
            fingerprint: Digest::of(certificate.as_bytes()),
            certificate: certificate.into(),
        })
    }

    /// Signs the root with this `id`, whose canonical form has this SHA-256 `digest`.
    pub(super) fn seal(&self, id: &str, digest: &[u8]) -> Result<Seal, Failure> {
        let value = self
            .sign(self.signed_info(id, digest).as_bytes())
            .map_err(|_| Failure::invalid("the signing key failed"))?;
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
        let exclusive = C14nMode::Exclusive.uri();
        format!(
            "<ds:SignedInfo xmlns:ds=\"{SIGNATURE}\">\
             <ds:CanonicalizationMethod Algorithm=\"{exclusive}\"></ds:CanonicalizationMethod>\
             <ds:SignatureMethod Algorithm=\"http://www.w3.org/2001/04/xmldsig-more#{method}\"></ds:SignatureMethod>\
             <ds:Reference URI=\"#{id}\"><ds:Transforms>\
             <ds:Transform Algorithm=\"{SIGNATURE}enveloped-signature\"></ds:Transform>\
             <ds:Transform Algorithm=\"{exclusive}\"></ds:Transform></ds:Transforms>\
             <ds:DigestMethod Algorithm=\"http://www.w3.org/2001/04/xmlenc#sha256\"></ds:DigestMethod>\
             <ds:DigestValue>{digest}</ds:DigestValue></ds:Reference></ds:SignedInfo>"
        )
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, aws_lc_rs::error::Unspecified> {
        match &self.key {
            PrivateKey::Ecdsa(key) => Ok(key.sign(&SystemRandom::new(), message)?.as_ref().into()),
            PrivateKey::Rsa(key) => {
                let mut value = vec![0; key.public_modulus_len()];
                key.sign(
                    &signature::RSA_PKCS1_SHA256,
                    &SystemRandom::new(),
                    message,
                    &mut value,
                )?;
                Ok(value)
            }
        }
    }
}

/// Exclusive XML canonicalisation, without comments.
pub fn canonical(xml: &[u8]) -> Result<Vec<u8>, Failure> {
    let text = std::str::from_utf8(xml).map_err(not_canonical)?;
    let text = normalise_white_space(text);
    let inclusive_prefixes: &[&str] = &[];
    canonicalize(&text, C14nMode::Exclusive, None, inclusive_prefixes).map_err(not_canonical)
}

fn not_canonical(error: impl std::fmt::Display) -> Failure {
    Failure::invalid(format!("cannot canonicalise an entity to sign it: {error}"))
}

//! Signing JWTs with a private key of our own.

use aws_lc_rs::{
    rand::SystemRandom,
    rsa::PublicKeyComponents,
    signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{digest::Digest, upstream::Failure};

/// The curves that can sign: their name, their algorithm, and that algorithm's scheme.
static CURVES: [(&str, &str, &signature::EcdsaSigningAlgorithm); 3] = [
    (
        "P-256",
        "ES256",
        &signature::ECDSA_P256_SHA256_FIXED_SIGNING,
    ),
    (
        "P-384",
        "ES384",
        &signature::ECDSA_P384_SHA384_FIXED_SIGNING,
    ),
    (
        "P-521",
        "ES512",
        &signature::ECDSA_P521_SHA512_FIXED_SIGNING,
    ),
];

/// A private key, with the algorithm that follows from its kind.
pub struct Signer {
    pair: Pair,
    algorithm: &'static str,
    /// The key's thumbprint (RFC 7638), which is the same on every replica.
    kid: String,
    /// The members of the public JWK that describe the key itself.
    public: Value,
}

enum Pair {
    Rsa(RsaKeyPair),
    Ec(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl Signer {
    /// Reads a key in PKCS#8, PKCS#1 or SEC1. None if it is of no kind that can sign.
    pub fn from_der(der: &[u8]) -> Option<Self> {
        Self::ec(der)
            .or_else(|| Self::ed25519(der))
            .or_else(|| Self::rsa(der))
    }

    fn ec(der: &[u8]) -> Option<Self> {
        CURVES.iter().find_map(|(curve, algorithm, scheme)| {
            let pair = EcdsaKeyPair::from_private_key_der(scheme, der).ok()?;
            let (_, point) = pair.public_key().as_ref().split_first()?;
            let (x, y) = point.split_at_checked(point.len() / 2)?;
            let public =
                json!({"crv": curve, "kty": "EC", "x": BASE64.encode(x), "y": BASE64.encode(y)});
            Some(Self::new(Pair::Ec(pair), algorithm, public))
        })
    }

    fn ed25519(der: &[u8]) -> Option<Self> {
        let pair = Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).ok()?;
        let public = json!({"crv": "Ed25519", "kty": "OKP", "x": BASE64.encode(pair.public_key())});
        Some(Self::new(Pair::Ed25519(pair), "EdDSA", public))
    }

    fn rsa(der: &[u8]) -> Option<Self> {
        let pair = RsaKeyPair::from_pkcs8(der)
            .or_else(|_| RsaKeyPair::from_der(der))
            .ok()?;
        let PublicKeyComponents::<Vec<u8>> { n, e } = pair.public_key().into();
        let public = json!({"e": BASE64.encode(e), "kty": "RSA", "n": BASE64.encode(n)});
        Some(Self::new(Pair::Rsa(pair), "RS256", public))
    }

    /// `public` has just the members of a thumbprint, in their order.
    fn new(pair: Pair, algorithm: &'static str, public: Value) -> Self {
        let kid = BASE64.encode(Digest::of(public.to_string().as_bytes()));
        Self {
            pair,
            algorithm,
            kid,
            public,
        }
    }

    /// The public key, as it is published.
    pub fn jwk(&self) -> Value {
        let mut jwk = self.public.as_object().cloned().unwrap_or_default();
        jwk.insert("alg".into(), self.algorithm.into());
        jwk.insert("kid".into(), self.kid.as_str().into());
        jwk.insert("use".into(), "sig".into());
        jwk.into()
    }

    /// A JWT with these claims, whose `typ` is `kind`.
    pub fn sign(&self, kind: &str, claims: &impl Serialize) -> Result<String, Failure> {
        let header = json!({"alg": self.algorithm, "kid": self.kid, "typ": kind});
        let payload = serde_json::to_vec(claims).map_err(Failure::invalid)?;
        let mut jwt = BASE64.encode(header.to_string());
        jwt.push('.');
        BASE64.encode_string(payload, &mut jwt);
        let proof = self.pair.sign(jwt.as_bytes());
        let proof = proof.ok_or_else(|| Failure::invalid("signing failed"))?;
        jwt.push('.');
        BASE64.encode_string(proof, &mut jwt);
        Ok(jwt)
    }
}

impl Pair {
    fn sign(&self, message: &[u8]) -> Option<Vec<u8>> {
        let random = SystemRandom::new();
        match self {
            Self::Ec(pair) => Some(pair.sign(&random, message).ok()?.as_ref().into()),
            Self::Ed25519(pair) => Some(pair.try_sign(message).ok()?.as_ref().into()),
            Self::Rsa(pair) => {
                let mut proof = vec![0; pair.public_modulus_len()];
                let scheme = &signature::RSA_PKCS1_SHA256;
                pair.sign(scheme, &random, message, &mut proof).ok()?;
                Some(proof)
            }
        }
    }
}

//! A private key of our own, which signs XML and JWTs alike. It lies in a file or in a `token`.

mod module;
mod token;

use std::sync::Arc;

use aws_lc_rs::{
    rand::SystemRandom,
    rsa::PublicKeyComponents,
    signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair},
};
use x509_cert::{Certificate, der::Decode};

use self::token::TokenKey;
use crate::{
    clock::Uptime,
    config::{ConfigError, PrivateKey, Secret},
    report::{Concern, Trouble},
    upstream::Failure,
};

const KINDS: &str = "expected an EC key on P-256, P-384 or P-521, an Ed25519 key, or an RSA key of at least 2048 bits";

/// A key that can sign. Its kind decides the hash: SHA-256, or that which matches its curve.
pub struct SigningKey(Pair);

enum Pair {
    Rsa(RsaKeyPair),
    Ecdsa(Curve, EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
    Token(Arc<TokenKey>),
}

/// A curve for ECDSA.
#[derive(Clone, Copy)]
pub enum Curve {
    P256,
    P384,
    P521,
}

/// The public half of a [`SigningKey`]. Numbers are in big-endian order.
#[derive(Clone)]
pub enum PublicHalf {
    Rsa {
        modulus: Vec<u8>,
        exponent: Vec<u8>,
    },
    /// The point is not compressed: a byte that says so, and both coordinates.
    Ecdsa {
        curve: Curve,
        point: Vec<u8>,
    },
    Ed25519(Vec<u8>),
}

impl SigningKey {
    /// A key in a token is tried, and compared with its `certificate` if it has one.
    pub fn open(
        key: &PrivateKey,
        pin: Option<&Secret>,
        certificate: Option<&[u8]>,
    ) -> Result<Self, ConfigError> {
        match key {
            PrivateKey::File { der, .. } => {
                Self::from_der(der.secret_der()).ok_or_else(|| ConfigError::new(key, KINDS))
            }
            PrivateKey::Token(uri) => {
                let certificate = certificate.map(Certificate::from_der).transpose();
                let certificate = certificate.map_err(|error| {
                    ConfigError::new(key, format!("its certificate cannot be read: {error}"))
                })?;
                let certified = certificate.as_ref().map(|own| {
                    own.tbs_certificate
                        .subject_public_key_info
                        .subject_public_key
                        .raw_bytes()
                });
                let token = TokenKey::open(uri, pin, certified)
                    .map_err(|error| ConfigError::new(key, error))?;
                Ok(Self(Pair::Token(Arc::new(token))))
            }
        }
    }

    /// Why it cannot sign at present, if its token is away.
    pub fn failure(&self) -> Option<Failure> {
        self.token()?.failure()
    }

    /// To be called about once a second.
    pub async fn watch(&self, now: Uptime) {
        if let Some(token) = self.token() {
            token.watch(now).await;
        }
    }

    pub fn concern(&self) -> Option<Concern> {
        let cause = format!("{}; only what is signed already is served", self.failure()?);
        let remedy = "get the token back, or correct its pin and reload; do not restart until then";
        Some(Concern::warning(
            Trouble::TokenAway,
            &self.token()?.uri.text,
            cause,
            remedy,
        ))
    }

    fn token(&self) -> Option<&Arc<TokenKey>> {
        match &self.0 {
            Pair::Token(token) => Some(token),
            _ => None,
        }
    }

    /// Reads a key in PKCS#8, PKCS#1 or SEC1. None if it is of no kind that can sign.
    fn from_der(der: &[u8]) -> Option<Self> {
        let curves = [
            (Curve::P256, &signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            (Curve::P384, &signature::ECDSA_P384_SHA384_FIXED_SIGNING),
            (Curve::P521, &signature::ECDSA_P521_SHA512_FIXED_SIGNING),
        ];
        for (curve, scheme) in curves {
            if let Ok(pair) = EcdsaKeyPair::from_private_key_der(scheme, der) {
                return Some(Self(Pair::Ecdsa(curve, pair)));
            }
        }
        if let Ok(pair) = Ed25519KeyPair::from_pkcs8_maybe_unchecked(der) {
            return Some(Self(Pair::Ed25519(pair)));
        }
        let pair = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der));
        Some(Self(Pair::Rsa(pair.ok()?)))
    }

    pub fn public_half(&self) -> PublicHalf {
        match &self.0 {
            Pair::Rsa(pair) => {
                let PublicKeyComponents { n, e } = pair.public_key().into();
                PublicHalf::Rsa {
                    modulus: n,
                    exponent: e,
                }
            }
            Pair::Ecdsa(curve, pair) => PublicHalf::Ecdsa {
                curve: *curve,
                point: pair.public_key().as_ref().into(),
            },
            Pair::Ed25519(pair) => PublicHalf::Ed25519(pair.public_key().as_ref().into()),
            Pair::Token(token) => token.public.clone(),
        }
    }

    /// The signature's value, in the form that both XML Signature and JWS want.
    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Failure> {
        let random = SystemRandom::new();
        let value = match &self.0 {
            Pair::Token(token) => return token.sign(message),
            Pair::Ecdsa(_, pair) => pair.sign(&random, message).map(|own| own.as_ref().into()),
            Pair::Ed25519(pair) => pair.try_sign(message).map(|own| own.as_ref().into()),
            Pair::Rsa(pair) => {
                let mut value = vec![0; pair.public_modulus_len()];
                let scheme = &signature::RSA_PKCS1_SHA256;
                pair.sign(scheme, &random, message, &mut value)
                    .map(|()| value)
            }
        };
        value.map_err(|_| Failure::invalid("the signing key failed"))
    }
}

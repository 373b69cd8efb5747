//! A private key of our own, which signs XML and JWTs alike.

use aws_lc_rs::{
    rand::SystemRandom,
    rsa::PublicKeyComponents,
    signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair},
};

use crate::upstream::Failure;

/// A key that can sign. Its kind decides the hash: SHA-256, or that which matches its curve.
pub struct SigningKey(Pair);

enum Pair {
    Rsa(RsaKeyPair),
    Ecdsa(Curve, EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

/// A curve for ECDSA.
#[derive(Clone, Copy)]
pub enum Curve {
    P256,
    P384,
    P521,
}

/// The public half of a [`SigningKey`]. Numbers are in big-endian order.
pub enum PublicHalf<'a> {
    Rsa {
        modulus: Vec<u8>,
        exponent: Vec<u8>,
    },
    Ecdsa {
        curve: Curve,
        x: &'a [u8],
        y: &'a [u8],
    },
    Ed25519(&'a [u8]),
}

impl SigningKey {
    /// Reads a key in PKCS#8, PKCS#1 or SEC1. None if it is of no kind that can sign.
    pub fn from_der(der: &[u8]) -> Option<Self> {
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

    pub fn public_half(&self) -> PublicHalf<'_> {
        match &self.0 {
            Pair::Rsa(pair) => {
                let PublicKeyComponents { n, e } = pair.public_key().into();
                PublicHalf::Rsa {
                    modulus: n,
                    exponent: e,
                }
            }
            Pair::Ecdsa(curve, pair) => {
                // The first byte says that the point is not compressed.
                let point = pair.public_key().as_ref().get(1..).unwrap_or_default();
                let (x, y) = point.split_at(point.len() / 2);
                PublicHalf::Ecdsa {
                    curve: *curve,
                    x,
                    y,
                }
            }
            Pair::Ed25519(pair) => PublicHalf::Ed25519(pair.public_key().as_ref()),
        }
    }

    /// The signature's value, in the form that both XML Signature and JWS want.
    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Failure> {
        let random = SystemRandom::new();
        let value = match &self.0 {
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

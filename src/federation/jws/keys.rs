//! Public keys from a JWK set (RFC 7517), and the algorithms that each kind verifies.

use aws_lc_rs::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::Value;

use crate::digest::{Digest, Fingerprint};

const EDDSA: &str = "EdDSA";

/// The signing keys of a JWK set. Keys of other kinds are skipped.
pub struct Keys {
    keys: Vec<Key>,
    /// Equal for equal sets, in any order.
    pub digest: Digest,
    /// The same for its RSA and NIST keys alone, as a [`crate::cache::FormerKey`] needs it.
    pub classic_digest: Digest,
}

/// One public key.
pub struct Key {
    id: Option<String>,
    /// The only algorithm that its owner allows it to be used with.
    algorithm: Option<String>,
    material: Material,
}

enum Material {
    Rsa {
        n: Vec<u8>,
        e: Vec<u8>,
    },
    /// An uncompressed point, whose length tells the curve.
    Ec(Vec<u8>),
    /// Like `Ec`, on a curve that has the size of P-256.
    Secp256k1(Vec<u8>),
    Ed25519(Vec<u8>),
}

impl Keys {
    /// None if the set holds no usable key.
    pub fn read(set: &Value) -> Option<Self> {
        let mut keys = Vec::new();
        let mut texts = Vec::new();
        let mut classic_texts = Vec::new();
        for jwk in set.get("keys")?.as_array()? {
            if let Some(key) = Key::read(jwk) {
                if matches!(key.material, Material::Rsa { .. } | Material::Ec(_)) {
                    classic_texts.push(jwk.to_string());
                }
                keys.push(key);
                texts.push(jwk.to_string());
            }
        }
        if keys.is_empty() {
            return None;
        }
        Some(Self {
            keys,
            digest: digest_of(texts),
            classic_digest: digest_of(classic_texts),
        })
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn has_id(&self, kid: &str) -> bool {
        self.keys.iter().any(|key| key.id.as_deref() == Some(kid))
    }

    /// The keys that `kid` may refer to. Where either side has no `kid`, any key may be meant.
    pub(super) fn named(&self, kid: Option<&str>) -> impl Iterator<Item = &Key> {
        self.keys
            .iter()
            .filter(move |key| kid.is_none() || key.id.is_none() || key.id.as_deref() == kid)
    }
}

impl Key {
    fn read(jwk: &Value) -> Option<Self> {
        if text(jwk, "use").is_some_and(|purpose| purpose != "sig") {
            return None;
        }
        Some(Self {
            id: text(jwk, "kid").map(Into::into),
            algorithm: text(jwk, "alg").map(|name| canonical(name).into()),
            material: Material::read(jwk)?,
        })
    }

    pub(super) fn verifies(&self, algorithm: &str, message: &[u8], proof: &[u8]) -> bool {
        let algorithm = canonical(algorithm);
        let is_allowed = self.algorithm.as_ref().is_none_or(|own| own == algorithm);
        is_allowed && self.material.verifies(algorithm, message, proof)
    }
}

impl Material {
    fn read(jwk: &Value) -> Option<Self> {
        match text(jwk, "kty")? {
            "RSA" => Some(Self::Rsa {
                n: number(jwk, "n")?,
                e: number(jwk, "e")?,
            }),
            "EC" => match text(jwk, "crv")? {
                "P-256" => point(jwk, 32).map(Self::Ec),
                "P-384" => point(jwk, 48).map(Self::Ec),
                "P-521" => point(jwk, 66).map(Self::Ec),
                "secp256k1" => point(jwk, 32).map(Self::Secp256k1),
                _ => None,
            },
            "OKP" if text(jwk, "crv")? == "Ed25519" => decode(text(jwk, "x")?).map(Self::Ed25519),
            _ => None,
        }
    }

    fn verifies(&self, algorithm: &str, message: &[u8], proof: &[u8]) -> bool {
        match self {
            Self::Rsa { n, e } => {
                let scheme = match algorithm {
                    "RS256" => &signature::RSA_PKCS1_2048_8192_SHA256,
                    "RS384" => &signature::RSA_PKCS1_2048_8192_SHA384,
                    "RS512" => &signature::RSA_PKCS1_2048_8192_SHA512,
                    "PS256" => &signature::RSA_PSS_2048_8192_SHA256,
                    "PS384" => &signature::RSA_PSS_2048_8192_SHA384,
                    "PS512" => &signature::RSA_PSS_2048_8192_SHA512,
                    _ => return false,
                };
                let key = RsaPublicKeyComponents { n, e };
                key.verify(scheme, message, proof).is_ok()
            }
            Self::Ec(point) => {
                let scheme = match algorithm {
                    "ES256" => &signature::ECDSA_P256_SHA256_FIXED,
                    "ES384" => &signature::ECDSA_P384_SHA384_FIXED,
                    "ES512" => &signature::ECDSA_P521_SHA512_FIXED,
                    _ => return false,
                };
                let key = UnparsedPublicKey::new(scheme, point);
                key.verify(message, proof).is_ok()
            }
            Self::Secp256k1(point) => {
                let key = UnparsedPublicKey::new(&signature::ECDSA_P256K1_SHA256_FIXED, point);
                algorithm == "ES256K" && key.verify(message, proof).is_ok()
            }
            Self::Ed25519(x) => {
                let key = UnparsedPublicKey::new(&signature::ED25519, x);
                algorithm == EDDSA && key.verify(message, proof).is_ok()
            }
        }
    }
}

fn digest_of(mut keys: Vec<String>) -> Digest {
    keys.sort_unstable();
    Fingerprint::new("keys").with_all(keys).finish()
}

/// One algorithm has two names, and real servers use one in the key and the other in the header.
fn canonical(algorithm: &str) -> &str {
    if algorithm == "Ed25519" {
        EDDSA
    } else {
        algorithm
    }
}

/// Base64url, with the padding that some servers add.
pub(super) fn decode(text: &str) -> Option<Vec<u8>> {
    BASE64_URL_SAFE_NO_PAD
        .decode(text.trim_end_matches('='))
        .ok()
}

fn text<'a>(jwk: &'a Value, name: &str) -> Option<&'a str> {
    jwk.get(name)?.as_str()
}

/// A big-endian number without leading zeros.
fn number(jwk: &Value, name: &str) -> Option<Vec<u8>> {
    let bytes = decode(text(jwk, name)?)?;
    Some(bytes.into_iter().skip_while(|byte| *byte == 0).collect())
}

/// The uncompressed point of an EC key, whose coordinates have `size` bytes each.
fn point(jwk: &Value, size: usize) -> Option<Vec<u8>> {
    let mut point = vec![4];
    for name in ["x", "y"] {
        let coordinate = number(jwk, name)?;
        let padding = size.checked_sub(coordinate.len())?;
        point.resize(point.len() + padding, 0);
        point.extend(coordinate);
    }
    Some(point)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_ed25519_key_is_no_part_of_the_classic_digest() {
        let rsa = json!({"kty": "RSA", "n": "AQAB", "e": "AQAB"});
        let ed25519 = json!({"kty": "OKP", "crv": "Ed25519", "x": "AQAB"});
        let alone = Keys::read(&json!({"keys": [rsa]})).unwrap();
        let mixed = Keys::read(&json!({"keys": [ed25519, rsa]})).unwrap();
        assert_ne!(mixed.digest, alone.digest);
        assert_eq!(mixed.classic_digest, alone.digest);
    }
}

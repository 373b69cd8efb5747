//! Compact JSON Web Signatures under RSA and ECDSA keys. `none` and HMAC are never accepted.

use aws_lc_rs::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::Value;

use crate::{
    digest::{Digest, Fingerprint},
    json,
    upstream::{Cause, Failure},
};

fn decode(text: &str) -> Option<Vec<u8>> {
    BASE64_URL_SAFE_NO_PAD
        .decode(text.trim_end_matches('='))
        .ok()
}

/// The signing keys of a JWK set. Keys of other kinds are skipped.
pub struct Keys {
    keys: Vec<Key>,
    pub digest: Digest,
}

struct Key {
    id: Option<String>,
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
}

impl Keys {
    /// None if the set holds no usable key.
    pub fn read(set: &Value) -> Option<Self> {
        let usable = set
            .get("keys")?
            .as_array()?
            .iter()
            .filter_map(|jwk| Some((Key::read(jwk)?, jwk.to_string())));
        let (keys, mut texts): (Vec<_>, Vec<_>) = usable.unzip();
        texts.sort_unstable();
        (!keys.is_empty()).then(|| Self {
            keys,
            digest: Fingerprint::new("keys").with_all(texts).finish(),
        })
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }
}

impl Key {
    fn read(jwk: &Value) -> Option<Self> {
        let text = |name| jwk.get(name).and_then(Value::as_str);
        let number = |name| {
            Some(
                decode(text(name)?)?
                    .into_iter()
                    .skip_while(|byte| *byte == 0)
                    .collect::<Vec<_>>(),
            )
        };
        let material =
            match text("kty").filter(|_| text("use").is_none_or(|purpose| purpose == "sig"))? {
                "RSA" => Material::Rsa {
                    n: number("n")?,
                    e: number("e")?,
                },
                "EC" => {
                    let (_, size) = [("P-256", 32), ("P-384", 48), ("P-521", 66_usize)]
                        .into_iter()
                        .find(|curve| Some(curve.0) == text("crv"))?;
                    let padded = |name| {
                        number(name).and_then(|number| {
                            Some([vec![0; size.checked_sub(number.len())?], number].concat())
                        })
                    };
                    Material::Ec([vec![4], padded("x")?, padded("y")?].concat())
                }
                _ => return None,
            };
        Some(Self {
            id: text("kid").map(Into::into),
            algorithm: text("alg").map(Into::into),
            material,
        })
    }

    fn verifies(&self, algorithm: &str, message: &[u8], proof: &[u8]) -> bool {
        if self.algorithm.as_ref().is_some_and(|own| own != algorithm) {
            return false;
        }
        match &self.material {
            Material::Rsa { n, e } => {
                let scheme = match algorithm {
                    "RS256" => &signature::RSA_PKCS1_2048_8192_SHA256,
                    "RS384" => &signature::RSA_PKCS1_2048_8192_SHA384,
                    "RS512" => &signature::RSA_PKCS1_2048_8192_SHA512,
                    "PS256" => &signature::RSA_PSS_2048_8192_SHA256,
                    "PS384" => &signature::RSA_PSS_2048_8192_SHA384,
                    "PS512" => &signature::RSA_PSS_2048_8192_SHA512,
                    _ => return false,
                };
                RsaPublicKeyComponents { n, e }
                    .verify(scheme, message, proof)
                    .is_ok()
            }
            Material::Ec(point) => {
                let scheme = match algorithm {
                    "ES256" => &signature::ECDSA_P256_SHA256_FIXED,
                    "ES384" => &signature::ECDSA_P384_SHA384_FIXED,
                    "ES512" => &signature::ECDSA_P521_SHA512_FIXED,
                    _ => return false,
                };
                UnparsedPublicKey::new(scheme, point)
                    .verify(message, proof)
                    .is_ok()
            }
        }
    }
}

#[derive(Deserialize)]
pub struct Header {
    alg: String,
    kid: Option<String>,
    pub typ: Option<String>,
    crit: Option<IgnoredAny>,
}

/// Split and decoded, but not yet verified.
pub struct Token<'a> {
    pub header: Header,
    pub payload: Vec<u8>,
    signed: &'a str,
    proof: Vec<u8>,
}

impl<'a> Token<'a> {
    pub fn parse(text: &'a str, nesting: usize) -> Result<Self, Failure> {
        let parse = || {
            let (signed, proof) = text.trim().rsplit_once('.')?;
            let (header, payload) = signed.split_once('.')?;
            Some(Self {
                header: json::parse(&decode(header)?, nesting).ok()?,
                payload: decode(payload)?,
                signed,
                proof: decode(proof)?,
            })
        };
        parse().ok_or_else(|| Failure::invalid("it is not a signed JWT"))
    }

    pub fn verify(&self, keys: &Keys) -> Result<(), Failure> {
        let Header { alg, kid, crit, .. } = &self.header;
        let untrusted =
            |problem: &str| Failure::new(Cause::Untrusted, format!("bad signature: {problem}"));
        if !["RS", "PS", "ES"]
            .iter()
            .any(|family| alg.starts_with(family))
        {
            return Err(untrusted(&format!("the algorithm {alg} is not allowed")));
        }
        if crit.is_some() {
            return Err(untrusted("its header has critical extensions"));
        }
        let mut candidates = keys
            .keys
            .iter()
            .filter(|key| kid.is_none() || key.id.is_none() || key.id == *kid)
            .peekable();
        if candidates.peek().is_none() {
            let problem = format!(
                "bad signature: the key {} is unknown",
                kid.as_deref().unwrap_or_default()
            );
            return Err(Failure::new(Cause::UnknownKey, problem));
        }
        match candidates.any(|key| key.verifies(alg, self.signed.as_bytes(), &self.proof)) {
            true => Ok(()),
            false => Err(untrusted("it was altered, or signed by another key")),
        }
    }
}

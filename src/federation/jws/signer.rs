//! Signing JWTs with a private key of our own.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{
    digest::Digest,
    signing::{Curve, PublicHalf, SigningKey},
    upstream::Failure,
};

/// A private key, with the algorithm that follows from its kind.
pub struct Signer {
    pub key: SigningKey,
    algorithm: &'static str,
    /// By default the key's thumbprint (RFC 7638), which is the same on every replica.
    kid: String,
    /// The members of the public JWK that describe the key itself.
    public: Value,
}

impl Signer {
    pub fn new(key: SigningKey, kid: Option<&str>) -> Self {
        // Each has just the members of a thumbprint, in their order.
        let (algorithm, public) = match key.public_half() {
            PublicHalf::Rsa { modulus, exponent } => (
                "RS256",
                json!({"e": BASE64.encode(exponent), "kty": "RSA", "n": BASE64.encode(modulus)}),
            ),
            PublicHalf::Ecdsa { curve, point } => {
                let coordinates = point.get(1..).unwrap_or_default();
                let (x, y) = coordinates.split_at(coordinates.len() / 2);
                let (algorithm, name) = match curve {
                    Curve::P256 => ("ES256", "P-256"),
                    Curve::P384 => ("ES384", "P-384"),
                    Curve::P521 => ("ES512", "P-521"),
                };
                (
                    algorithm,
                    json!({"crv": name, "kty": "EC", "x": BASE64.encode(x), "y": BASE64.encode(y)}),
                )
            }
            PublicHalf::Ed25519(point) => (
                "EdDSA",
                json!({"crv": "Ed25519", "kty": "OKP", "x": BASE64.encode(point)}),
            ),
        };
        let thumbprint = || BASE64.encode(Digest::of(public.to_string().as_bytes()));
        let kid = kid.map_or_else(thumbprint, Into::into);
        Self {
            key,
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
        let proof = self.key.sign(jwt.as_bytes())?;
        jwt.push('.');
        BASE64.encode_string(proof, &mut jwt);
        Ok(jwt)
    }
}

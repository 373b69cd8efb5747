//! The signature over a document's root element, checked against pinned certificates.

use std::{path::PathBuf, sync::Arc};

use bergshamra_c14n::C14nSink;
use bergshamra_crypto::{DigestAlgorithm, digest, sign};
use bergshamra_keys::{Key, loader::load_x509_cert_der};
use rustls_pki_types::CertificateDer;

use super::{profile::RootSignature, syntax::normalise_white_space};
use crate::{
    config::{Certificates, ConfigError},
    upstream::{Cause, Failure},
};

/// The keys that one upstream's documents must be signed with.
pub struct Verifier {
    keys: Vec<(Key, Arc<Pinned>)>,
    allow_sha1: bool,
}

/// A certificate that the operator has pinned. It only carries a key: its dates mean nothing.
pub struct Pinned {
    pub path: PathBuf,
    pub der: CertificateDer<'static>,
}

/// Digests a canonical form while it is made, so that a large one is never in memory.
struct Digester(Box<dyn DigestAlgorithm>);

impl Verifier {
    pub fn new(files: &[Certificates], allow_sha1: bool) -> Result<Self, ConfigError> {
        let mut keys = Vec::new();
        for file in files {
            for der in &file.all {
                let key = load_x509_cert_der(der)
                    .map_err(|error| ConfigError::new(file.path.display(), error))?;
                let pinned = Pinned {
                    path: file.path.clone(),
                    der: der.clone(),
                };
                keys.push((key, Arc::new(pinned)));
            }
        }
        Ok(Self { keys, allow_sha1 })
    }

    /// The certificate whose key has signed the document with this `text`.
    pub fn verify(&self, text: &str) -> Result<Arc<Pinned>, Failure> {
        self.check(&normalise_white_space(text))
            .map_err(|problem| Failure::new(Cause::Untrusted, format!("bad signature: {problem}")))
    }

    fn check(&self, text: &str) -> Result<Arc<Pinned>, String> {
        let document = uppsala::parse(text).map_err(|error| error.to_string())?;
        let signature = RootSignature::read(&document)?;
        self.check_algorithm(signature.signature_method)?;
        self.check_algorithm(signature.digest_method)?;
        // The key comes first: it vouches for the transform, and is cheaper than the digest.
        let pinned = self.find_signer(&signature)?;
        check_digest(&signature)?;
        Ok(Arc::clone(pinned))
    }

    /// Keys in the document are never tried.
    fn find_signer(&self, signature: &RootSignature<'_>) -> Result<&Arc<Pinned>, String> {
        let method = signature.signature_method;
        let algorithm = sign::from_uri(method).map_err(|_| not_allowed(method))?;
        let mut signed_info = Vec::new();
        signature.signed_info.write_to(&mut signed_info)?;
        for (key, pinned) in &self.keys {
            if sign::key_algorithm_matches_signature_uri(method, key.data.algorithm())
                && let Ok(Some(key)) = key.to_signing_key()
                && let Ok(true) = algorithm.verify(&key, &signed_info, &signature.signature_value)
            {
                return Ok(pinned);
            }
        }
        Err("it was signed by another key than those pinned, or its signature was altered".into())
    }

    fn check_algorithm(&self, uri: &str) -> Result<(), String> {
        let name = uri.rsplit('#').next().unwrap_or_default();
        let hash = name
            .trim_start_matches("rsa-")
            .trim_start_matches("ecdsa-")
            .trim_end_matches("-rsa-MGF1");
        match hash {
            "sha256" | "sha384" | "sha512" => Ok(()),
            "sha1" if self.allow_sha1 => Ok(()),
            "sha1" => Err("it uses SHA-1, which needs allow_sha1 = true".into()),
            _ => Err(not_allowed(uri)),
        }
    }
}

fn check_digest(signature: &RootSignature<'_>) -> Result<(), String> {
    let method = signature.digest_method;
    let mut digester = Digester(digest::from_uri(method).map_err(|_| not_allowed(method))?);
    signature.content.write_to(&mut digester)?;
    match digester.0.finalize() {
        Ok(digest) if digest == signature.digest_value => Ok(()),
        _ => Err("the document was altered after it was signed".into()),
    }
}

fn not_allowed(algorithm: &str) -> String {
    format!("the algorithm {algorithm} is not allowed")
}

impl C14nSink for Digester {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }
}

//! The hashes, signature schemes and public keys that a signature may use.

use aws_lc_rs::{
    digest,
    signature::{self, UnparsedPublicKey, VerificationAlgorithm},
};
use x509_cert::{
    Certificate,
    der::{
        Decode, Encode,
        asn1::UintRef,
        oid::db::rfc5912::{
            ID_EC_PUBLIC_KEY, ID_RSASSA_PSS, RSA_ENCRYPTION, SECP_256_R_1, SECP_384_R_1,
            SECP_521_R_1,
        },
    },
};

use super::{reader::Flaw, syntax::trim, tree::Tree, vocabulary::SIGNATURE};

const MORE: &str = "http://www.w3.org/2001/04/xmldsig-more#";
pub const MORE_2007: &str = "http://www.w3.org/2007/05/xmldsig-more#";
const ENCRYPTION: &str = "http://www.w3.org/2001/04/xmlenc#";

/// A hash function.
#[derive(Clone, Copy, PartialEq)]
pub enum Hash {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

/// A way to sign, with the hash that it uses.
#[derive(Clone, Copy)]
pub struct Scheme {
    family: Family,
    pub hash: Hash,
}

#[derive(Clone, Copy)]
enum Family {
    Rsa,
    RsaPss,
    Ecdsa,
}

/// The key of a certificate.
pub struct PublicKey {
    /// The error says why no signature can be checked with it.
    kind: Result<KeyKind, String>,
    bytes: Vec<u8>,
}

#[derive(Clone, Copy)]
enum KeyKind {
    Rsa,
    P256,
    P384,
    P521,
}

impl Hash {
    /// From a `DigestMethod`.
    pub fn read(method: &Tree<'_>) -> Result<Self, Flaw> {
        let uri = method.attribute("Algorithm").unwrap_or_default();
        match split(uri) {
            (SIGNATURE, "sha1") => Ok(Self::Sha1),
            (ENCRYPTION, "sha256") => Ok(Self::Sha256),
            (MORE | ENCRYPTION, "sha384") => Ok(Self::Sha384),
            (ENCRYPTION, "sha512") => Ok(Self::Sha512),
            _ => Err(not_allowed(uri)),
        }
    }

    pub fn algorithm(self) -> &'static digest::Algorithm {
        match self {
            Self::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
            Self::Sha256 => &digest::SHA256,
            Self::Sha384 => &digest::SHA384,
            Self::Sha512 => &digest::SHA512,
        }
    }
}

impl Scheme {
    /// From a `SignatureMethod`. The names are those of RFC 9231.
    pub fn read(method: &Tree<'_>) -> Result<Self, Flaw> {
        let uri = method.attribute("Algorithm").unwrap_or_default();
        let (family, hash) = match split(uri) {
            (SIGNATURE, "rsa-sha1") => (Family::Rsa, Hash::Sha1),
            (MORE, "rsa-sha256") => (Family::Rsa, Hash::Sha256),
            (MORE, "rsa-sha384") => (Family::Rsa, Hash::Sha384),
            (MORE, "rsa-sha512") => (Family::Rsa, Hash::Sha512),
            (MORE, "ecdsa-sha256") => (Family::Ecdsa, Hash::Sha256),
            (MORE, "ecdsa-sha384") => (Family::Ecdsa, Hash::Sha384),
            (MORE, "ecdsa-sha512") => (Family::Ecdsa, Hash::Sha512),
            (MORE_2007, "sha256-rsa-MGF1") => (Family::RsaPss, Hash::Sha256),
            (MORE_2007, "sha384-rsa-MGF1") => (Family::RsaPss, Hash::Sha384),
            (MORE_2007, "sha512-rsa-MGF1") => (Family::RsaPss, Hash::Sha512),
            (MORE_2007, "rsa-pss") => (Family::RsaPss, pss_hash(method)?),
            _ => return Err(not_allowed(uri)),
        };
        Ok(Self { family, hash })
    }

    fn with(self, key: KeyKind) -> Option<&'static dyn VerificationAlgorithm> {
        use Family::{Ecdsa, Rsa, RsaPss};
        use Hash::{Sha1, Sha256, Sha384, Sha512};

        Some(match (self.family, key, self.hash) {
            (Rsa, KeyKind::Rsa, Sha1) => &signature::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY,
            (Rsa, KeyKind::Rsa, Sha256) => &signature::RSA_PKCS1_2048_8192_SHA256,
            (Rsa, KeyKind::Rsa, Sha384) => &signature::RSA_PKCS1_2048_8192_SHA384,
            (Rsa, KeyKind::Rsa, Sha512) => &signature::RSA_PKCS1_2048_8192_SHA512,
            (RsaPss, KeyKind::Rsa, Sha256) => &signature::RSA_PSS_2048_8192_SHA256,
            (RsaPss, KeyKind::Rsa, Sha384) => &signature::RSA_PSS_2048_8192_SHA384,
            (RsaPss, KeyKind::Rsa, Sha512) => &signature::RSA_PSS_2048_8192_SHA512,
            (Ecdsa, KeyKind::P256, Sha256) => &signature::ECDSA_P256_SHA256_ASN1,
            (Ecdsa, KeyKind::P256, Sha384) => &signature::ECDSA_P256_SHA384_ASN1,
            (Ecdsa, KeyKind::P256, Sha512) => &signature::ECDSA_P256_SHA512_ASN1,
            (Ecdsa, KeyKind::P384, Sha256) => &signature::ECDSA_P384_SHA256_ASN1,
            (Ecdsa, KeyKind::P384, Sha384) => &signature::ECDSA_P384_SHA384_ASN1,
            (Ecdsa, KeyKind::P384, Sha512) => &signature::ECDSA_P384_SHA512_ASN1,
            (Ecdsa, KeyKind::P521, Sha256) => &signature::ECDSA_P521_SHA256_ASN1,
            (Ecdsa, KeyKind::P521, Sha384) => &signature::ECDSA_P521_SHA384_ASN1,
            (Ecdsa, KeyKind::P521, Sha512) => &signature::ECDSA_P521_SHA512_ASN1,
            _ => return None,
        })
    }
}

/// The hash in the parameters of `rsa-pss`. All others must be as that hash implies, which is also
/// their default (RFC 9231, section 2.3.9).
fn pss_hash(method: &Tree<'_>) -> Result<Hash, Flaw> {
    let Some(parameters) = child(method, "RSAPSSParams") else {
        return Ok(Hash::Sha256);
    };
    let hash = child(parameters, "DigestMethod").map_or(Ok(Hash::Sha256), Hash::read)?;
    if hash == Hash::Sha1 {
        return Err("rsa-pss with SHA-1 is not supported".into());
    }
    if let Some(mask) = child(parameters, "MaskGenerationFunction") {
        let function = mask.attribute("Algorithm").map(split);
        let its_hash = child(mask, "DigestMethod").map_or(Ok(hash), Hash::read)?;
        if its_hash != hash || function.is_some_and(|name| name != (MORE_2007, "MGF1")) {
            return Err("rsa-pss is supported only with MGF1 and one hash for both".into());
        }
    }
    let salt_length = hash.algorithm().output_len;
    for (name, expected) in [("SaltLength", salt_length), ("TrailerField", 1)] {
        if child(parameters, name).is_some_and(|given| trim(&given.text()).parse() != Ok(expected))
        {
            return Err(format!("rsa-pss is supported only with a {name} of {expected}").into());
        }
    }
    Ok(hash)
}

impl PublicKey {
    pub fn of_certificate(der: &[u8]) -> Result<Self, x509_cert::der::Error> {
        let info = Certificate::from_der(der)?
            .tbs_certificate
            .subject_public_key_info;
        let bytes = info.subject_public_key.raw_bytes().to_vec();
        let parameters = info.algorithm.parameters.as_ref();
        let curve = parameters.and_then(|any| any.decode_as().ok());
        let kind = match (info.algorithm.oid, curve) {
            (RSA_ENCRYPTION | ID_RSASSA_PSS, _) => match modulus_bits(&bytes)? {
                2048..=8192 => Ok(KeyKind::Rsa),
                bits => Err(format!("has {bits} bits, and RSA needs 2048 to 8192")),
            },
            (ID_EC_PUBLIC_KEY, Some(SECP_256_R_1)) => Ok(KeyKind::P256),
            (ID_EC_PUBLIC_KEY, Some(SECP_384_R_1)) => Ok(KeyKind::P384),
            (ID_EC_PUBLIC_KEY, Some(SECP_521_R_1)) => Ok(KeyKind::P521),
            _ => Err("is neither RSA nor on P-256, P-384 or P-521".into()),
        };
        Ok(Self { kind, bytes })
    }

    /// Why no signature can be checked with it, as the end of "the key".
    pub fn weakness(&self) -> Option<&str> {
        self.kind.as_ref().err().map(String::as_str)
    }

    pub fn has_signed(&self, message: &[u8], scheme: Scheme, value: &[u8]) -> bool {
        let kind = self.kind.as_ref().ok();
        let Some(algorithm) = kind.and_then(|kind| scheme.with(*kind)) else {
            return false;
        };
        let key = UnparsedPublicKey::new(algorithm, &self.bytes);
        let verifies = |value: &[u8]| key.verify(message, value).is_ok();
        match scheme.family {
            Family::Rsa | Family::RsaPss => verifies(value),
            // Some signers write DER in place of the two numbers.
            Family::Ecdsa => in_der(value).is_some_and(|der| verifies(&der)) || verifies(value),
        }
    }
}

fn modulus_bits(key: &[u8]) -> Result<usize, x509_cert::der::Error> {
    let [modulus, _] = <[UintRef<'_>; 2]>::from_der(key)?;
    let bytes = modulus.as_bytes();
    let unused = bytes.first().map_or(0, |first| first.leading_zeros());
    Ok(8 * bytes.len() - unused as usize)
}

/// An ECDSA `value` is two numbers of equal length, one after the other.
fn in_der(value: &[u8]) -> Option<Vec<u8>> {
    let (r, s) = value.split_at_checked(value.len() / 2)?;
    [UintRef::new(r).ok()?, UintRef::new(s).ok()?].to_der().ok()
}

fn child<'t, 'a>(parent: &'t Tree<'a>, name: &str) -> Option<&'t Tree<'a>> {
    parent.children().find(|child| child.name == name)
}

/// Up to and with its `#`, and the rest.
fn split(uri: &str) -> (&str, &str) {
    let middle = uri.find('#').map_or(0, |hash| hash + 1);
    uri.split_at_checked(middle).unwrap_or_default()
}

fn not_allowed(algorithm: &str) -> Flaw {
    format!("the algorithm {algorithm} is not allowed").into()
}

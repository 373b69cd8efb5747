//! A key in a PKCS#11 token, which may go away and come back.

use std::{sync::Arc, time::Duration};

use aws_lc_rs::{
    digest::{SHA256, SHA384, SHA512, digest},
    rsa::PublicKeyComponents,
    signature::{self, UnparsedPublicKey},
};
use cryptoki::{
    mechanism::Mechanism,
    object::{Attribute, AttributeType, ObjectClass, ObjectHandle},
    session::Session,
};
use memchr::memmem;
use parking_lot::Mutex;

use super::{
    Curve, PublicHalf,
    module::{Module, TokenError, find_object},
};
use crate::{
    clock::Uptime,
    config::{Secret, TokenUri},
    digest::Fingerprint,
    upstream::Failure,
    work,
};

const LOOK_EVERY: Duration = Duration::from_secs(5);

/// A token that hangs must not hold the threads that other logins need.
const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// What stands before a SHA-256 digest in an RSA signature (RFC 8017, section 9.2).
const DIGEST_INFO: &[u8] =
    b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20";

/// The curves, by their object identifiers in DER.
const CURVES: [(&[u8], Curve); 3] = [
    (b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07", Curve::P256),
    (b"\x06\x05\x2b\x81\x04\x00\x22", Curve::P384),
    (b"\x06\x05\x2b\x81\x04\x00\x23", Curve::P521),
];

/// One key, and whether its token answers.
pub struct TokenKey {
    pub uri: TokenUri,
    pub public: PublicHalf,
    pin: Option<Secret>,
    module: Arc<Mutex<Module>>,
    /// While there is one, nothing waits for the token.
    failure: Mutex<Option<Failure>>,
    next_look: Mutex<Uptime>,
}

impl TokenKey {
    /// `certified` is the public key in its certificate, if it has one. It fails if the key does not
    /// work now, unless it has worked with this `pin` before in this process.
    pub fn open(
        uri: &TokenUri,
        pin: Option<&Secret>,
        certified: Option<&[u8]>,
    ) -> Result<Self, TokenError> {
        let shared = Module::at(&uri.module);
        let name = Fingerprint::new("key")
            .with(&uri.text)
            .with_all(certified)
            .with_all(pin.map(Secret::reveal))
            .finish();
        let mut module = shared.try_lock_for(LONGEST_WAIT).ok_or(BUSY)?;
        let tried = module.with_key(uri, pin, |session, key| {
            let public = read_public(session, key, uri, certified)?;
            sign(session, key, &public, b"test")?;
            Ok(public)
        });
        let (public, failure) = match (tried, module.known_keys.get(&name)) {
            (Ok(public), _) => (public, None),
            (Err(error), Some(known)) => (known.clone(), Some(cannot_sign(&error))),
            (Err(error), None) => return Err(error),
        };
        module.known_keys.insert(name, public.clone());
        Ok(Self {
            uri: uri.clone(),
            public,
            pin: pin.cloned(),
            module: Arc::clone(&shared),
            failure: Mutex::new(failure),
            next_look: Mutex::new(Uptime::START),
        })
    }

    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Failure> {
        match self.failure() {
            Some(failure) => Err(failure),
            None => self.try_to_sign(message),
        }
    }

    pub fn failure(&self) -> Option<Failure> {
        self.failure.lock().clone()
    }

    /// Finds out every few seconds whether the token is there, also while no client needs it.
    pub async fn watch(self: &Arc<Self>, now: Uptime) {
        if now < *self.next_look.lock() {
            return;
        }
        *self.next_look.lock() = now + LOOK_EVERY;
        let key = Arc::clone(self);
        let _ = work::blocking(move || key.try_to_sign(b"test")).await;
    }

    fn try_to_sign(&self, message: &[u8]) -> Result<Vec<u8>, Failure> {
        let result = match self.module.try_lock_for(LONGEST_WAIT) {
            Some(mut module) => module.with_key(&self.uri, self.pin.as_ref(), |session, key| {
                sign(session, key, &self.public, message)
            }),
            None => Err(BUSY),
        };
        let result = result.map_err(|error| cannot_sign(&error));
        *self.failure.lock() = result.as_ref().err().cloned();
        result
    }
}

const BUSY: TokenError = TokenError::Other("the token does not answer");

fn cannot_sign(error: &TokenError) -> Failure {
    Failure::busy(format!("the signing key cannot be used: {error}"))
}

/// Hashes here, since all tokens have the raw mechanisms. Each signature is verified, so that a token
/// which has been swapped signs nothing.
fn sign(
    session: &Session,
    key: ObjectHandle,
    public: &PublicHalf,
    message: &[u8],
) -> Result<Vec<u8>, TokenError> {
    let (value, verified) = match public {
        PublicHalf::Rsa { modulus, exponent } => {
            let hash = [DIGEST_INFO, digest(&SHA256, message).as_ref()].concat();
            let value = session.sign(&Mechanism::RsaPkcs, key, &hash)?;
            let public = PublicKeyComponents {
                n: modulus,
                e: exponent,
            };
            let verified = public.verify(&signature::RSA_PKCS1_2048_8192_SHA256, message, &value);
            (value, verified)
        }
        PublicHalf::Ecdsa { curve, point } => {
            let (hash, scheme) = match curve {
                Curve::P256 => (&SHA256, &signature::ECDSA_P256_SHA256_FIXED),
                Curve::P384 => (&SHA384, &signature::ECDSA_P384_SHA384_FIXED),
                Curve::P521 => (&SHA512, &signature::ECDSA_P521_SHA512_FIXED),
            };
            let value = session.sign(&Mechanism::Ecdsa, key, digest(hash, message).as_ref())?;
            let verified = UnparsedPublicKey::new(scheme, point).verify(message, &value);
            (value, verified)
        }
        PublicHalf::Ed25519(_) => return Err(UNSUPPORTED),
    };
    verified.map(|()| value).map_err(|_| OTHER_KEY)
}

const UNSUPPORTED: TokenError = TokenError::Other(
    "expected an RSA key of at least 2048 bits, or an ECDSA key on P-256, P-384 or P-521",
);
const OTHER_KEY: TokenError =
    TokenError::Other("the key does not belong to its certificate or public half");

fn read_public(
    session: &Session,
    key: ObjectHandle,
    uri: &TokenUri,
    certified: Option<&[u8]>,
) -> Result<PublicHalf, TokenError> {
    let wanted = [
        AttributeType::Modulus,
        AttributeType::PublicExponent,
        AttributeType::EcParams,
    ];
    match &session.get_attributes(key, &wanted)?[..] {
        [
            Attribute::Modulus(modulus),
            Attribute::PublicExponent(exponent),
            ..,
        ] if modulus.len() >= 256 => {
            let [modulus, exponent] = [modulus, exponent]
                .map(|number| Vec::from_iter(number.iter().copied().skip_while(|byte| *byte == 0)));
            if certified.is_some_and(|certified| memmem::find(certified, &modulus).is_none()) {
                return Err(OTHER_KEY);
            }
            Ok(PublicHalf::Rsa { modulus, exponent })
        }
        [.., Attribute::EcParams(name)] => {
            let (_, curve) = CURVES
                .into_iter()
                .find(|(own, _)| own == name)
                .ok_or(UNSUPPORTED)?;
            let point = match certified {
                Some(point) => point.into(),
                None => read_point(session, uri, curve)?,
            };
            Ok(PublicHalf::Ecdsa { curve, point })
        }
        _ => Err(UNSUPPORTED),
    }
}

fn read_point(session: &Session, uri: &TokenUri, curve: Curve) -> Result<Vec<u8>, TokenError> {
    let public = find_object(session, uri, ObjectClass::PUBLIC_KEY)?;
    let Some(Attribute::EcPoint(mut point)) = session
        .get_attributes(public, &[AttributeType::EcPoint])?
        .pop()
    else {
        return Err(UNSUPPORTED);
    };
    let length = match curve {
        Curve::P256 => 65,
        Curve::P384 => 97,
        Curve::P521 => 133,
    };
    // Most tokens wrap it in an OCTET STRING.
    Ok(point.split_off(point.len().saturating_sub(length)))
}

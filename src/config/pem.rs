//! Certificates and private keys, read from files.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{RootCertStore, crypto::aws_lc_rs::default_provider, sign::CertifiedKey};
use rustls_pki_types::{
    CertificateDer, PrivateKeyDer,
    pem::{self, PemObject},
};
use serde::{Deserialize, Deserializer};

use super::{
    ConfigError,
    files::resolve,
    forms::{Form, private_key},
    snapshot::read,
    values::from_text,
};

const DAMAGED: &str = "its PEM is damaged or cut short";

/// The certificates of one file, at least one.
#[derive(Clone)]
pub struct Certificates {
    pub path: PathBuf,
    pub all: Vec<CertificateDer<'static>>,
    /// The same certificates as trust anchors.
    pub roots: Arc<RootCertStore>,
}

impl Certificates {
    pub(super) fn read(path: PathBuf) -> Result<Self, ConfigError> {
        let mistake = |problem: &str| ConfigError::new(path.display(), problem);
        let form = Form::of(&read(&path)?);
        let all = match &form {
            Form::Pem(pem) => CertificateDer::pem_slice_iter(pem.as_bytes())
                .collect::<Result<Vec<_>, _>>()
                .map_err(|_| mistake(DAMAGED))?,
            Form::Binary(der) => vec![der.clone().into()],
        };
        let mut roots = RootCertStore::empty();
        match roots.add_parsable_certificates(all.iter().cloned()) {
            (1.., 0) => Ok(Self {
                path,
                all,
                roots: Arc::new(roots),
            }),
            (_, 1..) if matches!(form, Form::Pem(_)) => {
                Err(mistake("one of its certificates is damaged"))
            }
            _ => Err(mistake(&form.complaint("X.509 certificates"))),
        }
    }
}

impl PartialEq for Certificates {
    fn eq(&self, other: &Self) -> bool {
        self.all == other.all
    }
}

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.fmt(f)
    }
}

impl<'de> Deserialize<'de> for Certificates {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer, |path| Self::read(resolve(path)))
    }
}

/// A certificate chain and the private key that belongs to it.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Paths")]
pub struct KeyPair {
    pub chain: Certificates,
    pub key: Arc<PrivateKeyDer<'static>>,
    pub certified: Arc<CertifiedKey>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Paths {
    certificate: String,
    key: String,
}

/// A certificate has only one key, so the chain decides.
impl PartialEq for KeyPair {
    fn eq(&self, other: &Self) -> bool {
        self.chain == other.chain
    }
}

impl TryFrom<Paths> for KeyPair {
    type Error = ConfigError;

    fn try_from(paths: Paths) -> Result<Self, ConfigError> {
        Self::read(
            &resolve(paths.certificate.trim()),
            &resolve(paths.key.trim()),
        )
    }
}

impl KeyPair {
    pub(super) fn read(certificate: &Path, key_path: &Path) -> Result<Self, ConfigError> {
        let mistake = |problem: &str| ConfigError::new(key_path.display(), problem);
        let chain = Certificates::read(certificate.into())?;
        let key = read_key(key_path)?;
        let certified =
            CertifiedKey::from_der(chain.all.clone(), key.clone_key(), &default_provider());
        let certified = certified.map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => mistake(&format!(
                "the key does not belong to the certificate in {}",
                certificate.display()
            )),
            rustls::Error::InvalidCertificate(_) => ConfigError::new(
                certificate.display(),
                "expected an X.509 version 3 certificate",
            ),
            _ => mistake("expected an RSA key of at least 2048 bits, or an ECDSA or Ed25519 key"),
        })?;
        Ok(Self {
            chain,
            key: Arc::new(key),
            certified: Arc::new(certified),
        })
    }
}

pub(super) fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, ConfigError> {
    let form = Form::of(&read(path)?);
    let key = match &form {
        Form::Pem(pem) if pem.contains("ENCRYPTED") => None,
        Form::Pem(pem) => match PrivateKeyDer::from_pem_slice(pem.as_bytes()) {
            Ok(key) => Some(key),
            Err(pem::Error::NoItemsFound) => None,
            Err(_) => return Err(ConfigError::new(path.display(), DAMAGED)),
        },
        Form::Binary(der) => private_key(der),
    };
    key.ok_or_else(|| ConfigError::new(path.display(), form.complaint("a private key")))
}

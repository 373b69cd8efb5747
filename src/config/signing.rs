//! The keys that the proxy signs with: each in a file, or in a PKCS#11 token.

use std::{fmt, path::PathBuf, str::FromStr, sync::Arc};

use percent_encoding::percent_decode_str;
use rustls_pki_types::PrivateKeyDer;
use serde::{Deserialize, Deserializer};

use super::{
    Certificates, ConfigError, KeyPair, Secret, files::resolve, pem::read_key, values::from_text,
};

const SCHEME: &str = "pkcs11:";

/// A private key, or the way to one.
#[derive(Clone, Debug)]
pub enum PrivateKey {
    File {
        path: PathBuf,
        der: Arc<PrivateKeyDer<'static>>,
    },
    Token(Box<TokenUri>),
}

/// A key in a token, as RFC 7512 names it. What is not given may be anything.
#[derive(Clone, Debug, Default)]
pub struct TokenUri {
    pub text: String,
    pub module: PathBuf,
    pub token: Option<Vec<u8>>,
    pub serial: Option<Vec<u8>>,
    pub manufacturer: Option<Vec<u8>>,
    pub model: Option<Vec<u8>>,
    pub object: Option<Vec<u8>>,
    pub id: Option<Vec<u8>>,
}

/// `signing`: a certificate, and the key that belongs to it.
#[derive(Debug, Deserialize)]
#[serde(try_from = "SigningKeys")]
pub struct Signing {
    pub chain: Certificates,
    pub key: PrivateKey,
    pub pin: Option<Secret>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SigningKeys {
    certificate: Certificates,
    key: PrivateKey,
    pin: Option<Secret>,
}

impl TryFrom<SigningKeys> for Signing {
    type Error = ConfigError;

    fn try_from(
        SigningKeys {
            certificate,
            key,
            pin,
        }: SigningKeys,
    ) -> Result<Self, ConfigError> {
        if let PrivateKey::File { path, .. } = &key {
            KeyPair::read(&certificate.path, path)?;
            if pin.is_some() {
                return Err(ConfigError::new("pin", "it is for a key in a token"));
            }
        }
        Ok(Self {
            chain: certificate,
            key,
            pin,
        })
    }
}

impl<'de> Deserialize<'de> for PrivateKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer, |text| -> Result<_, String> {
            if text.starts_with(SCHEME) {
                return Ok(Self::Token(Box::new(text.parse()?)));
            }
            let path = resolve(text);
            let der = Arc::new(read_key(&path).map_err(|error| error.to_string())?);
            Ok(Self::File { path, der })
        })
    }
}

impl fmt::Display for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { path, .. } => path.display().fmt(f),
            Self::Token(uri) => uri.text.fmt(f),
        }
    }
}

impl FromStr for TokenUri {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rest = text.strip_prefix(SCHEME).unwrap_or(text);
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut uri = Self {
            text: text.into(),
            ..Self::default()
        };
        for pair in path
            .split(';')
            .chain(query.split('&'))
            .filter(|pair| !pair.is_empty())
        {
            let (name, value) = pair
                .split_once('=')
                .ok_or("expected NAME=VALUE in each part of a PKCS#11 URI")?;
            let value = percent_decode_str(value);
            match name {
                "token" => uri.token = Some(value.collect()),
                "serial" => uri.serial = Some(value.collect()),
                "manufacturer" => uri.manufacturer = Some(value.collect()),
                "model" => uri.model = Some(value.collect()),
                "object" => uri.object = Some(value.collect()),
                "id" => uri.id = Some(value.collect()),
                "module-path" => uri.module = resolve(&value.decode_utf8_lossy()),
                "type" => {}
                "pin-value" | "pin-source" => return Err("the URI is shown in the status, so give the PIN as pin = { file = … } or { env = … }".into()),
                _ => return Err(format!("expected token, serial, manufacturer, model, object, id, type or module-path, and not {name}")),
            }
        }
        if uri.module.as_os_str().is_empty() {
            return Err("expected ?module-path= and the path of the token's library".into());
        }
        Ok(uri)
    }
}

//! The forms in which people hold certificates and keys: those that are read, and names for the others.

use base64::{Engine, prelude::BASE64_STANDARD};
use memchr::memmem;
use rustls_pki_types::PrivateKeyDer;
use x509_cert::{Certificate, der::Decode, spki::SubjectPublicKeyInfoRef};

use crate::text;

const CERTIFICATE: &str = "a certificate";
const PRIVATE_KEY: &str = "a private key";
const PUBLIC_KEY: &str = "a bare public key; use the certificate that holds it";
const ENCRYPTED_KEY: &str =
    "an encrypted key; remove its passphrase with `openssl pkey -in FILE -out NEW`";
const PKCS_7: &str = "PKCS#7; convert it with `openssl pkcs7 -print_certs -in FILE -out NEW`, \
                      and `-inform DER` if it is binary";
const PKCS_12: &str = "PKCS#12; convert it with `openssl pkcs12 -nodes -in FILE -out NEW`";

/// What a PEM file holds, by a part of its `BEGIN` line. The first that matches counts.
const BY_LABEL: [(&str, &str); 9] = [
    ("ENCRYPTED", ENCRYPTED_KEY),
    (
        "OPENSSH",
        "an OpenSSH key; convert it with `ssh-keygen -p -m PKCS8 -f FILE`",
    ),
    ("PGP", "a PGP key"),
    (
        "REQUEST-",
        "a request for a certificate; use the one that was issued for it",
    ),
    (
        "TRUSTED",
        "OpenSSL's trusted form; convert it with `openssl x509 -in FILE -out NEW`",
    ),
    ("PKCS7", PKCS_7),
    ("PUBLIC KEY", PUBLIC_KEY),
    ("PRIVATE KEY", PRIVATE_KEY),
    ("CERTIFICATE", CERTIFICATE),
];

/// What a binary file holds, by bytes near its start.
const BY_MARK: [(&[u8], &str); 4] = [
    // Version 3, and the sequence that follows it.
    (b"\x02\x01\x03\x30", PKCS_12),
    // The object identifiers of signed data and of PBES2.
    (b"\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02", PKCS_7),
    (b"\x2a\x86\x48\x86\xf7\x0d\x01\x05\x0d", ENCRYPTED_KEY),
    (
        b"\xfe\xed\xfe\xed",
        "a Java key store; convert it with `keytool -importkeystore`, then `openssl pkcs12`",
    ),
];

/// The contents of a certificate or key file.
pub enum Form {
    /// Without indentation, blank lines and carriage returns.
    Pem(String),
    /// DER, unless the file is of a kind that cannot be read.
    Binary(Vec<u8>),
}

impl Form {
    /// Bare base64 is decoded first. Metadata has certificates so, and Kubernetes shows whole files so.
    pub fn of(bytes: &[u8]) -> Self {
        let decoded = bare_base64(bytes);
        let bytes = decoded.as_deref().unwrap_or(bytes);
        let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes));
        if text.contains("-----BEGIN") {
            Self::Pem(tidy(&text))
        } else {
            Self::Binary(bytes.into())
        }
    }

    /// The complaint that the file does not hold what was `expected`. It names what is there instead.
    pub fn complaint(&self, expected: &str) -> String {
        let found = match self {
            Self::Pem(pem) => name_of_pem(pem),
            Self::Binary(bytes) => name_of_binary(bytes),
        };
        match found {
            Some(found) => format!("expected {expected}, but it holds {found}"),
            None => format!("expected {expected}, in PEM, DER or bare base64"),
        }
    }
}

fn bare_base64(bytes: &[u8]) -> Option<Vec<u8>> {
    let joined: String = text::decode(bytes).ok()?.split_whitespace().collect();
    BASE64_STANDARD.decode(joined).ok()
}

fn tidy(text: &str) -> String {
    let text = match text.trim() {
        // A variable or a JSON string has turned the line breaks into spaces, or into `\n`.
        line if line.starts_with("-----BEGIN") && !line.contains(['\n', '\r']) => line
            .replace("\\r", "")
            .replace("\\n", "\n")
            .replace("----- ", "-----\n")
            .replace(" -----", "\n-----"),
        lines => lines.into(),
    };
    text.split(['\n', '\r'])
        .map(|line| line.trim().trim_start_matches('\u{feff}'))
        .filter(|line| !line.is_empty())
        .flat_map(|line| [line, "\n"])
        .collect()
}

fn name_of_pem(pem: &str) -> Option<&'static str> {
    // An older encrypted key says so only in its `Proc-Type`.
    let labels: String = pem
        .lines()
        .filter(|line| line.starts_with("-----BEGIN") || line.starts_with("Proc-Type:"))
        .collect();
    let (_, name) = BY_LABEL
        .into_iter()
        .find(|(label, _)| labels.contains(label))?;
    Some(name)
}

fn name_of_binary(bytes: &[u8]) -> Option<&'static str> {
    if let Ok(text) = text::decode(bytes) {
        return match text.trim().chars().next() {
            None => Some("nothing"),
            Some('<') => Some("XML or HTML; from metadata, copy the text of X509Certificate alone"),
            Some('{') => Some("JSON; a JWK has to be converted to PEM"),
            Some(_) => None,
        };
    }
    if let Some(name) = name_by_mark(bytes) {
        Some(name)
    } else if Certificate::from_der(bytes).is_ok() {
        Some(CERTIFICATE)
    } else if SubjectPublicKeyInfoRef::from_der(bytes).is_ok() {
        Some(PUBLIC_KEY)
    } else {
        private_key(bytes).map(|_| PRIVATE_KEY)
    }
}

fn name_by_mark(bytes: &[u8]) -> Option<&'static str> {
    let start = bytes.get(..24).unwrap_or(bytes);
    let (_, name) = BY_MARK
        .into_iter()
        .find(|(mark, _)| memmem::find(start, mark).is_some())?;
    Some(name)
}

/// The private key in `der`. rustls alone would take PKCS#12 for one, since both start alike.
pub fn private_key(der: &[u8]) -> Option<PrivateKeyDer<'static>> {
    if name_by_mark(der).is_some() {
        return None;
    }
    PrivateKeyDer::try_from(der.to_vec()).ok()
}

//! The namespaces that mean something to the proxy.

pub const METADATA: &str = "urn:oasis:names:tc:SAML:2.0:metadata";
pub const ENTITY_ATTRIBUTES: &str = "urn:oasis:names:tc:SAML:metadata:attribute";
pub const ASSERTION: &str = "urn:oasis:names:tc:SAML:2.0:assertion";
pub const REGISTRATION: &str = "urn:oasis:names:tc:SAML:metadata:rpi";
pub const SIGNATURE: &str = "http://www.w3.org/2000/09/xmldsig#";
pub const XML: &str = "http://www.w3.org/XML/1998/namespace";
pub const XMLNS: &str = "http://www.w3.org/2000/xmlns/";

/// A namespace, in a form that is cheap to compare.
#[derive(Clone, Copy, PartialEq)]
pub enum Vocabulary {
    Metadata,
    Assertion,
    Discovery,
    EntityAttributes,
    Registration,
    Shibboleth,
    Signature,
    Ui,
    /// Its name is one that some verifiers refuse to canonicalise, or canonicalise in their own way.
    Unsignable,
    Other,
}

impl Vocabulary {
    pub fn of(namespace: &str) -> Self {
        match namespace {
            METADATA => Self::Metadata,
            ENTITY_ATTRIBUTES => Self::EntityAttributes,
            SIGNATURE => Self::Signature,
            ASSERTION => Self::Assertion,
            REGISTRATION => Self::Registration,
            "urn:oasis:names:tc:SAML:metadata:ui" => Self::Ui,
            "urn:oasis:names:tc:SAML:profiles:SSO:idp-discovery-protocol" => Self::Discovery,
            "urn:mace:shibboleth:metadata:1.0" => Self::Shibboleth,
            _ if namespace.is_empty() || is_plain_uri(namespace) => Self::Other,
            _ => Self::Unsignable,
        }
    }
}

/// Whether `text` is an absolute URI (RFC 3986) that all verifiers treat alike. libxml2 and Santuario
/// refuse any other, and libxml2 does not escape an ampersand as Canonical XML demands.
fn is_plain_uri(text: &str) -> bool {
    let Some((scheme, rest)) = text.split_once(':') else {
        return false;
    };
    let mut escapes = rest.as_bytes().split(|byte| *byte == b'%').skip(1);
    scheme.starts_with(|c: char| c.is_ascii_alphabetic())
        && is_made_of(scheme, b"+-.")
        && is_made_of(rest, b"-._~:/?#@!$'()*+,;=%")
        && rest.matches('#').count() <= 1
        && rest.strip_prefix("//").is_none_or(starts_with_authority)
        && escapes.all(|escape| {
            matches!(escape, [high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit())
        })
}

fn starts_with_authority(text: &str) -> bool {
    let authority = text.split(['/', '?', '#']).next().unwrap_or_default();
    let server = authority
        .split_once('@')
        .map_or(authority, |(_, rest)| rest);
    let (host, port) = server.split_once(':').unwrap_or((server, "0"));
    !host.contains('@') && !port.starts_with('+') && port.parse::<u16>().is_ok()
}

/// Whether `text` holds nothing but letters, digits and this `punctuation`.
fn is_made_of(text: &str, punctuation: &[u8]) -> bool {
    text.bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || punctuation.contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_namespace_name_that_can_be_signed_is_an_absolute_uri_without_an_ampersand() {
        for name in ["urn:x", "http://u:p@a.example:80/b%20c?d#", "tag:a,2001:b"] {
            assert!(is_plain_uri(name), "{name}");
        }
        let relative = ["x", "/a:b", "#a", "1a:b"];
        let malformed = ["urn:a b", "urn:é", "urn:%zz", "a:#b#", "a:b&c"];
        let servers = ["a://b:port/", "a://b:/", "a://b@c@d", "a://b:1:2"];
        for name in [&relative[..], &malformed, &servers].concat() {
            assert!(!is_plain_uri(name), "{name}");
        }
    }
}

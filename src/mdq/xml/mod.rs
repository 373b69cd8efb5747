//! SAML metadata as XML: reading its outline, writing entities out again, and signatures.
//!
//! [`Outline::read`] makes one pass over a document, and keeps only positions in its text. A
//! [`Verifier`] checks the signature of its root element. A [`Composer`] copies [`Member`]s of
//! outlines into a new document, which its [`Signer`] signs.

mod compose;
mod description;
mod entity;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod outline;
mod profile;
mod readable;
mod reader;
mod reason;
mod scan;
mod sign;
mod syntax;
mod time;
mod verify;
mod write;

pub use self::{
    compose::Composer,
    description::{CATEGORY, Description, Localized, Logo},
    entity::{Entity, sha1},
    outline::{Expiries, Member, Outline},
    readable::Standalone,
    reason::{LeftOut, Reason},
    sign::{Seal, Signer},
    verify::Verifier,
};

pub const METADATA: &str = "urn:oasis:names:tc:SAML:2.0:metadata";
const ASSERTION: &str = "urn:oasis:names:tc:SAML:2.0:assertion";
const DISCOVERY: &str = "urn:oasis:names:tc:SAML:profiles:SSO:idp-discovery-protocol";
const ENTITY_ATTRIBUTES: &str = "urn:oasis:names:tc:SAML:metadata:attribute";
const REGISTRATION: &str = "urn:oasis:names:tc:SAML:metadata:rpi";
const SHIBBOLETH: &str = "urn:mace:shibboleth:metadata:1.0";
const SIGNATURE: &str = "http://www.w3.org/2000/09/xmldsig#";
const UI: &str = "urn:oasis:names:tc:SAML:metadata:ui";

//! SAML metadata as XML: reading its outline, writing entities out again, and signatures.

mod compose;
mod entity;
mod outline;
mod reader;
mod scan;
mod sign;
mod syntax;
mod time;
mod verify;

pub use self::{
    compose::Composer,
    entity::{Entity, sha1},
    outline::Outline,
    sign::Signer,
    verify::Verifier,
};

const METADATA: &str = "urn:oasis:names:tc:SAML:2.0:metadata";
const SIGNATURE: &str = "http://www.w3.org/2000/09/xmldsig#";

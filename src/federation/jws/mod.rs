//! Compact JSON Web Signatures (RFC 7515). A [`Token`] is verified against [`Keys`], and a
//! [`Signer`] makes one.
//!
//! `none` and HMAC are never accepted.

mod keys;
mod signer;
mod token;

pub use self::{
    keys::Keys,
    signer::Signer,
    token::{Token, check_issued, check_unexpired, numeric_date},
};

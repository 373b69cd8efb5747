//! Compact JSON Web Signatures (RFC 7515). A [`Token`] is verified against [`Keys`].
//!
//! `none` and HMAC are never accepted.

mod keys;
mod token;

pub use self::{
    keys::Keys,
    token::{Token, check_unexpired},
};

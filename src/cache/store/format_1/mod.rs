//! All that it takes to read what store format 1 wrote. Nothing here may change.
//!
//! Its keys covered every setting of an upstream, so they cannot be worked out from today's. A source
//! whose kind of request existed then gives a [`FormerKey`], and the stores look under that too. A
//! record that they find there is converted as it is read, and written back in the present format.

mod keys;
mod records;

pub use self::keys::FormerKey;
pub(super) use self::records::read;

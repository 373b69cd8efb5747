//! Whose version of an entity counts.
//!
//! The `rule` says so for one upstream's standing. A `lookup` applies it to one identifier, upstream by
//! upstream, and a [`Merge`] to all entities at once. Every output starts from one of these two.

mod collection;
mod lookup;
mod merge;
mod rule;
mod upstream_collection;

pub use self::{
    collection::Collection,
    lookup::Resolved,
    merge::{Choice, Merge, Pick},
    upstream_collection::Offered,
};

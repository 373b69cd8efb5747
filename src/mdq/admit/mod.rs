//! Admission: one pass that reads a document, verifies it, and settles which of its entities count.
//!
//! An upstream's [`Rules`] turn a body into an [`Outline`]: the document's text, and an [`Entity`]
//! that says where each one lies and what it inherits. A [`Member`] is an entity with its outline. It
//! has a digest of its own, and can be written out as a document by itself.

mod description;
mod edit;
mod entity;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod guard;
mod member;
mod outline;
mod reason;
mod rules;
mod scan;
mod schema;
mod scope;
mod selection;
mod write;

pub use self::{
    description::{CATEGORY, Description, Localized, Logo, UiInfo},
    entity::{Entity, Published, sha1},
    guard::{Guards, step_back},
    member::Member,
    outline::{Expiries, Outline},
    reason::Reason,
    rules::{Metadata, MountRules, Rules, guarded},
    scope::Scope,
    selection::{Matches, Selection},
    write::Style,
};

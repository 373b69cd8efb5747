//! XML: the one reader, the canonical form, and the check of a signature.
//!
//! Everything that the proxy knows of a document comes from a [`Reader`]. The canonical form is made
//! from the same reader's nodes, in the same pass, so what is verified is what is read.

mod algorithm;
mod canonical;
mod encoding;
mod profile;
mod reader;
mod syntax;
pub mod time;
mod tree;
mod verify;
mod vocabulary;

pub use self::{
    canonical::{EXCLUSIVE, canonicalise_child},
    encoding::{decode, is_read_alike},
    reader::{Declaration, Element, Flaw, Node, Reader, StartTag},
    syntax::{escape, has_byte, split_name, trim},
    tree::{Content, Tree},
    verify::{Pinned, Verification, Verifier},
    vocabulary::{ASSERTION, ENTITY_ATTRIBUTES, METADATA, REGISTRATION, SIGNATURE, Vocabulary},
};

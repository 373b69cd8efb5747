//! One entity within a document: where it lies, and what it inherits.

use std::{ops::Range, sync::Arc};

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

use crate::{
    cache::{Bounds, Subject},
    digest::leading,
};

/// An `EntityDescriptor`. Positions are in the text of its document.
pub struct Entity {
    pub id: Box<str>,
    pub hash: Subject,
    /// With what it inherits.
    pub bounds: Bounds,
    pub(super) span: Range<usize>,
    /// The end of the element's name in its start tag.
    pub(super) name_end: usize,
    /// The position of the `>` or `/>` that ends its start tag.
    pub(super) tag_end: usize,
    /// What goes when it is written out: signatures, `ID` attributes and its own bounds.
    pub(super) cuts: Vec<Range<usize>>,
    /// The declarations of the groups around it.
    pub(super) inherited: Arc<[Declaration]>,
    /// The prefixes that its own start tag declares.
    pub(super) own_prefixes: Vec<Box<str>>,
}

/// A namespace declaration.
#[derive(Clone)]
pub struct Declaration {
    pub prefix: Box<str>,
    pub span: Range<usize>,
}

/// The hash by which the SAML profile of MDQ names an entity, and by which the cache files it.
pub fn sha1(entity_id: &[u8]) -> Subject {
    let hash = digest(&SHA1_FOR_LEGACY_USE_ONLY, entity_id);
    Subject(leading(hash.as_ref()))
}

impl Entity {
    /// The bytes of memory that it takes, with its place in the outline's indexes.
    pub(super) fn weight(&self) -> usize {
        size_of::<Self>()
            + 16
            + self.id.len()
            + 16 * self.cuts.capacity()
            + 24 * self.own_prefixes.capacity()
    }
}

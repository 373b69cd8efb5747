//! Where the entities of a document lie, and what each inherits. No tree is kept.

use std::{borrow::Cow, ops::Range, sync::Arc};

use bytes::Bytes;

use super::{scan::scan, syntax};
use crate::{
    cache::{Bounds, Subject, Weigh},
    clock::Timestamp,
    mdq::wanted::sha1,
    upstream::Failure,
};

pub struct Outline {
    /// The document in UTF-8. Unless it was `transcoded`, it shares the body's memory.
    pub(super) text: Bytes,
    transcoded: bool,
    pub charset: &'static str,
    /// Those of the root element.
    pub bounds: Bounds,
    /// Whether [`Self::retain`] took entities out, so that the document's bytes must not be served.
    pub is_filtered: bool,
    entities: Vec<Entity>,
    /// Indices into `entities`, ordered by hash.
    index: Vec<usize>,
    /// The entities' distinct expiries, in order.
    expiries: Vec<Timestamp>,
}

/// Positions are in [`Outline::text`].
pub struct Entity {
    pub id: Box<str>,
    pub hash: Subject,
    /// With what it inherits.
    pub bounds: Bounds,
    pub(super) span: Range<usize>,
    pub(super) name_end: usize,
    /// Of the `>` or `/>` that ends its start tag.
    pub(super) tag_end: usize,
    /// What goes when it is written out: signatures, `ID` attributes and its own bounds.
    pub(super) cuts: Vec<Range<usize>>,
    pub(super) inherited: Arc<[Declaration]>,
    pub(super) own_prefixes: Vec<Box<str>>,
}

/// A namespace declaration.
#[derive(Clone)]
pub struct Declaration {
    pub prefix: Box<str>,
    pub span: Range<usize>,
}

impl Outline {
    /// Fails unless `body` is well-formed SAML metadata.
    pub fn read(body: &Bytes, nesting: usize) -> Result<Self, Failure> {
        let invalid =
            |problem: String| Failure::invalid(format!("it is not SAML metadata: {problem}"));
        let (text, charset) = syntax::decode(body).map_err(invalid)?;
        let (bounds, entities) = scan(&text, nesting).map_err(invalid)?;
        let (text, transcoded) = match text {
            Cow::Borrowed(text) => (body.slice_ref(text.as_bytes()), false),
            Cow::Owned(text) => (text.into(), true),
        };
        let mut outline = Self {
            text,
            transcoded,
            charset,
            bounds,
            is_filtered: false,
            entities,
            index: Vec::new(),
            expiries: Vec::new(),
        };
        outline.reindex();
        Ok(outline)
    }

    pub(super) fn text(&self) -> &str {
        std::str::from_utf8(&self.text).unwrap_or_default()
    }

    pub fn entities(&self) -> &[Entity] {
        &self.entities
    }

    pub fn retain(&mut self, keep: impl Fn(&Entity) -> bool) {
        let before = self.entities.len();
        self.entities.retain(keep);
        if self.entities.len() < before {
            self.is_filtered = true;
            self.reindex();
        }
    }

    fn reindex(&mut self) {
        self.entities.shrink_to_fit();
        self.index = (0..self.entities.len()).collect();
        self.index
            .sort_by_key(|index| self.entities.get(*index).map(|entity| entity.hash.0));
        self.expiries = self
            .entities
            .iter()
            .map(|entity| entity.bounds.expiry)
            .collect();
        self.expiries.sort_unstable();
        self.expiries.dedup();
    }

    /// The position of the first unexpired entity with this hash.
    pub fn find(&self, hash: &Subject, now: Timestamp) -> Option<usize> {
        let entity = |index: &usize| self.entities.get(*index);
        let first = self
            .index
            .partition_point(|index| entity(index).is_some_and(|entity| entity.hash.0 < hash.0));
        let namesakes = self
            .index
            .iter()
            .skip(first)
            .take_while(|index| entity(index).is_some_and(|entity| entity.hash == *hash));
        namesakes
            .copied()
            .find(|index| entity(index).is_some_and(|entity| now < entity.bounds.expiry))
    }

    /// When the next entity expires, and so when a merge changes. None if all have.
    pub fn next_expiry(&self, now: Timestamp) -> Option<Timestamp> {
        self.expiries
            .get(self.expiries.partition_point(|expiry| *expiry <= now))
            .copied()
    }
}

impl Entity {
    pub(super) fn new(
        id: &str,
        bounds: Bounds,
        start: usize,
        name_end: usize,
        tag_end: usize,
    ) -> Self {
        Self {
            id: id.into(),
            hash: sha1(id.as_bytes()),
            bounds,
            span: start..start,
            name_end,
            tag_end,
            cuts: Vec::new(),
            inherited: Arc::default(),
            own_prefixes: Vec::new(),
        }
    }
}

impl Weigh for Outline {
    fn weight(&self) -> usize {
        let entity = |entity: &Entity| {
            size_of::<Entity>()
                + 16
                + entity.id.len()
                + 16 * entity.cuts.capacity()
                + 24 * entity.own_prefixes.capacity()
        };
        self.entities.iter().map(entity).sum::<usize>()
            + if self.transcoded { self.text.len() } else { 0 }
    }
}

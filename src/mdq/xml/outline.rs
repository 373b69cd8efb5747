//! Where the entities of a document lie, and what each inherits. No tree is kept.

use std::{borrow::Cow, ops::Range};

use bytes::Bytes;

use super::{Entity, scan::scan, syntax};
use crate::{
    cache::{Bounds, Subject, Weigh},
    clock::Timestamp,
    upstream::Failure,
};

/// A well-formed document of SAML metadata, with an index of its entities.
pub struct Outline {
    /// The document in UTF-8. Unless it was `transcoded`, it shares the body's memory.
    text: Bytes,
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

impl Outline {
    /// Fails unless `body` is well-formed SAML metadata.
    pub fn read(body: &Bytes, nesting: usize) -> Result<Self, Failure> {
        let (text, charset) = syntax::decode(body).map_err(not_metadata)?;
        let (bounds, entities) = scan(&text, nesting).map_err(not_metadata)?;
        let transcoded = matches!(text, Cow::Owned(_));
        let text = match text {
            Cow::Borrowed(text) => body.slice_ref(text.as_bytes()),
            Cow::Owned(text) => text.into(),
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

    pub(super) fn bytes(&self, range: Range<usize>) -> &[u8] {
        self.text.get(range).unwrap_or_default()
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
        let first = self.index.partition_point(|position| {
            let entity = self.entities.get(*position);
            entity.is_some_and(|entity| entity.hash.0 < hash.0)
        });
        for position in self.index.get(first..)? {
            let entity = self.entities.get(*position)?;
            if entity.hash != *hash {
                break;
            }
            if now < entity.bounds.expiry {
                return Some(*position);
            }
        }
        None
    }

    /// When the next entity expires, and so when a merge changes. None if all have.
    pub fn next_expiry(&self, now: Timestamp) -> Option<Timestamp> {
        let expired = self.expiries.partition_point(|expiry| *expiry <= now);
        self.expiries.get(expired).copied()
    }
}

impl Weigh for Outline {
    fn weight(&self) -> usize {
        let entities: usize = self.entities.iter().map(Entity::weight).sum();
        let own_text = if self.transcoded { self.text.len() } else { 0 };
        entities + own_text
    }
}

fn not_metadata(problem: String) -> Failure {
    Failure::invalid(format!("it is not SAML metadata: {problem}"))
}

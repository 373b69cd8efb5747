//! An entity with the document that it stands in.

use bytes::Bytes;

use super::{Description, Entity, Outline, Style, description::Labels, write::Writer};
use crate::digest::Digest;

/// One entity of an outline.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub outline: &'a Outline,
    pub entity: &'a Entity,
}

impl<'a> Member<'a> {
    /// Appends it to `out`, with all that it inherits. Returns where in `out` its content starts.
    pub fn write(self, out: &mut Vec<u8>, style: Style<'_>) -> usize {
        let writer = Writer {
            text: self.outline.text(),
            entity: self.entity,
            style,
        };
        writer.write(out)
    }

    /// The entity as a document of its own, without signatures, `ID` or bounds. It stays the same
    /// when its feed is signed anew, or changes elsewhere.
    pub fn standalone(self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.entity.size() + 1024);
        self.write(&mut out, Style::default());
        out
    }

    /// That of [`Self::standalone`].
    pub fn digest(self) -> Digest {
        self.measure().0
    }

    /// The length of what it is written as in this `style`.
    pub fn length(self, style: Style<'_>) -> usize {
        let inherited = &self.entity.inherited;
        let is_plain = style.new_ids.is_none() && style.extension.is_empty();
        if is_plain && !(style.is_for_signing && inherited.has_unsignable()) {
            return self.measure().1 + style.attributes.len();
        }
        let mut out = Vec::new();
        self.write(&mut out, style);
        out.len()
    }

    /// Its text, in the memory of its document.
    pub fn text(self) -> Bytes {
        let range = self.entity.tag.start..self.entity.end;
        self.outline.text().slice(range)
    }

    /// None if it is malformed.
    pub(super) fn labels(self) -> Option<&'a Labels> {
        if self.entity.malformed.is_some() {
            return None;
        }
        let read = || Some(Box::new(Description::of(self)?.labels));
        self.entity.labels.get_or_init(read).as_deref()
    }

    fn measure(self) -> (Digest, usize) {
        *self.entity.measure.get_or_init(|| {
            let text = self.standalone();
            (Digest::of(&text), text.len())
        })
    }
}

//! Lifting an entity out of its document, with all that it inherited there.
//!
//! Its text is copied as it stands. It takes along each namespace declaration that it may use, and
//! its groups' `RegistrationInfo` and `EntityAttributes`, which apply to each of their members.

use std::{collections::HashMap, ops::Range};

use super::{Entity, entity::Fragment};
use crate::{
    digest::{Digest, Fingerprint},
    mdq::xml::{Declaration, ENTITY_ATTRIBUTES, StartTag},
};

/// Writes one entity of the document that has this `text`.
pub struct Writer<'a> {
    pub text: &'a [u8],
    pub entity: &'a Entity,
    pub style: Style<'a>,
}

/// The ways in which one entity can be written differently.
#[derive(Clone, Copy, Default)]
pub struct Style<'a> {
    /// What is added to its start tag.
    pub attributes: &'a str,
    /// An element that is added to its `Extensions`.
    pub extension: &'a str,
    /// Whether to drop inherited declarations that could not be signed. An entity that is signable
    /// uses none of them.
    pub is_for_signing: bool,
    /// If its IDs are to be replaced: what the new ones are made from.
    pub new_ids: Option<Digest>,
}

/// A part of the entity's text, and what is written in its place.
struct Edit {
    range: Range<usize>,
    replacement: Vec<u8>,
}

impl Writer<'_> {
    /// Appends the entity to `out`. Returns the position in `out` at which its content starts.
    pub fn write(&self, out: &mut Vec<u8>) -> usize {
        let tag = self.entity.tag;
        let mut edits: Vec<_> = self.entity.cuts.iter().map(Edit::cut).collect();
        let new_extensions = self.inherit(&mut edits);
        if let Some(salt) = self.style.new_ids {
            self.replace_ids(salt, &mut edits);
        }
        edits.sort_by_key(|edit| edit.range.start);

        self.copy(out, tag.start..tag.end, &edits);
        for position in &self.entity.declarations {
            if let Some(declaration) = self.entity.inherited.declarations.get(*position) {
                self.declare(out, declaration);
            }
        }
        out.extend_from_slice(self.style.attributes.as_bytes());
        out.push(b'>');
        let content = out.len();
        out.extend(new_extensions);
        if self.is_empty(tag) {
            out.extend(self.end_tag(tag));
        } else {
            self.copy(out, tag.end + ">".len()..self.entity.end, &edits);
        }
        content
    }

    /// A reference goes with its ID, or it would lead into the member that has kept the old one.
    fn replace_ids(&self, salt: Digest, edits: &mut Vec<Edit>) {
        let uses = self.entity.id_uses.iter().zip(0..);
        let own = uses.clone().filter(|(each, _)| !each.is_reference);
        let numbers: HashMap<_, _> = own.map(|(each, number)| (&each.id, number)).collect();
        for (each, number) in uses {
            let (mark, number) = match numbers.get(&each.id) {
                Some(target) if each.is_reference => ("#", *target),
                None => continue,
                Some(_) => ("", number),
            };
            let id = Fingerprint::new("id")
                .with(salt)
                .with(self.entity.hash.0)
                .with_number(number);
            let id = hex::encode(id.finish().short::<16>());
            edits.push(Edit {
                range: each.span.clone(),
                replacement: format!(" {}=\"{mark}_{id}\"", each.attribute).into(),
            });
        }
    }

    /// Adds the `edits` that bring its groups' extensions into its own. If it has none, returns
    /// the new `Extensions` element instead. The schemas allow one of each element per entity.
    fn inherit(&self, edits: &mut Vec<Edit>) -> Vec<u8> {
        let inherited = &self.entity.inherited;
        let own = self.entity.extensions.as_ref();
        let mut extensions = Vec::from(self.style.extension);
        if let Some(registration) = &inherited.registration
            && !own.is_some_and(|own| own.has_registration)
        {
            self.write_fragment(&mut extensions, registration);
        }
        if !inherited.attributes.is_empty() {
            let mut attributes = Vec::new();
            for attribute in &inherited.attributes {
                self.write_fragment(&mut attributes, attribute);
            }
            match own.and_then(|own| own.entity_attributes) {
                Some(tag) => edits.push(self.prepend(tag, &attributes)),
                None => {
                    let start = format!("<EntityAttributes xmlns=\"{ENTITY_ATTRIBUTES}\">");
                    extensions.extend(start.as_bytes());
                    extensions.extend(attributes);
                    extensions.extend(b"</EntityAttributes>");
                }
            }
        }
        if extensions.is_empty() {
            return extensions;
        }
        if let Some(own) = own {
            edits.push(self.prepend(own.tag, &extensions));
            return Vec::new();
        }
        let name = self.name(self.entity.tag);
        let prefix = name.strip_suffix(b"EntityDescriptor").unwrap_or_default();
        let name = [prefix, b"Extensions"].concat();
        [b"<", &name[..], b">", &extensions, b"</", &name, b">"].concat()
    }

    /// The fragment means the same wherever it is put, since it declares all that it may use.
    fn write_fragment(&self, out: &mut Vec<u8>, fragment: &Fragment) {
        out.extend_from_slice(self.bytes(fragment.tag.start..fragment.tag.name_end));
        for declaration in &fragment.declarations {
            self.declare(out, declaration);
        }
        if !fragment.has_default_namespace {
            out.extend_from_slice(b" xmlns=\"\"");
        }
        let cuts: Vec<_> = fragment.cuts.iter().map(Edit::cut).collect();
        self.copy(out, fragment.tag.name_end..fragment.end, &cuts);
    }

    fn declare(&self, out: &mut Vec<u8>, declaration: &Declaration) {
        if self.style.is_for_signing && declaration.is_unsignable {
            return;
        }
        out.extend_from_slice(b" xmlns");
        if !declaration.prefix.is_empty() {
            out.push(b':');
            out.extend_from_slice(declaration.prefix.as_bytes());
        }
        out.push(b'=');
        out.extend_from_slice(self.bytes(declaration.quoted.clone()));
    }

    /// The edit that puts `content` first in the element with this `tag`.
    fn prepend(&self, tag: StartTag, content: &[u8]) -> Edit {
        if self.is_empty(tag) {
            Edit {
                range: tag.end..tag.end + "/>".len(),
                replacement: [b">", content, &self.end_tag(tag)].concat(),
            }
        } else {
            Edit {
                range: tag.end..tag.end + ">".len(),
                replacement: [b">", content].concat(),
            }
        }
    }

    /// Copies a `range` of the text, with those of the sorted `edits` that lie in it.
    fn copy(&self, out: &mut Vec<u8>, range: Range<usize>, edits: &[Edit]) {
        let mut position = range.start;
        for edit in edits {
            if range.contains(&edit.range.start) {
                out.extend_from_slice(self.bytes(position..edit.range.start));
                out.extend_from_slice(&edit.replacement);
                position = edit.range.end;
            }
        }
        out.extend_from_slice(self.bytes(position..range.end));
    }

    fn is_empty(&self, tag: StartTag) -> bool {
        self.text.get(tag.end) == Some(&b'/')
    }

    fn end_tag(&self, tag: StartTag) -> Vec<u8> {
        [b"</", self.name(tag), b">"].concat()
    }

    fn name(&self, tag: StartTag) -> &[u8] {
        self.bytes(tag.start + "<".len()..tag.name_end)
    }

    fn bytes(&self, range: Range<usize>) -> &[u8] {
        self.text.get(range).unwrap_or_default()
    }
}

impl Edit {
    fn cut(range: &Range<usize>) -> Self {
        Self {
            range: range.clone(),
            replacement: Vec::new(),
        }
    }
}

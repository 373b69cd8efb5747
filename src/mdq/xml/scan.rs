//! One pass over a document that finds its entities, and what each inherits.

use std::sync::Arc;

use super::{
    entity::{Declaration, Entity, sha1},
    reader::{Flaw, Node, Reader, Tag, Vocabulary},
    time,
};
use crate::cache::Bounds;

/// What an `EntitiesDescriptor` hands down to its members.
#[derive(Clone)]
struct Group {
    bounds: Bounds,
    declarations: Arc<[Declaration]>,
}

/// What an open element is to us.
enum Frame {
    /// An `EntitiesDescriptor` with nothing but others of its kind above it.
    Group(Group),
    Entity,
    /// Another element of the metadata vocabulary, within an entity.
    Part,
    /// A signature over an entity or a part, which starts at this position.
    Signature(usize),
    Other,
}

struct Scanner<'a> {
    reader: Reader<'a>,
    open: Vec<Frame>,
    /// The bounds of the root element.
    root: Bounds,
    entities: Vec<Entity>,
    in_entity: bool,
    in_signature: bool,
}

/// The bounds of the root element, and the entities in document order.
pub fn scan(text: &str, nesting: usize) -> Result<(Bounds, Vec<Entity>), String> {
    let mut scanner = Scanner {
        reader: Reader::new(text, nesting)?,
        open: Vec::with_capacity(16),
        root: Bounds::NONE,
        entities: Vec::new(),
        in_entity: false,
        in_signature: false,
    };
    match scanner.run() {
        Ok(()) => Ok((scanner.root, scanner.entities)),
        Err(flaw) => Err(format!("{flaw} (line {})", scanner.reader.line())),
    }
}

impl Scanner<'_> {
    fn run(&mut self) -> Result<(), Flaw> {
        loop {
            match self.reader.next()? {
                Node::Start(tag) => {
                    let frame = self.enter(&tag)?;
                    self.open.push(frame);
                }
                Node::End(end) => self.leave(end),
                Node::Finished => return Ok(()),
            }
        }
    }

    fn enter(&mut self, tag: &Tag<'_>) -> Result<Frame, Flaw> {
        let group = match self.open.last() {
            Some(Frame::Group(group)) => Some(group.clone()),
            Some(_) => None,
            None => Some(Group {
                bounds: Bounds::NONE,
                declarations: Arc::default(),
            }),
        };
        match (tag.vocabulary, tag.local_name, group) {
            (Vocabulary::Metadata, "EntitiesDescriptor", Some(outer)) => self.enter_group(outer),
            (Vocabulary::Metadata, "EntityDescriptor", Some(group)) => {
                self.enter_entity(tag, group)
            }
            _ if self.open.is_empty() => Err(format!("its root element is {}", tag.name).into()),
            (Vocabulary::Metadata, ..) if self.in_entity && !self.in_signature => {
                self.cut(&["ID"]);
                Ok(Frame::Part)
            }
            (Vocabulary::Signature, "Signature", _)
                if matches!(self.open.last(), Some(Frame::Entity | Frame::Part)) =>
            {
                self.in_signature = true;
                Ok(Frame::Signature(tag.start))
            }
            _ => Ok(Frame::Other),
        }
    }

    fn enter_group(&mut self, outer: Group) -> Result<Frame, Flaw> {
        let bounds = self.bounds_within(&outer)?;
        let declarations = match self.reader.own_declarations().next() {
            Some(_) => self.reader.declarations(),
            None => outer.declarations,
        };
        Ok(Frame::Group(Group {
            bounds,
            declarations,
        }))
    }

    fn enter_entity(&mut self, tag: &Tag<'_>, group: Group) -> Result<Frame, Flaw> {
        let id = self.reader.attribute("entityID")?.unwrap_or_default();
        let id = id.trim();
        if id.is_empty() {
            return Err("an EntityDescriptor has no entityID".into());
        }
        let bounds = self.bounds_within(&group)?;
        let own_declarations = self.reader.own_declarations();
        self.entities.push(Entity {
            id: id.into(),
            hash: sha1(id.as_bytes()),
            bounds,
            span: tag.start..tag.start,
            name_end: tag.start + "<".len() + tag.name.len(),
            tag_end: tag.end,
            cuts: Vec::new(),
            inherited: group.declarations,
            own_prefixes: own_declarations.map(|own| own.prefix.clone()).collect(),
        });
        self.in_entity = true;
        self.cut(&["ID", "validUntil", "cacheDuration"]);
        Ok(Frame::Entity)
    }

    fn leave(&mut self, end: usize) {
        match (self.open.pop(), self.entities.last_mut()) {
            (Some(Frame::Entity), Some(entity)) => {
                entity.span.end = end;
                self.in_entity = false;
            }
            (Some(Frame::Signature(start)), Some(entity)) => {
                entity.cuts.push(start..end);
                self.in_signature = false;
            }
            _ => {}
        }
    }

    /// The bounds of the element that has just begun, with those of its `group`.
    fn bounds_within(&mut self, group: &Group) -> Result<Bounds, Flaw> {
        let mut own = Bounds::NONE;
        if let Some(text) = self.reader.attribute("validUntil")? {
            own.expiry = time::instant(&text).ok_or("a validUntil is no date and time")?;
        }
        if let Some(text) = self.reader.attribute("cacheDuration")? {
            own.max_lifetime = time::duration(&text).ok_or("a cacheDuration is no duration")?;
        }
        if self.open.is_empty() {
            self.root = own;
        }
        Ok(group.bounds.and(own))
    }

    /// Marks attributes of the latest start tag as left out when the entity is written.
    fn cut(&mut self, names: &[&str]) {
        if let Some(entity) = self.entities.last_mut() {
            entity.cuts.extend(self.reader.attribute_spans(names));
        }
    }
}

//! One pass over a document that checks it and finds its entities.

use std::{borrow::Cow, ops::Range, sync::Arc};

use quick_xml::{
    Reader, XmlVersion,
    events::{
        BytesStart, Event,
        attributes::{Attribute, Attributes},
    },
};

use super::{
    METADATA, SIGNATURE,
    outline::{Declaration, Entity},
    syntax, time,
};
use crate::cache::Bounds;

/// Lookups among these are linear, so their number must be bounded.
const MOST_ATTRIBUTES: usize = 256;
const MOST_BINDINGS: usize = 1024;

type Problem = Cow<'static, str>;

#[derive(Clone, Copy, PartialEq)]
enum Vocabulary {
    Metadata,
    Signature,
    Other,
}

/// What an open element is to us.
enum Role {
    /// An `EntitiesDescriptor` with nothing but others of its kind above it.
    Group(Bounds, Arc<[Declaration]>),
    Entity,
    /// Another element of the metadata vocabulary, within an entity.
    Part,
    /// A signature over an entity or a part, which starts at this position.
    Signature(usize),
    Other,
}

struct Scanner<'a> {
    text: &'a str,
    /// Each open element, and how many bindings were in force outside it.
    open: Vec<(Role, usize)>,
    bindings: Vec<(Declaration, Vocabulary)>,
    /// Those of the latest start tag.
    attributes: Vec<Attribute<'a>>,
    root: Option<Bounds>,
    entities: Vec<Entity>,
    in_entity: bool,
    in_signature: bool,
}

/// The bounds of the root element, and the entities in document order.
pub fn scan(text: &str, nesting: usize) -> Result<(Bounds, Vec<Entity>), String> {
    syntax::check_characters(text)?;
    // The reader would skip a second mark, and its positions with it.
    if text.starts_with('\u{feff}') {
        return Err("it has two byte-order marks".into());
    }
    let mut reader = Reader::from_str(text);
    reader.config_mut().check_comments = true;
    let mut scanner = Scanner {
        text,
        open: Vec::with_capacity(16),
        bindings: Vec::with_capacity(16),
        attributes: Vec::with_capacity(16),
        root: None,
        entities: Vec::new(),
        in_entity: false,
        in_signature: false,
    };
    let mut start = 0;
    loop {
        let event = reader.read_event();
        let end = usize::try_from(reader.buffer_position()).unwrap_or(usize::MAX);
        let step = match event {
            Err(error) => Err(error.to_string().into()),
            Ok(Event::Start(_) | Event::Empty(_)) if scanner.open.len() >= nesting => {
                Err(format!("it is nested deeper than limits.nesting ({nesting})").into())
            }
            Ok(Event::Start(tag)) => scanner.enter(&tag, start, end - ">".len()),
            Ok(Event::Empty(tag)) => scanner
                .enter(&tag, start, end - "/>".len())
                .map(|()| scanner.leave(end)),
            Ok(Event::End(_)) => {
                scanner.leave(end);
                Ok(())
            }
            Ok(Event::Eof) => match scanner.root.filter(|_| scanner.open.is_empty()) {
                Some(bounds) => return Ok((bounds, scanner.entities)),
                None => Err("it is empty or cut short".into()),
            },
            Ok(other) => scanner.check_content(&other).map_err(Into::into),
        };
        if let Err(problem) = step {
            let line = 1 + text
                .bytes()
                .take(start)
                .filter(|byte| *byte == b'\n')
                .count();
            return Err(format!("{problem} (line {line})"));
        }
        start = end;
    }
}

impl Scanner<'_> {
    fn check_content(&self, event: &Event<'_>) -> Result<(), &'static str> {
        match event {
            Event::DocType(_) => Err("XML with a DOCTYPE is refused"),
            Event::Decl(_) => Err("an XML declaration is out of place"),
            Event::PI(instruction) if instruction.target().eq_ignore_ascii_case("xml") => {
                Err("an XML declaration is malformed")
            }
            Event::PI(instruction) => syntax::split_name(instruction.target()).map(drop),
            Event::Comment(_) => Ok(()),
            Event::Text(text) if text.trim_ascii().is_empty() => Ok(()),
            _ if self.open.is_empty() => Err("text stands outside the root element"),
            Event::Text(text)
                if !syntax::all_bytes(text, |byte| byte != b'>') && text.contains("]]>") =>
            {
                Err("text holds \"]]>\"")
            }
            Event::GeneralRef(name) => syntax::check_reference(name),
            _ => Ok(()),
        }
    }

    fn enter(&mut self, tag: &BytesStart<'_>, start: usize, tag_end: usize) -> Result<(), Problem> {
        let outside = self.bindings.len();
        let name = tag.name().0;
        self.read_attributes(start + "<".len()..tag_end, name)?;
        let (prefix, local) = syntax::split_name(name)?;
        let vocabulary = self.vocabulary(prefix)?;
        let inherited = match self.open.last() {
            Some((Role::Group(bounds, declarations), _)) => {
                Some((*bounds, Arc::clone(declarations)))
            }
            Some(_) => None,
            None if self.root.is_some() => return Err("it has several root elements".into()),
            None => Some((Bounds::NONE, Arc::default())),
        };
        let role = match (vocabulary, local, inherited) {
            (Vocabulary::Metadata, "EntitiesDescriptor", Some((bounds, declarations))) => {
                let declarations = if self.bindings.len() == outside {
                    declarations
                } else {
                    self.declarations()
                };
                Role::Group(bounds.and(own_bounds(&self.attributes)?), declarations)
            }
            (Vocabulary::Metadata, "EntityDescriptor", Some((bounds, declarations))) => {
                let id = value_of(&self.attributes, "entityID")?.filter(|id| !id.trim().is_empty());
                let id = id.ok_or("an EntityDescriptor has no entityID")?;
                let bounds = bounds.and(own_bounds(&self.attributes)?);
                let mut entity = Entity::new(
                    id.trim(),
                    bounds,
                    start,
                    start + "<".len() + name.len(),
                    tag_end,
                );
                entity.inherited = declarations;
                entity.own_prefixes = self
                    .bindings
                    .iter()
                    .skip(outside)
                    .map(|(own, _)| own.prefix.clone())
                    .collect();
                self.root.get_or_insert(bounds);
                self.entities.push(entity);
                self.in_entity = true;
                self.cut(&["ID", "validUntil", "cacheDuration"]);
                Role::Entity
            }
            _ if self.open.is_empty() => return Err(format!("its root element is {name}").into()),
            (Vocabulary::Metadata, ..) if self.in_entity && !self.in_signature => {
                self.cut(&["ID"]);
                Role::Part
            }
            (Vocabulary::Signature, "Signature", _)
                if matches!(self.open.last(), Some((Role::Entity | Role::Part, _))) =>
            {
                self.in_signature = true;
                Role::Signature(start)
            }
            _ => Role::Other,
        };
        if let Role::Group(bounds, _) = &role {
            self.root.get_or_insert(*bounds);
        }
        self.open.push((role, outside));
        Ok(())
    }

    fn leave(&mut self, end: usize) {
        let Some((role, outside)) = self.open.pop() else {
            return;
        };
        self.bindings.truncate(outside);
        match (role, self.entities.last_mut()) {
            (Role::Entity, Some(entity)) => (entity.span.end, self.in_entity) = (end, false),
            (Role::Signature(start), Some(entity)) => {
                entity.cuts.push(start..end);
                self.in_signature = false;
            }
            _ => {}
        }
    }

    /// Checks a tag's attributes, and binds the prefixes that they declare.
    fn read_attributes(&mut self, tag: Range<usize>, name: &str) -> Result<(), Problem> {
        self.attributes.clear();
        // The reader's own check for repeats allocates for each tag.
        let mut all = Attributes::new(self.text.get(tag).unwrap_or_default(), name.len());
        for attribute in all.with_checks(false).take(MOST_ATTRIBUTES + 1) {
            let attribute = attribute.map_err(|error| error.to_string())?;
            if self
                .attributes
                .iter()
                .any(|earlier| earlier.key == attribute.key)
            {
                return Err(format!("the attribute {} is a duplicate", attribute.key.0).into());
            }
            self.attributes.push(attribute);
        }
        let mut used_prefixes = Vec::new();
        for attribute in &self.attributes {
            syntax::check_attribute_value(&attribute.value)?;
            let span = self.span(attribute);
            if !self
                .text
                .as_bytes()
                .get(span.start.wrapping_sub(1))
                .is_some_and(u8::is_ascii_whitespace)
            {
                return Err("no space stands before an attribute".into());
            }
            let prefix = match syntax::split_name(attribute.key.0)? {
                ("", "xmlns") => "",
                ("xmlns", _) if attribute.value.is_empty() => {
                    return Err("a prefix is bound to no namespace".into());
                }
                ("xmlns", prefix) => prefix,
                ("" | "xml", _) => continue,
                (prefix, _) => {
                    used_prefixes.push(prefix);
                    continue;
                }
            };
            let vocabulary = match &*value(attribute)? {
                METADATA => Vocabulary::Metadata,
                SIGNATURE => Vocabulary::Signature,
                _ => Vocabulary::Other,
            };
            self.bindings.push((
                Declaration {
                    prefix: prefix.into(),
                    span,
                },
                vocabulary,
            ));
        }
        if self.attributes.len() > MOST_ATTRIBUTES || self.bindings.len() > MOST_BINDINGS {
            return Err(format!(
                "an element has over {MOST_ATTRIBUTES} attributes or {MOST_BINDINGS} namespaces"
            )
            .into());
        }
        used_prefixes
            .into_iter()
            .try_for_each(|prefix| self.vocabulary(prefix).map(drop))
    }

    fn vocabulary(&self, prefix: &str) -> Result<Vocabulary, Problem> {
        // Prefixes are so short that a loop beats a call to memcmp.
        match self
            .bindings
            .iter()
            .rfind(|(declaration, _)| declaration.prefix.bytes().eq(prefix.bytes()))
        {
            Some((_, vocabulary)) => Ok(*vocabulary),
            None if matches!(prefix, "" | "xml") => Ok(Vocabulary::Other),
            None => Err(format!("the prefix {prefix} is not declared").into()),
        }
    }

    /// The declarations in force, without those that a later one hides.
    fn declarations(&self) -> Arc<[Declaration]> {
        let mut visible: Vec<Declaration> = self
            .bindings
            .iter()
            .rev()
            .map(|(declaration, _)| declaration.clone())
            .collect();
        visible.sort_by(|a, b| a.prefix.cmp(&b.prefix));
        visible.dedup_by(|a, b| a.prefix == b.prefix);
        visible.into()
    }

    fn cut(&mut self, names: &[&str]) {
        for attribute in self
            .attributes
            .iter()
            .filter(|attribute| names.contains(&attribute.key.0))
        {
            let span = self.span(attribute);
            if let Some(entity) = self.entities.last_mut() {
                entity.cuts.push(span.start - " ".len()..span.end);
            }
        }
    }

    /// From its name to its closing quote. The reader's attributes are slices of our text.
    fn span(&self, attribute: &Attribute<'_>) -> Range<usize> {
        let position = |part: &str| part.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr());
        position(attribute.key.0)
            ..position(&attribute.value).wrapping_add(attribute.value.len() + 1)
    }
}

fn value<'t>(attribute: &Attribute<'t>) -> Result<Cow<'t, str>, Problem> {
    attribute
        .normalized_value(XmlVersion::Implicit1_0)
        .map_err(|error| error.to_string().into())
}

fn value_of<'t>(attributes: &[Attribute<'t>], name: &str) -> Result<Option<Cow<'t, str>>, Problem> {
    attributes
        .iter()
        .find(|attribute| attribute.key.0 == name)
        .map(value)
        .transpose()
}

fn own_bounds(attributes: &[Attribute<'_>]) -> Result<Bounds, Problem> {
    let mut bounds = Bounds::NONE;
    if let Some(text) = value_of(attributes, "validUntil")? {
        bounds.expiry = time::instant(&text).ok_or("a validUntil is no date and time")?;
    }
    if let Some(text) = value_of(attributes, "cacheDuration")? {
        bounds.max_lifetime = time::duration(&text).ok_or("a cacheDuration is no duration")?;
    }
    Ok(bounds)
}

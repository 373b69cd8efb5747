//! One pass over a document that finds its entities, and what each inherits.
//!
//! Only a fault of the XML or of the root element fails the pass. A fault within an entity is
//! noted on that entity.

use std::sync::Arc;

use super::{
    entity::{Entity, Extensions, Fragment, Heritage, sha1},
    reader::{Element, Flaw, Node, Reader, Vocabulary},
    time,
};
use crate::{cache::Bounds, clock::Timestamp};

const NO_ENTITY_ID: &str = "it has no entityID";
const BAD_VALID_UNTIL: &str = "a validUntil is no date and time";
const BAD_CACHE_DURATION: &str = "a cacheDuration is no duration";
const RELATIVE_NAMESPACE: &str = "a namespace name is not an absolute URI";
const NO_ROOM: &str = "it is at a limit on nesting, attributes or namespaces";

/// What a pass has found.
pub struct Scan {
    /// Those of the root element if that is a group. An entity's own bind nothing but itself.
    pub bounds: Bounds,
    /// Whether the root element is an `EntitiesDescriptor`.
    pub is_group: bool,
    /// Whether the root element carries a signature, good or bad.
    pub is_signed: bool,
    /// In document order.
    pub entities: Vec<Entity>,
}

/// What an `EntitiesDescriptor` hands down to its members.
#[derive(Clone)]
struct Group {
    bounds: Bounds,
    heritage: Arc<Heritage>,
    malformed: Option<&'static str>,
    unsignable: Option<&'static str>,
}

/// What an open element is to us.
#[derive(Clone, Copy, PartialEq)]
enum Frame {
    /// An `EntitiesDescriptor` with nothing but others of its kind above it.
    Group,
    GroupExtensions,
    GroupAttributes,
    /// A group's `RegistrationInfo`.
    Registration,
    /// One of a group's entity attributes.
    Attribute,
    Entity,
    EntityExtensions,
    /// Another element of the metadata vocabulary, within an entity.
    Part,
    /// A signature over an entity or a part, which starts at this position.
    Signature(usize),
    Other,
}

struct Scanner<'a> {
    reader: Reader<'a>,
    found: Scan,
    open: Vec<Frame>,
    /// The open groups, the innermost last.
    groups: Vec<Group>,
    /// The open entity.
    entity: Option<Entity>,
    /// The open element that a group hands down.
    fragment: Option<Fragment>,
    in_signature: bool,
}

pub fn scan(text: &str, nesting: usize) -> Result<Scan, String> {
    let mut scanner = Scanner {
        reader: Reader::new(text, nesting)?,
        found: Scan {
            bounds: Bounds::NONE,
            is_group: false,
            is_signed: false,
            entities: Vec::new(),
        },
        open: Vec::with_capacity(16),
        groups: Vec::new(),
        entity: None,
        fragment: None,
        in_signature: false,
    };
    match scanner.run() {
        Ok(()) => Ok(scanner.found),
        Err(flaw) => Err(format!("{flaw} (line {})", scanner.reader.line())),
    }
}

impl Scanner<'_> {
    fn run(&mut self) -> Result<(), Flaw> {
        loop {
            match self.reader.next()? {
                Node::Start(element) => {
                    let frame = self.enter(&element)?;
                    self.open.push(frame);
                    self.note_obstacles(&element);
                }
                Node::End(end) => self.leave(end),
                Node::Finished => return Ok(()),
            }
        }
    }

    fn enter(&mut self, element: &Element<'_>) -> Result<Frame, Flaw> {
        use Vocabulary::{Assertion, EntityAttributes, Metadata, Registration, Signature};

        let parent = self.open.last().copied();
        let name = element.expanded_name();
        if self.open.len() == 1 && name == (Signature, "Signature") {
            self.found.is_signed = true;
        }
        Ok(match (parent, name) {
            (None | Some(Frame::Group), (Metadata, "EntitiesDescriptor")) => self.enter_group()?,
            (None | Some(Frame::Group), (Metadata, "EntityDescriptor")) => {
                self.enter_entity(element)?
            }
            (None, _) => return Err(format!("its root element is {}", element.name).into()),
            (Some(parent), _) if self.entity.is_some() => self.enter_part(parent, element),
            (Some(Frame::Group), (Metadata, "Extensions")) => Frame::GroupExtensions,
            (Some(Frame::GroupExtensions), (EntityAttributes, "EntityAttributes")) => {
                Frame::GroupAttributes
            }
            (Some(Frame::GroupExtensions), (Registration, "RegistrationInfo")) => {
                self.begin_fragment(element);
                Frame::Registration
            }
            (Some(Frame::GroupAttributes), (Assertion, "Attribute")) => {
                self.begin_fragment(element);
                Frame::Attribute
            }
            _ => Frame::Other,
        })
    }

    fn enter_group(&mut self) -> Result<Frame, Flaw> {
        let mut group = self.outer_group();
        match self.valid_until()? {
            Some(expiry) => group.bounds.expiry = group.bounds.expiry.min(expiry),
            None if self.open.is_empty() => return Err(BAD_VALID_UNTIL.into()),
            None => group.malformed = Some(BAD_VALID_UNTIL),
        }
        // It only advises on caching, so one that cannot be read must not cost a whole group.
        let own = self.cache_duration()?.unwrap_or(Bounds::NONE);
        group.bounds = group.bounds.and(own);
        if self.reader.own_declarations().next().is_some() {
            Arc::make_mut(&mut group.heritage).declarations = self.reader.declarations().into();
        }
        if self.open.is_empty() {
            self.found.bounds = group.bounds;
            self.found.is_group = true;
        }
        self.groups.push(group);
        Ok(Frame::Group)
    }

    fn enter_entity(&mut self, element: &Element<'_>) -> Result<Frame, Flaw> {
        let group = self.outer_group();
        let id = self.reader.attribute("entityID")?.unwrap_or_default();
        let id = id.trim();
        let own_declarations = self.reader.own_declarations();
        let own_attributes = ["ID", "validUntil", "cacheDuration"];
        let mut entity = Entity {
            id: id.into(),
            hash: sha1(id.as_bytes()),
            bounds: group.bounds,
            malformed: group.malformed,
            unsignable: group.unsignable,
            roles: 0,
            tag: element.tag,
            end: element.tag.end,
            cuts: self.reader.attribute_spans(&own_attributes).collect(),
            heritage: group.heritage,
            own_prefixes: own_declarations.map(|own| own.prefix.clone()).collect(),
            extensions: None,
        };
        match self.cache_duration()? {
            Some(own) => entity.bounds = entity.bounds.and(own),
            None => entity.malformed = Some(BAD_CACHE_DURATION),
        }
        match self.valid_until()? {
            Some(expiry) => entity.bounds.expiry = entity.bounds.expiry.min(expiry),
            None => entity.malformed = Some(BAD_VALID_UNTIL),
        }
        if id.is_empty() {
            entity.malformed = Some(NO_ENTITY_ID);
            let number = self.found.entities.len() + 1;
            entity.id = format!("EntityDescriptor number {number}").into();
        }
        self.entity = Some(entity);
        Ok(Frame::Entity)
    }

    /// An element within an entity.
    fn enter_part(&mut self, parent: Frame, element: &Element<'_>) -> Frame {
        let Some(entity) = self.entity.as_mut().filter(|_| !self.in_signature) else {
            return Frame::Other;
        };
        let name = element.expanded_name();
        if element.vocabulary == Vocabulary::Metadata {
            entity.cuts.extend(self.reader.attribute_spans(&["ID"]));
        }
        match (parent, name, &mut entity.extensions) {
            (Frame::Entity, (Vocabulary::Metadata, "Extensions"), extensions @ None) => {
                *extensions = Some(Extensions {
                    tag: element.tag,
                    has_registration: false,
                    entity_attributes: None,
                });
                return Frame::EntityExtensions;
            }
            (Frame::Entity, (Vocabulary::Metadata, descriptor), _) => {
                entity.add_role(descriptor);
                return Frame::Part;
            }
            (_, (Vocabulary::Metadata, _), _) => return Frame::Part,
            (Frame::Entity | Frame::Part, (Vocabulary::Signature, "Signature"), _) => {
                self.in_signature = true;
                return Frame::Signature(element.tag.start);
            }
            (
                Frame::EntityExtensions,
                (Vocabulary::Registration, "RegistrationInfo"),
                Some(own),
            ) => {
                own.has_registration = true;
            }
            (
                Frame::EntityExtensions,
                (Vocabulary::EntityAttributes, "EntityAttributes"),
                Some(own),
            ) => own.entity_attributes = Some(element.tag),
            _ => {}
        }
        Frame::Other
    }

    fn begin_fragment(&mut self, element: &Element<'_>) {
        let mut declarations = self.reader.declarations();
        let has_default_namespace = declarations.iter().any(|each| each.prefix.is_empty());
        declarations.retain(|each| each.span.start < element.tag.start);
        self.fragment = Some(Fragment {
            tag: element.tag,
            end: element.tag.end,
            declarations: declarations.into(),
            has_default_namespace,
        });
    }

    /// Notes what would keep others from verifying our signature over an `element` that we copy.
    fn note_obstacles(&mut self, element: &Element<'_>) {
        let obstacle = if element.has_relative_namespace {
            RELATIVE_NAMESPACE
        } else if self.reader.is_near_a_limit() {
            NO_ROOM
        } else {
            return;
        };
        match (&mut self.entity, self.groups.last_mut()) {
            (Some(entity), _) if !self.in_signature => entity.unsignable = Some(obstacle),
            (None, Some(group)) if self.fragment.is_some() => group.unsignable = Some(obstacle),
            _ => {}
        }
    }

    fn leave(&mut self, end: usize) {
        match self.open.pop() {
            Some(Frame::Group) => drop(self.groups.pop()),
            Some(Frame::Entity) => {
                let entity = self.entity.take().map(|entity| Entity { end, ..entity });
                self.found.entities.extend(entity);
            }
            Some(Frame::Signature(start)) => {
                self.in_signature = false;
                if let Some(entity) = &mut self.entity {
                    entity.cuts.push(start..end);
                }
            }
            Some(frame @ (Frame::Registration | Frame::Attribute)) => self.hand_down(frame, end),
            _ => {}
        }
    }

    /// Adds the fragment that ends at `end` to what its group's entities inherit.
    fn hand_down(&mut self, frame: Frame, end: usize) {
        let (Some(fragment), Some(group)) = (self.fragment.take(), self.groups.last_mut()) else {
            return;
        };
        let fragment = Fragment { end, ..fragment };
        let heritage = Arc::make_mut(&mut group.heritage);
        if frame == Frame::Registration {
            heritage.registration = Some(fragment);
        } else if heritage.attributes.len() < Heritage::MOST_ATTRIBUTES {
            heritage.attributes.push(fragment);
        } else {
            group.malformed = Some("its groups have over 64 entity attributes");
        }
    }

    fn outer_group(&self) -> Group {
        self.groups.last().cloned().unwrap_or_else(|| Group {
            bounds: Bounds::NONE,
            heritage: Arc::default(),
            malformed: None,
            unsignable: None,
        })
    }

    /// The expiry that the latest start tag sets. None if it cannot be read.
    fn valid_until(&self) -> Result<Option<Timestamp>, Flaw> {
        Ok(match self.reader.attribute("validUntil")? {
            Some(text) => time::instant(&text),
            None => Some(Timestamp::NEVER),
        })
    }

    /// The bounds on caching that the latest start tag sets. None if they cannot be read.
    fn cache_duration(&self) -> Result<Option<Bounds>, Flaw> {
        let Some(text) = self.reader.attribute("cacheDuration")? else {
            return Ok(Some(Bounds::NONE));
        };
        Ok(time::duration(&text).map(|max_lifetime| Bounds {
            max_lifetime,
            ..Bounds::NONE
        }))
    }
}

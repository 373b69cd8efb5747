//! One pass over a document that finds its entities, and what each inherits.
//!
//! A fault within one entity of a group is noted on that entity. The pass fails for any other, and where
//! the structure of the XML is lost.

use std::{ops::Range, sync::Arc};

use super::{
    entity::{Entity, Extensions, Fragment, IdUse, Inherited, sha1},
    schema::Checker,
};
use crate::{
    cache::Bounds,
    clock::Timestamp,
    mdq::xml::{Declaration, Element, Flaw, Node, Reader, Verification, Vocabulary, time, trim},
};

const NO_ENTITY_ID: &str = "it has no entityID";
const BAD_VALID_UNTIL: &str = "a validUntil is no date and time";
const BAD_CACHE_DURATION: &str = "a cacheDuration is no duration";
const BAD_NAMESPACE: &str = "a namespace name is not an absolute URI, or holds an ampersand";
const HOLDS_ENTITY: &str = "an EntityDescriptor stands where only a search would find it";
const HANDS_DOWN_TOO_MUCH: &str = "its groups hand down over 64 KiB";
const NO_ROOM: &str = "it is at a limit on nesting, attributes or namespaces";

/// The attributes that are of the type `ID` in the schemas which metadata uses.
const ID_ATTRIBUTES: [&str; 3] = ["ID", "Id", "xml:id"];

/// An entity may have so many IDs and references to them.
const MOST_ID_USES: usize = 1024;

/// What is kept of a document's entities and groups may take four times its size, and this much more.
const SPARE_ALLOWANCE: usize = 4 * 1024 * 1024;

/// What a pass has found.
pub struct Scan {
    /// Those of the root element if that is a group. An entity's own bind nothing but itself.
    pub bounds: Bounds,
    /// Whether the root element is an `EntitiesDescriptor`.
    pub is_group: bool,
    /// Whether the root element carries a signature, good or bad.
    pub is_signed: bool,
    /// False if an entity holds something that a parser may stop at.
    pub is_well_formed: bool,
    /// The `validUntil` of the root element, and the `creationInstant` of its `PublicationInfo`.
    pub valid_until: Timestamp,
    pub created: Option<Timestamp>,
    /// In document order.
    pub entities: Vec<Entity>,
}

/// What an `EntitiesDescriptor` hands down to its members.
#[derive(Clone)]
struct Group {
    bounds: Bounds,
    inherited: Arc<Inherited>,
    malformed: Option<&'static str>,
    invalid: Option<Arc<str>>,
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
    is_being_verified: bool,
    /// None unless the schemas are checked.
    checker: Option<Checker<'a>>,
    /// The memory that further entities, and copies of what they inherit, may take.
    allowance: usize,
}

/// Reads all that is ahead of `reader`, and shows it to the `verification` too.
pub fn scan<'a>(
    reader: Reader<'a>,
    verification: Option<&mut Verification<'a>>,
    checks_schema: bool,
) -> Result<Scan, String> {
    let mut scanner = Scanner {
        allowance: 4 * reader.size() + SPARE_ALLOWANCE,
        reader,
        found: Scan {
            bounds: Bounds::NONE,
            is_group: false,
            is_signed: false,
            is_well_formed: true,
            valid_until: Timestamp::NEVER,
            created: None,
            entities: Vec::new(),
        },
        open: Vec::with_capacity(16),
        groups: Vec::new(),
        entity: None,
        fragment: None,
        in_signature: false,
        is_being_verified: verification.is_some(),
        checker: checks_schema.then(Checker::default),
    };
    match scanner.run(verification) {
        Ok(()) => Ok(scanner.found),
        Err(flaw) => Err(format!("{flaw} (line {})", scanner.reader.line())),
    }
}

impl<'a> Scanner<'a> {
    fn run(&mut self, mut verification: Option<&mut Verification<'a>>) -> Result<(), Flaw> {
        loop {
            let node = self.reader.next()?;
            let defect = self.reader.take_defect();
            if let Some(verification) = &mut verification {
                verification.take(&node, defect.as_ref(), &self.reader);
            }
            // Its refusal is certain, so only whether it holds any entity at all is still of interest.
            if !self.found.entities.is_empty()
                && verification.as_ref().is_some_and(|own| own.has_failed())
            {
                return Ok(());
            }
            if let Node::Start(element) = &node {
                let frame = self.enter(element)?;
                self.open.push(frame);
                self.note_ids(element);
                self.note_obstacles(element);
                self.note_stowaway(frame, element);
                self.note_dates(element);
            }
            if let Some(checker) = &mut self.checker
                && (self.entity.is_some() || self.fragment.is_some())
            {
                checker.take(&node, &self.reader);
            }
            if let Some(defect) = defect {
                self.confine(defect.flaw)?;
            }
            match node {
                Node::End(end) => self.leave(end)?,
                Node::Finished => return Ok(()),
                _ => {}
            }
        }
    }

    /// A document that is one entity fails as a whole, so that its last good copy stands in.
    fn confine(&mut self, flaw: Flaw) -> Result<(), Flaw> {
        let Some(entity) = self.entity.as_mut().filter(|_| self.found.is_group) else {
            return Err(flaw);
        };
        entity.malformed.get_or_insert(flaw);
        self.found.is_well_formed = false;
        Ok(())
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
                self.enter_entity(element)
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
        match self.valid_until() {
            Some(expiry) => group.bounds.expiry = group.bounds.expiry.min(expiry),
            None if self.open.is_empty() => return Err(BAD_VALID_UNTIL.into()),
            None => group.malformed = Some(BAD_VALID_UNTIL),
        }
        // It only advises on caching, so one that cannot be read must not cost a whole group.
        let own = self.cache_duration().unwrap_or(Bounds::NONE);
        group.bounds = group.bounds.and(own);
        let declares = !self.reader.own_bindings().is_empty();
        if declares {
            let declarations = self.reader.declarations();
            self.charge(Inherited::WEIGHT + weight_of(&declarations))?;
            Arc::make_mut(&mut group.inherited).declarations = declarations.into();
        }
        if self.open.is_empty() {
            self.found.bounds = group.bounds;
            self.found.is_group = true;
        }
        self.groups.push(group);
        if declares {
            self.bound_inheritance()?;
        }
        Ok(Frame::Group)
    }

    fn enter_entity(&mut self, element: &Element<'_>) -> Frame {
        let group = self.outer_group();
        let id = trim(self.reader.attribute("entityID").unwrap_or_default());
        let own_bindings = self.reader.own_bindings();
        let inherited = group.inherited.declarations.iter().enumerate();
        let unhidden = inherited
            .filter(|(_, outer)| own_bindings.iter().all(|own| own.prefix != &*outer.prefix));
        let declarations = unhidden.map(|(position, _)| position).collect();
        let own_attributes = ["ID", "validUntil", "cacheDuration"];
        let mut entity = Entity {
            id: id.into(),
            hash: sha1(id.as_bytes()),
            bounds: group.bounds,
            malformed: group.malformed.map(Flaw::from),
            invalid: group.invalid,
            unsignable: group.unsignable,
            edits: Box::default(),
            roles: 0,
            tag: element.tag,
            end: element.tag.end,
            cuts: spans_of(&self.reader, &own_attributes).collect(),
            inherited: group.inherited,
            declarations,
            extensions: None,
            id_uses: Vec::new(),
            measure: Default::default(),
            labels: Default::default(),
            certified: Default::default(),
            published: Default::default(),
        };
        match self.cache_duration() {
            Some(own) => entity.bounds = entity.bounds.and(own),
            None => entity.malformed = Some(BAD_CACHE_DURATION.into()),
        }
        match self.valid_until() {
            Some(expiry) => entity.bounds.expiry = entity.bounds.expiry.min(expiry),
            None => entity.malformed = Some(BAD_VALID_UNTIL.into()),
        }
        if id.is_empty() {
            entity.malformed = Some(NO_ENTITY_ID.into());
            let number = self.found.entities.len() + 1;
            entity.id = format!("EntityDescriptor number {number}").into();
        }
        self.entity = Some(entity);
        Frame::Entity
    }

    /// An element within an entity.
    fn enter_part(&mut self, parent: Frame, element: &Element<'_>) -> Frame {
        let Some(entity) = self.entity.as_mut().filter(|_| !self.in_signature) else {
            return Frame::Other;
        };
        let name = element.expanded_name();
        if element.vocabulary == Vocabulary::Metadata {
            entity.cuts.extend(spans_of(&self.reader, &["ID"]));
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
        declarations.retain(|each| each.quoted.start < element.tag.start);
        self.fragment = Some(Fragment {
            tag: element.tag,
            end: element.tag.end,
            declarations,
            has_default_namespace,
            cuts: Vec::new(),
        });
    }

    /// The `ID` of a metadata element is there for a signature, and goes with that. Others stay.
    fn note_ids(&mut self, element: &Element<'_>) {
        if let Some(fragment) = &mut self.fragment {
            fragment.cuts.extend(spans_of(&self.reader, &ID_ATTRIBUTES));
        }
        let Some(entity) = self.entity.as_mut().filter(|_| !self.in_signature) else {
            return;
        };
        for given in self.reader.attributes() {
            let (attribute, id) = match (given.name, given.value.strip_prefix('#')) {
                ("ID", _) if element.vocabulary == Vocabulary::Metadata => continue,
                ("URI", Some(id)) => ("URI", id),
                (name, _) => match ID_ATTRIBUTES.iter().find(|own| **own == name) {
                    Some(own) => (*own, &*given.value),
                    None => continue,
                },
            };
            if entity.id_uses.len() == MOST_ID_USES {
                entity.malformed = Some(format!("it has over {MOST_ID_USES} IDs").into());
                return;
            }
            entity.id_uses.push(IdUse {
                attribute,
                id: trim(id).into(),
                is_reference: attribute == "URI",
                span: given.span.clone(),
            });
        }
    }

    /// Notes what would keep others from verifying our signature over an `element` that we copy.
    fn note_obstacles(&mut self, element: &Element<'_>) {
        let obstacle = if element.has_unsignable_namespace {
            BAD_NAMESPACE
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

    /// No rule would judge an entity within another, and some clients would still take it.
    fn note_stowaway(&mut self, frame: Frame, element: &Element<'_>) {
        let is_entity = element.expanded_name() == (Vocabulary::Metadata, "EntityDescriptor");
        if !is_entity || frame == Frame::Entity || self.in_signature {
            return;
        }
        match (&mut self.entity, self.groups.last_mut()) {
            (Some(entity), _) => entity.malformed = Some(HOLDS_ENTITY.into()),
            (None, Some(group)) if self.fragment.is_some() => group.malformed = Some(HOLDS_ENTITY),
            _ => {}
        }
    }

    fn leave(&mut self, end: usize) -> Result<(), Flaw> {
        match self.open.pop() {
            Some(Frame::Group) => drop(self.groups.pop()),
            Some(Frame::Entity) => self.leave_entity(end)?,
            Some(Frame::Signature(start)) => {
                self.in_signature = false;
                if let Some(entity) = &mut self.entity {
                    entity.cuts.push(start..end);
                    // Cutting it out could join the text on its two sides into "]]>".
                    if self.reader.written(0..start).ends_with(']') {
                        entity.malformed = Some("text stands before its signature".into());
                    }
                }
            }
            Some(frame @ (Frame::Registration | Frame::Attribute)) => self.hand_down(frame, end)?,
            _ => {}
        }
        Ok(())
    }

    fn leave_entity(&mut self, end: usize) -> Result<(), Flaw> {
        let Some(mut entity) = self.entity.take() else {
            return Ok(());
        };
        entity.end = end;
        entity.invalid = self.mistake().or(entity.invalid);
        let text = self.reader.written(entity.tag.start..end);
        entity.declarations.retain(|position| {
            let declaration = entity.inherited.declarations.get(*position);
            declaration.is_some_and(|own| own.may_be_used_in(text))
        });
        entity.declarations.shrink_to_fit();
        self.charge(entity.weight())?;
        self.found.entities.push(entity);
        Ok(())
    }

    /// How the entity or fragment that has just ended breaks the schemas.
    fn mistake(&mut self) -> Option<Arc<str>> {
        self.checker.as_mut()?.finish(&self.reader)
    }

    fn note_dates(&mut self, element: &Element<'_>) {
        match self.open[..] {
            [_] => self.found.valid_until = self.valid_until().unwrap_or(Timestamp::NEVER),
            [_, Frame::GroupExtensions | Frame::EntityExtensions, _]
                if element.expanded_name() == (Vocabulary::Registration, "PublicationInfo") =>
            {
                self.found.created = self
                    .reader
                    .attribute("creationInstant")
                    .and_then(time::instant);
            }
            _ => {}
        }
    }

    fn charge(&mut self, bytes: usize) -> Result<(), Flaw> {
        let left = self.allowance.checked_sub(bytes);
        self.allowance = left.ok_or("it has too many entities or groups for its size")?;
        Ok(())
    }

    /// Adds the fragment that ends at `end` to what its group's entities inherit.
    fn hand_down(&mut self, frame: Frame, end: usize) -> Result<(), Flaw> {
        let mistake = self.mistake();
        let (Some(mut fragment), Some(group)) = (self.fragment.take(), self.groups.last_mut())
        else {
            return Ok(());
        };
        group.invalid = mistake.or(group.invalid.take());
        let text = self.reader.written(fragment.tag.start..end);
        fragment
            .declarations
            .retain(|each| each.may_be_used_in(text));
        let fragment = Arc::new(Fragment { end, ..fragment });
        let inherited = Arc::make_mut(&mut group.inherited);
        if frame == Frame::Registration {
            inherited.registration = Some(Arc::clone(&fragment));
        } else if inherited.attributes.len() < Inherited::MOST_ATTRIBUTES {
            inherited.attributes.push(Arc::clone(&fragment));
        } else {
            group.malformed = Some("its groups have over 64 entity attributes");
        }
        self.bound_inheritance()?;
        self.charge(Inherited::WEIGHT + weight_of(&fragment.declarations))
    }

    /// No signature covers comments or the space within tags. So a verified document fails as a whole:
    /// whoever has padded it on its way would else have taken its entities from the last good copy.
    fn bound_inheritance(&mut self) -> Result<(), Flaw> {
        let group = self.groups.last_mut();
        match group.filter(|own| own.inherited.size() > Inherited::LARGEST) {
            Some(_) if self.is_being_verified => return Err(HANDS_DOWN_TOO_MUCH.into()),
            Some(group) => group.malformed = Some(HANDS_DOWN_TOO_MUCH),
            None => {}
        }
        Ok(())
    }

    fn outer_group(&self) -> Group {
        self.groups.last().cloned().unwrap_or_else(|| Group {
            bounds: Bounds::NONE,
            inherited: Arc::default(),
            malformed: None,
            invalid: None,
            unsignable: None,
        })
    }

    /// The expiry that the latest start tag sets. None if it cannot be read.
    fn valid_until(&self) -> Option<Timestamp> {
        self.reader
            .attribute("validUntil")
            .map_or(Some(Timestamp::NEVER), time::instant)
    }

    /// The bounds on caching that the latest start tag sets. None if they cannot be read.
    fn cache_duration(&self) -> Option<Bounds> {
        let Some(text) = self.reader.attribute("cacheDuration") else {
            return Some(Bounds::NONE);
        };
        Some(Bounds {
            max_lifetime: time::duration(text)?,
            ..Bounds::NONE
        })
    }
}

fn weight_of(declarations: &[Declaration]) -> usize {
    let prefixes = declarations.iter().map(|each| each.prefix.len());
    size_of_val(declarations) + prefixes.sum::<usize>()
}

/// Where those attributes of the latest start tag lie that have one of these `names`.
fn spans_of(reader: &Reader<'_>, names: &[&str]) -> impl Iterator<Item = Range<usize>> {
    let attributes = reader.attributes().iter();
    attributes
        .filter(|each| names.contains(&each.name))
        .map(|each| each.span.clone())
}

//! `strip`, `register` and `add_category`: a verified document's text, rewritten.
//!
//! The result is read again like any document, so all later steps see only the edited entities. Each
//! line stays where it was, so that a report on the result fits the original.

use std::ops::Range;

use memchr::memmem;

use super::{CATEGORY, Outline};
use crate::{
    config::{MdqUpstream, Register, Strip},
    mdq::xml::{
        ASSERTION, ENTITY_ATTRIBUTES, Element, Flaw, Node, REGISTRATION, Reader, StartTag,
        Vocabulary, escape, trim,
    },
};

/// What is changed in each entity of one upstream.
#[derive(Debug)]
pub struct Edits {
    strip: Vec<Strip>,
    /// A `RegistrationInfo` for those that have none.
    registration: Option<String>,
    categories: Vec<String>,
    /// Whether the mount writes a `PublicationInfo`, of which a document may have only one.
    replaces_publication: bool,
}

/// A document after the edits.
pub struct Edited {
    pub text: Vec<u8>,
    /// For each entity, in document order.
    pub changes: Vec<Changes>,
}

/// What has been done to one entity.
#[derive(Default)]
pub struct Changes {
    pub made: Vec<&'static str>,
    pub has_lost_all_roles: bool,
}

/// What an open element is to the editor.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Group,
    Entity,
    /// A group's or an entity's own `Extensions`, and from here on what stands in those.
    Extensions,
    Attributes,
    Category,
    Value,
    Other,
}

/// An element that has begun.
struct Open<'a> {
    place: Place,
    name: &'a str,
    tag: StartTag,
    /// Where its end tag lies, once it has ended.
    end: Range<usize>,
    is_extensions: bool,
    kept_children: usize,
    has_lost_children: bool,
}

/// What a group or an entity has after stripping, with what it inherits.
#[derive(Clone, Default)]
struct Carried {
    is_registered: bool,
    /// Those of the categories to add.
    categories: Vec<String>,
    made: Vec<&'static str>,
}

/// The places in the open entity where something can be added.
#[derive(Default)]
struct Slots<'a> {
    end_of_signature: Option<usize>,
    extensions: Option<Open<'a>>,
    attributes: Option<Open<'a>>,
    category: Option<Open<'a>>,
    has_role: bool,
}

struct Editor<'a> {
    edits: &'a Edits,
    reader: Reader<'a>,
    open: Vec<Open<'a>>,
    /// Of each open group, and last of the open entity.
    labels: Vec<Carried>,
    slots: Option<Slots<'a>>,
    value: String,
    /// Parts of the text, each with what takes its place.
    splices: Vec<(Range<usize>, String)>,
    changes: Vec<Changes>,
}

impl Edits {
    pub fn new(config: &MdqUpstream, replaces_publication: bool) -> Self {
        let mut categories: Vec<String> = config
            .add_category
            .0
            .iter()
            .map(|each| each.0.clone())
            .collect();
        categories.sort_unstable();
        categories.dedup();
        Self {
            strip: config.strip.0.clone(),
            registration: config.register.as_ref().map(registration),
            categories,
            replaces_publication,
        }
    }

    /// None if they change nothing in the document.
    pub fn apply(&self, outline: &Outline) -> Result<Option<Edited>, Flaw> {
        let text = outline.text();
        if !self.may_change(outline) {
            return Ok(None);
        }
        let mut editor = Editor {
            edits: self,
            reader: Reader::of_own(text)?,
            open: Vec::new(),
            labels: Vec::new(),
            slots: None,
            value: String::new(),
            splices: Vec::new(),
            changes: Vec::new(),
        };
        editor.run()?;
        Ok((!editor.splices.is_empty()).then(|| Edited {
            text: spliced(text, editor.splices),
            changes: editor.changes,
        }))
    }

    fn may_change(&self, outline: &Outline) -> bool {
        let has_publication = || {
            let mut members = outline.members();
            members.any(|member| memmem::find(&member.text(), b"PublicationInfo").is_some())
        };
        let adds = self.registration.is_some() || !self.categories.is_empty();
        adds || !self.strip.is_empty() || (self.replaces_publication && has_publication())
    }
}

impl<'a> Editor<'a> {
    fn run(&mut self) -> Result<(), Flaw> {
        loop {
            match self.reader.next()? {
                Node::Start(element) => match self.reason_to_strip(&element) {
                    Some(change) => self.strip(&element, change)?,
                    None => self.enter(&element),
                },
                Node::Text(text) if self.place() == Place::Value => self.value += &text,
                Node::End(_) => self.leave(),
                Node::Finished => return Ok(()),
                _ => {}
            }
        }
    }

    /// That of the innermost open element. The document itself holds entities as a group does.
    fn place(&self) -> Place {
        self.open.last().map_or(Place::Group, |open| open.place)
    }

    /// Labels are stripped wherever they stand, since some clients read them in a role too.
    fn reason_to_strip(&self, element: &Element<'_>) -> Option<&'static str> {
        use Vocabulary::{EntityAttributes, Metadata, Registration};

        let name = element.expanded_name();
        // Whatever type it claims: the entities after the edits must be those before them.
        if self.place() == Place::Group
            && matches!(name, (Metadata, "EntityDescriptor" | "EntitiesDescriptor"))
        {
            return None;
        }
        if name == (Registration, "PublicationInfo")
            && self.edits.replaces_publication
            && self.slots.is_some()
        {
            return Some("its PublicationInfo gives way to the mount's");
        }
        self.edits.strip.iter().find_map(|part| {
            let (vocabulary, local, change) = match part {
                Strip::EntityAttributes => (
                    EntityAttributes,
                    "EntityAttributes",
                    "its entity attributes are stripped",
                ),
                Strip::Registration => (
                    Registration,
                    "RegistrationInfo",
                    "its registration is stripped",
                ),
                Strip::RoleDescriptor => {
                    (Metadata, "RoleDescriptor", "a RoleDescriptor is stripped")
                }
                Strip::Idp => (Metadata, "IDPSSODescriptor", "its IdP role is stripped"),
                Strip::Sp => (Metadata, "SPSSODescriptor", "its SP role is stripped"),
                Strip::Aa => (
                    Metadata,
                    "AttributeAuthorityDescriptor",
                    "its attribute authority is stripped",
                ),
            };
            let is_in_place = vocabulary != Metadata || self.place() == Place::Entity;
            let is_meant = name == (vocabulary, local) || self.has_type_of(local);
            (is_in_place && is_meant).then_some(change)
        })
    }

    /// Shibboleth reads an element of any name as what its `xsi:type` says. To be safe, no prefix is looked at.
    fn has_type_of(&self, element: &str) -> bool {
        let attributes = self.reader.attributes().iter();
        attributes
            .filter(|own| own.name.ends_with(":type"))
            .any(|given| {
                let local = trim(&given.value).rsplit(':').next();
                local.and_then(|local| local.strip_suffix("Type")) == Some(element)
            })
    }

    fn strip(&mut self, element: &Element<'_>, change: &'static str) -> Result<(), Flaw> {
        self.reader.skip()?;
        self.splices
            .push((element.tag.start..self.reader.latest().end, String::new()));
        if let Some(parent) = self.open.last_mut() {
            parent.has_lost_children = true;
        }
        if let Some(labels) = self
            .labels
            .last_mut()
            .filter(|own| !own.made.contains(&change))
        {
            labels.made.push(change);
        }
        Ok(())
    }

    fn enter(&mut self, element: &Element<'a>) {
        use Vocabulary::{Assertion, EntityAttributes, Metadata, Registration};

        let name = element.expanded_name();
        let place = match (self.place(), name) {
            (Place::Group, (Metadata, "EntitiesDescriptor")) => Place::Group,
            (Place::Group, (Metadata, "EntityDescriptor")) => Place::Entity,
            (Place::Group | Place::Entity, (Metadata, "Extensions")) => Place::Extensions,
            (Place::Extensions, (EntityAttributes, "EntityAttributes")) => Place::Attributes,
            (Place::Attributes, (Assertion, "Attribute"))
                if self.reader.attribute("Name").map(trim) == Some(CATEGORY) =>
            {
                Place::Category
            }
            (Place::Category, _) => Place::Value,
            _ => Place::Other,
        };
        match (self.place(), name, self.labels.last_mut(), &mut self.slots) {
            (Place::Extensions, (Registration, "RegistrationInfo"), Some(labels), _) => {
                labels.is_registered = true
            }
            (Place::Entity, (Metadata, local), _, Some(slots)) => {
                slots.has_role |= local.ends_with("Descriptor")
            }
            _ => {}
        }
        if matches!(place, Place::Group | Place::Entity) {
            self.labels
                .push(self.labels.last().cloned().unwrap_or_default());
            self.slots = (place == Place::Entity).then(Slots::default);
        }
        self.open.push(Open {
            place,
            name: element.name,
            tag: element.tag,
            end: 0..0,
            is_extensions: name == (Metadata, "Extensions"),
            kept_children: 0,
            has_lost_children: false,
        });
    }

    fn leave(&mut self) {
        let Some(mut closed) = self.open.pop() else {
            return;
        };
        closed.end = self.reader.latest();
        let is_first_in_entity = self
            .open
            .last()
            .is_some_and(|parent| parent.place == Place::Entity && parent.kept_children == 0);
        if let Some(parent) = self.open.last_mut() {
            parent.kept_children += 1;
        }
        match (closed.place, &mut self.slots) {
            (Place::Group, _) => drop(self.labels.pop()),
            (Place::Entity, _) => self.finish_entity(&closed),
            (Place::Value, _) => self.note_category(),
            (
                Place::Extensions,
                Some(Slots {
                    extensions: slot @ None,
                    ..
                }),
            )
            | (
                Place::Attributes,
                Some(Slots {
                    attributes: slot @ None,
                    ..
                }),
            )
            | (
                Place::Category,
                Some(Slots {
                    category: slot @ None,
                    ..
                }),
            ) => *slot = Some(closed),
            (_, Some(slots)) if is_first_in_entity && closed.name.ends_with("Signature") => {
                slots.end_of_signature = Some(closed.end.end)
            }
            _ => self.cut_if_emptied(&closed),
        }
    }

    fn note_category(&mut self) {
        let value = std::mem::take(&mut self.value);
        let wanted = self
            .edits
            .categories
            .iter()
            .find(|each| *each == trim(&value));
        if let Some((labels, wanted)) = self.labels.last_mut().zip(wanted)
            && !labels.categories.contains(wanted)
        {
            labels.categories.push(wanted.clone());
        }
    }

    /// The schema allows no empty `Extensions`.
    fn cut_if_emptied(&mut self, closed: &Open<'_>) {
        if closed.is_extensions && closed.has_lost_children && closed.kept_children == 0 {
            self.splices
                .push((closed.tag.start..closed.end.end, String::new()));
        }
    }

    fn finish_entity(&mut self, entity: &Open<'_>) {
        let slots = self.slots.take().unwrap_or_default();
        let mut labels = self.labels.pop().unwrap_or_default();
        let mut extensions = String::new();
        if let Some(registration) = self
            .edits
            .registration
            .as_ref()
            .filter(|_| !labels.is_registered)
        {
            extensions += registration;
            labels.made.push("it is registered");
        }
        let missing = self
            .edits
            .categories
            .iter()
            .filter(|each| !labels.categories.contains(each));
        let values: String = missing.map(|each| attribute_value(each)).collect();
        if !values.is_empty() {
            labels.made.push("a category is added");
            match (&slots.category, &slots.attributes) {
                (Some(category), _) => self.append(category, values),
                (None, Some(attributes)) => self.append(attributes, category_attribute(&values)),
                (None, None) => extensions += &entity_attributes(&category_attribute(&values)),
            }
        }
        match &slots.extensions {
            Some(own) if extensions.is_empty() => self.cut_if_emptied(own),
            Some(own) => self.append(own, extensions),
            None if extensions.is_empty() => {}
            None => {
                let prefix = entity
                    .name
                    .strip_suffix("EntityDescriptor")
                    .unwrap_or_default();
                let name = format!("{prefix}Extensions");
                let element = format!("<{name}>{extensions}</{name}>");
                let position = slots.end_of_signature.unwrap_or(entity.tag.end + ">".len());
                self.insert(entity, position, element);
            }
        }
        self.changes.push(Changes {
            made: labels.made,
            has_lost_all_roles: entity.has_lost_children && !slots.has_role,
        });
    }

    fn append(&mut self, parent: &Open<'_>, child: String) {
        self.insert(parent, parent.end.start, child);
    }

    fn insert(&mut self, parent: &Open<'_>, position: usize, child: String) {
        let is_one_tag = parent.end.start == parent.tag.start;
        self.splices.push(if is_one_tag {
            (
                parent.tag.end..parent.end.end,
                format!(">{child}</{}>", parent.name),
            )
        } else {
            (position..position, child)
        });
    }
}

/// What is cut leaves its line ends behind. A splice within another is dropped.
fn spliced(text: &[u8], mut splices: Vec<(Range<usize>, String)>) -> Vec<u8> {
    splices.sort_by_key(|(range, _)| (range.start, range.end));
    let added: usize = splices.iter().map(|(_, new)| new.len()).sum();
    let mut result = Vec::with_capacity(text.len() + added);
    let mut position = 0;
    for (range, new) in splices {
        if let Some((kept, cut)) = text.get(position..range.start).zip(text.get(range.clone())) {
            result.extend_from_slice(kept);
            result.extend_from_slice(new.as_bytes());
            result.extend(memchr::memchr_iter(b'\n', cut).map(|_| b'\n'));
            position = range.end;
        }
    }
    result.extend_from_slice(text.get(position..).unwrap_or_default());
    result
}

fn registration(settings: &Register) -> String {
    let policy = settings.policy.iter().map(|url| {
        format!(
            "<mdrpi:RegistrationPolicy xml:lang=\"en\">{}</mdrpi:RegistrationPolicy>",
            as_text(&url.0)
        )
    });
    format!(
        "<mdrpi:RegistrationInfo xmlns:mdrpi=\"{REGISTRATION}\" registrationAuthority=\"{}\">{}</mdrpi:RegistrationInfo>",
        escape(&settings.authority.0),
        policy.collect::<String>()
    )
}

fn entity_attributes(attribute: &str) -> String {
    format!(
        "<mdattr:EntityAttributes xmlns:mdattr=\"{ENTITY_ATTRIBUTES}\">{attribute}</mdattr:EntityAttributes>"
    )
}

fn category_attribute(values: &str) -> String {
    format!(
        "<saml:Attribute xmlns:saml=\"{ASSERTION}\" Name=\"{CATEGORY}\" \
         NameFormat=\"urn:oasis:names:tc:SAML:2.0:attrname-format:uri\">{values}</saml:Attribute>"
    )
}

fn attribute_value(value: &str) -> String {
    format!(
        "<saml:AttributeValue xmlns:saml=\"{ASSERTION}\">{}</saml:AttributeValue>",
        as_text(value)
    )
}

fn as_text(line: &str) -> String {
    escape(line).replace('>', "&gt;")
}

//! A reader that accepts only well-formed XML with namespaces, and tells where each part lies.

use std::{borrow::Cow, ops::Range};

use quick_xml::{
    XmlVersion,
    events::{
        BytesStart, Event,
        attributes::{Attribute, Attributes},
    },
};

use super::{
    ASSERTION, DISCOVERY, ENTITY_ATTRIBUTES, METADATA, REGISTRATION, SHIBBOLETH, SIGNATURE, UI,
    syntax,
};

/// Lookups among these are linear, so their number must be bounded.
const MOST_ATTRIBUTES: usize = 256;
const MOST_BINDINGS: usize = 1024;

/// The tree parser and Canonical XML may copy a namespace name for each element and attribute in its
/// scope. What a name has beyond this length is counted for each of them.
const LONG_NAMESPACE: usize = 256;

/// That count may reach the size of the document and this much more.
const SPARE_ALLOWANCE: usize = 1024 * 1024;

/// What is wrong with a document.
pub type Flaw = Cow<'static, str>;

/// The namespaces that mean something to us.
#[derive(Clone, Copy, PartialEq)]
pub enum Vocabulary {
    Metadata,
    Assertion,
    Discovery,
    EntityAttributes,
    Registration,
    Shibboleth,
    Signature,
    Ui,
    /// Its name is no absolute URI, which Canonical XML forbids (section 2.1).
    Relative,
    Other,
}

/// One step through a document.
pub enum Node<'a> {
    /// An element begins. The reader has its attributes.
    Start(Element<'a>),
    /// An element ends at this position. An empty element has an end too.
    End(usize),
    /// The document is complete.
    Finished,
}

/// An element that has just begun.
pub struct Element<'a> {
    pub vocabulary: Vocabulary,
    /// With its prefix.
    pub name: &'a str,
    pub local_name: &'a str,
    pub tag: StartTag,
    /// Whether its start tag declares or uses a [relative](Vocabulary::Relative) namespace.
    pub has_relative_namespace: bool,
}

/// Where a start tag lies.
#[derive(Clone, Copy)]
pub struct StartTag {
    /// The position of its `<`.
    pub start: usize,
    pub name_end: usize,
    /// The position of its `>` or `/>`.
    pub end: usize,
}

/// A namespace declaration.
#[derive(Clone)]
pub struct Declaration {
    pub prefix: Box<str>,
    pub span: Range<usize>,
    pub is_relative: bool,
}

/// A declaration that is in force.
struct Binding {
    declaration: Declaration,
    vocabulary: Vocabulary,
    /// The bytes beyond [`LONG_NAMESPACE`] in its name and in those of the bindings before it.
    excess: usize,
}

/// Walks through a document's elements, and checks all that it passes.
pub struct Reader<'a> {
    text: &'a str,
    events: quick_xml::Reader<&'a [u8]>,
    nesting: usize,
    /// Where the latest event lies.
    latest: Range<usize>,
    /// For each open element, how many bindings were in force outside it.
    open: Vec<usize>,
    bindings: Vec<Binding>,
    /// The bytes that copies of long namespace names may still take.
    allowance: usize,
    /// Those of the latest start tag.
    attributes: Vec<Attribute<'a>>,
    /// Whether the latest start tag was an empty element's, whose end is still to be reported.
    is_end_due: bool,
    has_root: bool,
}

impl Vocabulary {
    fn of(namespace: &str) -> Self {
        match namespace {
            METADATA => Self::Metadata,
            ASSERTION => Self::Assertion,
            ENTITY_ATTRIBUTES => Self::EntityAttributes,
            REGISTRATION => Self::Registration,
            SIGNATURE => Self::Signature,
            DISCOVERY => Self::Discovery,
            SHIBBOLETH => Self::Shibboleth,
            UI => Self::Ui,
            _ if namespace.is_empty() || syntax::is_absolute_uri(namespace) => Self::Other,
            _ => Self::Relative,
        }
    }
}

impl<'a> Element<'a> {
    pub fn expanded_name(&self) -> (Vocabulary, &'a str) {
        (self.vocabulary, self.local_name)
    }
}

impl<'a> Reader<'a> {
    /// `nesting` is the greatest depth of elements that it accepts.
    pub fn new(text: &'a str, nesting: usize) -> Result<Self, &'static str> {
        syntax::check_characters(text)?;
        // quick-xml would skip a second mark, and shift its positions by it.
        if text.starts_with('\u{feff}') {
            return Err("it has two byte-order marks");
        }
        let mut events = quick_xml::Reader::from_str(text);
        events.config_mut().check_comments = true;
        Ok(Self {
            text,
            events,
            nesting,
            latest: 0..0,
            open: Vec::with_capacity(16),
            bindings: Vec::with_capacity(16),
            allowance: text.len() + SPARE_ALLOWANCE,
            attributes: Vec::with_capacity(16),
            is_end_due: false,
            has_root: false,
        })
    }

    pub fn next(&mut self) -> Result<Node<'a>, Flaw> {
        if self.is_end_due {
            self.is_end_due = false;
            return Ok(self.leave());
        }
        loop {
            let event = self.events.read_event();
            let end = usize::try_from(self.events.buffer_position()).unwrap_or(usize::MAX);
            self.latest = self.latest.end..end;
            match event.map_err(|error| error.to_string())? {
                Event::Start(tag) => return self.enter(&tag, end - ">".len()),
                Event::Empty(tag) => {
                    self.is_end_due = true;
                    return self.enter(&tag, end - "/>".len());
                }
                Event::End(_) => return Ok(self.leave()),
                Event::Eof if self.has_root && self.open.is_empty() => return Ok(Node::Finished),
                Event::Eof => return Err("it is empty or cut short".into()),
                other => self.check_content(&other)?,
            }
        }
    }

    /// The next child of the open element. None if that ends instead.
    pub fn child(&mut self) -> Result<Option<Element<'a>>, Flaw> {
        Ok(match self.next()? {
            Node::Start(element) => Some(element),
            Node::End(_) | Node::Finished => None,
        })
    }

    /// Reads to the end of the element that has just begun.
    pub fn skip(&mut self) -> Result<(), Flaw> {
        let depth = self.open.len();
        while depth > 0 && self.open.len() >= depth {
            self.next()?;
        }
        Ok(())
    }

    /// Reads to the end of the `element` that has just begun, and returns its text, trimmed.
    pub fn text_of(&mut self, element: &Element<'_>) -> Result<String, Flaw> {
        self.skip()?;
        let content = self
            .text
            .get(element.tag.end + ">".len()..self.latest.start);
        Ok(syntax::plain_text(content.unwrap_or_default())
            .trim()
            .into())
    }

    /// The line on which the latest node starts.
    pub fn line(&self) -> usize {
        let before = self.text.as_bytes().get(..self.latest.start);
        1 + memchr::memchr_iter(b'\n', before.unwrap_or_default()).count()
    }

    /// The value of an attribute of the latest start tag.
    pub fn attribute(&self, name: &str) -> Result<Option<Cow<'a, str>>, Flaw> {
        let mut attributes = self.attributes.iter();
        let found = attributes.find(|attribute| attribute.key.0 == name);
        found.map(value).transpose()
    }

    /// Where those attributes of the latest start tag lie that have one of these `names`, each
    /// with the space before it.
    pub fn attribute_spans(&self, names: &[&str]) -> impl Iterator<Item = Range<usize>> {
        self.attributes
            .iter()
            .filter(|attribute| names.contains(&attribute.key.0))
            .map(|attribute| self.span(attribute))
            .map(|span| span.start - " ".len()..span.end)
    }

    /// The namespace declarations in the latest start tag.
    pub fn own_declarations(&self) -> impl Iterator<Item = &Declaration> {
        let outside = self.open.last().copied().unwrap_or(0);
        let own = self.bindings.iter().skip(outside);
        own.map(|binding| &binding.declaration)
    }

    /// The declarations in force, without those that a later one hides.
    pub fn declarations(&self) -> Vec<Declaration> {
        let mut visible: Vec<Declaration> = self
            .bindings
            .iter()
            .rev()
            .map(|binding| binding.declaration.clone())
            .collect();
        visible.sort_by(|a, b| a.prefix.cmp(&b.prefix));
        visible.dedup_by(|a, b| a.prefix == b.prefix);
        visible
    }

    /// Whether a copy of the latest element could pass one of our limits. A merge nests it one
    /// deeper, and a copy gains the declarations in force and a few attributes.
    pub fn is_near_a_limit(&self) -> bool {
        const ADDED: usize = 4;
        self.open.len() >= self.nesting
            || self.attributes.len() + self.bindings.len() + ADDED > MOST_ATTRIBUTES
    }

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
            Event::Text(text) => syntax::check_text(text),
            Event::GeneralRef(name) => syntax::check_reference(name),
            _ => Ok(()),
        }
    }

    fn enter(&mut self, tag: &BytesStart<'_>, end: usize) -> Result<Node<'a>, Flaw> {
        if self.open.len() >= self.nesting {
            let nesting = self.nesting;
            return Err(format!("it is nested deeper than limits.nesting ({nesting})").into());
        }
        let is_second_root = self.open.is_empty() && self.has_root;
        self.has_root = true;
        self.open.push(self.bindings.len());

        let start = self.latest.start;
        let inside = self.text.get(start + "<".len()..end).unwrap_or_default();
        let name = inside.get(..tag.name().0.len()).unwrap_or_default();
        self.read_attributes(inside, name)?;
        let has_relative_attribute = self.bind_prefixes()?;
        self.charge_for_long_names()?;
        let (prefix, local_name) = syntax::split_name(name)?;
        let vocabulary = self.vocabulary(prefix)?;
        if is_second_root {
            return Err("it has several root elements".into());
        }
        Ok(Node::Start(Element {
            vocabulary,
            name,
            local_name,
            tag: StartTag {
                start,
                name_end: start + "<".len() + name.len(),
                end,
            },
            has_relative_namespace: has_relative_attribute || vocabulary == Vocabulary::Relative,
        }))
    }

    fn leave(&mut self) -> Node<'a> {
        if let Some(outside) = self.open.pop() {
            self.bindings.truncate(outside);
        }
        Node::End(self.latest.end)
    }

    /// `inside` is a start tag without its angle brackets.
    fn read_attributes(&mut self, inside: &'a str, name: &str) -> Result<(), Flaw> {
        self.attributes.clear();
        // Few tags hold either byte, so one search saves a check of each value.
        let has_markup = memchr::memchr2(b'<', b'&', inside.as_bytes()).is_some();
        // quick-xml's own check for repeats allocates for each tag.
        let mut all = Attributes::new(inside, name.len());
        for attribute in all.with_checks(false).take(MOST_ATTRIBUTES + 1) {
            let attribute = attribute.map_err(|error| error.to_string())?;
            if has_markup {
                syntax::check_attribute_value(&attribute.value)?;
            }
            let mut earlier = self.attributes.iter();
            if earlier.any(|earlier| earlier.key == attribute.key) {
                return Err(format!("the attribute {} is a duplicate", attribute.key.0).into());
            }
            self.attributes.push(attribute);
        }
        Ok(())
    }

    /// Checks the attributes of the latest start tag, and binds the prefixes that they declare.
    /// Returns whether any of them declares or uses a relative namespace.
    fn bind_prefixes(&mut self) -> Result<bool, Flaw> {
        let mut has_relative = false;
        let mut used_prefixes = Vec::new();
        for attribute in &self.attributes {
            let span = self.span(attribute);
            let before = self.text.as_bytes().get(span.start.wrapping_sub(1));
            if !before.is_some_and(u8::is_ascii_whitespace) {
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
            let vocabulary = Vocabulary::of(&value(attribute)?);
            let declaration = Declaration {
                prefix: prefix.into(),
                span,
                is_relative: vocabulary == Vocabulary::Relative,
            };
            has_relative |= declaration.is_relative;
            let excess = self.excess() + attribute.value.len().saturating_sub(LONG_NAMESPACE);
            self.bindings.push(Binding {
                declaration,
                vocabulary,
                excess,
            });
        }
        if self.attributes.len() > MOST_ATTRIBUTES || self.bindings.len() > MOST_BINDINGS {
            let most = format!("{MOST_ATTRIBUTES} attributes or {MOST_BINDINGS} namespaces");
            return Err(format!("an element has over {most}").into());
        }
        for prefix in used_prefixes {
            has_relative |= self.vocabulary(prefix)? == Vocabulary::Relative;
        }
        Ok(has_relative)
    }

    /// That of all bindings in force.
    fn excess(&self) -> usize {
        self.bindings.last().map_or(0, |last| last.excess)
    }

    /// A name that is merely odd passes. One that would multiply the document fails it.
    fn charge_for_long_names(&mut self) -> Result<(), Flaw> {
        let excess = self.excess();
        let copies = 1 + self.attributes.len();
        let Some(left) = self.allowance.checked_sub(excess.saturating_mul(copies)) else {
            let name = format!("a namespace name of over {LONG_NAMESPACE} bytes");
            return Err(format!("{name} applies to too many elements").into());
        };
        self.allowance = left;
        Ok(())
    }

    fn vocabulary(&self, prefix: &str) -> Result<Vocabulary, Flaw> {
        // Prefixes are so short that a loop beats a call to memcmp.
        let binding = self
            .bindings
            .iter()
            .rfind(|binding| binding.declaration.prefix.bytes().eq(prefix.bytes()));
        match binding {
            Some(binding) => Ok(binding.vocabulary),
            None if matches!(prefix, "" | "xml") => Ok(Vocabulary::Other),
            None => Err(format!("the prefix {prefix} is not declared").into()),
        }
    }

    /// From an attribute's name to its closing quote.
    fn span(&self, attribute: &Attribute<'_>) -> Range<usize> {
        let value_start = self.position_of(&attribute.value);
        let end = value_start.wrapping_add(attribute.value.len() + "\"".len());
        self.position_of(attribute.key.0)..end
    }

    /// `part` is a slice of our text.
    fn position_of(&self, part: &str) -> usize {
        part.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr())
    }
}

fn value<'a>(attribute: &Attribute<'a>) -> Result<Cow<'a, str>, Flaw> {
    attribute
        .normalized_value(XmlVersion::Implicit1_0)
        .map_err(|error| error.to_string().into())
}

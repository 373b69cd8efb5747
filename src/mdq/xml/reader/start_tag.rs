//! Start tags: their names and attributes, and the namespaces that they declare and use.

use std::{borrow::Cow, ops::Range};

use memchr::memmem;
use quick_xml::events::attributes::Attributes;

use super::{DEEPEST, Flaw, Node, Reader};
use crate::mdq::xml::{
    syntax,
    vocabulary::{Vocabulary, XML, XMLNS},
};

/// More attributes and declarations in one tag are a defect.
const MOST_ATTRIBUTES: usize = 256;

/// Java's parsers refuse a longer one by default.
pub const LONGEST_NAME: usize = 1000;
const LONGEST_PREFIX: usize = LONGEST_NAME - "xmlns:".len();

/// Lookups among bindings and attributes are linear, so reading fails with more than this.
const MOST_NAMES: usize = 1024;

/// Canonical XML may copy a namespace name for each element and attribute in its scope. What a name
/// has beyond this length is counted for each of them.
const LONG_NAMESPACE: usize = 256;

/// An element that has just begun.
pub struct Element<'a> {
    pub vocabulary: Vocabulary,
    /// With its prefix.
    pub name: &'a str,
    pub prefix: &'a str,
    pub local_name: &'a str,
    pub tag: StartTag,
    /// Whether its start tag declares or uses an [unsignable](Vocabulary::Unsignable) namespace.
    pub has_unsignable_namespace: bool,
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

/// An attribute that declares no namespace.
#[derive(Clone)]
pub struct Attribute<'a> {
    /// With its prefix.
    pub name: &'a str,
    pub prefix: &'a str,
    pub local_name: &'a str,
    pub namespace: Cow<'a, str>,
    pub value: Cow<'a, str>,
    /// From the space before its name to its closing quote.
    pub span: Range<usize>,
}

/// Where a namespace declaration lies, for copying it elsewhere.
#[derive(Clone)]
pub struct Declaration {
    pub prefix: Box<str>,
    /// The namespace's name as it is written, with its quotes.
    pub quoted: Range<usize>,
    pub is_unsignable: bool,
}

/// A declaration that is in force.
#[derive(Clone)]
pub struct Binding<'a> {
    pub prefix: &'a str,
    pub namespace: Cow<'a, str>,
    quoted: Range<usize>,
    vocabulary: Vocabulary,
    /// The bytes beyond [`LONG_NAMESPACE`] in its name and in those of the bindings before it.
    excess: usize,
}

impl<'a> Element<'a> {
    pub fn expanded_name(&self) -> (Vocabulary, &'a str) {
        (self.vocabulary, self.local_name)
    }
}

impl Declaration {
    /// Whether an element with this `text` could use it. A prefix may also stand where only a schema
    /// sees it, as in `xsi:type`, and may there be written with character references.
    pub fn may_be_used_in(&self, text: &str) -> bool {
        let has = |part: &str| memmem::find(text.as_bytes(), part.as_bytes()).is_some();
        self.prefix.is_empty() || has(&format!("{}:", self.prefix)) || has("&#")
    }
}

impl<'a> Reader<'a> {
    /// Those of the latest start tag.
    pub fn attributes(&self) -> &[Attribute<'a>] {
        &self.attributes
    }

    /// The value of an attribute of the latest start tag.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        let attribute = self.attributes.iter().find(|each| each.name == name)?;
        Some(&attribute.value)
    }

    /// All that are in force or hidden by a later one, the innermost last.
    pub fn bindings(&self) -> &[Binding<'a>] {
        &self.bindings
    }

    /// Those that the innermost open element declares.
    pub fn own_bindings(&self) -> &[Binding<'a>] {
        let outside = self.open.last().copied().unwrap_or(0);
        self.bindings.get(outside..).unwrap_or_default()
    }

    /// The namespace that `prefix` stands for now. It is empty if there is none.
    pub fn namespace(&self, prefix: &str) -> Cow<'a, str> {
        match self.binding(prefix) {
            Some(binding) => binding.namespace.clone(),
            None if prefix == "xml" => XML.into(),
            None => "".into(),
        }
    }

    /// The declarations in force, without those that a later one hides.
    pub fn declarations(&self) -> Vec<Declaration> {
        let all = self.bindings.iter().rev().map(|binding| Declaration {
            prefix: binding.prefix.into(),
            quoted: binding.quoted.clone(),
            is_unsignable: binding.vocabulary == Vocabulary::Unsignable,
        });
        let mut visible: Vec<_> = all.collect();
        visible.sort_by(|a, b| a.prefix.cmp(&b.prefix));
        visible.dedup_by(|a, b| a.prefix == b.prefix);
        visible
    }

    /// Whether a copy of the latest element could pass one of our limits. A merge nests it one
    /// deeper, and a copy gains the declarations in force and a few attributes.
    pub fn is_near_a_limit(&self) -> bool {
        const ADDED: usize = 4;
        self.depth() >= self.nesting
            || self.attributes.len() + self.bindings.len() + ADDED > MOST_ATTRIBUTES
    }

    /// `inside` is a start tag without its angle brackets.
    pub(super) fn enter(&mut self, inside: &'a str, name_length: usize) -> Result<Node<'a>, Flaw> {
        if self.open.is_empty() && self.has_root {
            return Err("it has several root elements".into());
        }
        if self.depth() >= self.nesting.min(DEEPEST) {
            let flaw = format!("it is nested deeper than limits.nesting ({})", self.nesting);
            if self.depth() >= DEEPEST {
                return Err(flaw.into());
            }
            self.note(flaw);
        }
        self.has_root = true;
        self.open.push(self.bindings.len());
        self.read_attributes(inside, name_length)?;
        self.charge_for_long_names()?;

        let name = inside.get(..name_length).unwrap_or_default();
        let (prefix, local_name) = self.split_name(name);
        let vocabulary = self.vocabulary(prefix);
        let uses_unsignable = self.resolve_attributes() || vocabulary == Vocabulary::Unsignable;
        let mut declared = self.own_bindings().iter().map(|own| own.vocabulary);
        let start = self.latest.start;
        Ok(Node::Start(Element {
            vocabulary,
            name,
            prefix,
            local_name,
            tag: StartTag {
                start,
                name_end: start + "<".len() + name.len(),
                end: start + "<".len() + inside.len(),
            },
            has_unsignable_namespace: uses_unsignable
                || declared.any(|own| own == Vocabulary::Unsignable),
        }))
    }

    fn read_attributes(&mut self, inside: &'a str, name_length: usize) -> Result<(), Flaw> {
        self.attributes.clear();
        // quick-xml's own check for repeats allocates for each tag, and knows no namespaces.
        for attribute in Attributes::new(inside, name_length).with_checks(false) {
            let Ok(attribute) = attribute else {
                self.note_ill_formed("an attribute lacks its value, or the quotes around it");
                continue;
            };
            let value_start = self.position_of(&attribute.value);
            let value_end = value_start.wrapping_add(attribute.value.len());
            let written = self.text.get(value_start..value_end).unwrap_or_default();
            let space = self.position_of(attribute.key.0).wrapping_sub(1);
            self.read_attribute(attribute.key.0, written, space..value_end.wrapping_add(1));
            if self.attributes.len().max(self.bindings.len()) > MOST_NAMES {
                let most = format!("{MOST_NAMES} attributes or namespaces");
                return Err(format!("an element has over {most}").into());
            }
        }
        if self.attributes.len() + self.own_bindings().len() > MOST_ATTRIBUTES {
            let flaw = format!("an element has over {MOST_ATTRIBUTES} attributes");
            // Declarations that nothing uses may have been added after signing.
            if self.attributes.len() > MOST_ATTRIBUTES {
                self.note(flaw);
            } else {
                self.note_ill_formed(flaw);
            }
        }
        Ok(())
    }

    fn read_attribute(&mut self, name: &'a str, written: &'a str, span: Range<usize>) {
        let before = self.text.as_bytes().get(span.start);
        if !before.is_some_and(u8::is_ascii_whitespace) {
            self.note_ill_formed("no space stands before an attribute");
        }
        let value = syntax::attribute_value(written).unwrap_or_else(|| {
            self.note_ill_formed(
                "an attribute value holds \"<\", or an \"&\" that is no reference",
            );
            written.into()
        });
        let quoted = span.end.saturating_sub(written.len() + "''".len())..span.end;
        match self.split_name(name) {
            ("", "xmlns") => self.bind("", value, quoted),
            ("xmlns", prefix) => self.bind(prefix, value, quoted),
            (prefix, local_name) => self.attributes.push(Attribute {
                name,
                prefix,
                local_name,
                namespace: "".into(),
                value,
                span,
            }),
        }
    }

    /// By the constraints of Namespaces in XML 1.0, section 3.
    fn bind(&mut self, prefix: &'a str, namespace: Cow<'a, str>, quoted: Range<usize>) {
        if prefix.len() > LONGEST_PREFIX {
            self.note_ill_formed(format!("a prefix has over {LONGEST_PREFIX} bytes"));
        } else if self.own_bindings().iter().any(|own| own.prefix == prefix) {
            self.note_ill_formed("a namespace declaration is a duplicate");
        } else if namespace.is_empty() && !prefix.is_empty() {
            self.note_ill_formed("a prefix is bound to no namespace");
        } else if prefix == "xmlns" || namespace == XMLNS || (prefix == "xml") != (namespace == XML)
        {
            self.note_ill_formed("a reserved prefix or namespace is bound anew");
        }
        self.bindings.push(Binding {
            prefix,
            quoted,
            vocabulary: Vocabulary::of(&namespace),
            excess: self.excess() + namespace.len().saturating_sub(LONG_NAMESPACE),
            namespace,
        });
    }

    /// Gives the attributes their namespaces, and returns whether any of those is unsignable.
    fn resolve_attributes(&mut self) -> bool {
        let mut attributes = std::mem::take(&mut self.attributes);
        let mut has_unsignable = false;
        for attribute in attributes.iter_mut().filter(|each| !each.prefix.is_empty()) {
            has_unsignable |= self.vocabulary(attribute.prefix) == Vocabulary::Unsignable;
            attribute.namespace = self.namespace(attribute.prefix);
        }
        for (index, attribute) in attributes.iter().enumerate() {
            let mut earlier = attributes.iter().take(index);
            if earlier.any(|other| {
                other.local_name == attribute.local_name && other.namespace == attribute.namespace
            }) {
                self.note(format!("the attribute {} is a duplicate", attribute.name));
                break;
            }
        }
        self.attributes = attributes;
        has_unsignable
    }

    fn split_name(&mut self, name: &'a str) -> (&'a str, &'a str) {
        if name.len() > LONGEST_NAME {
            self.note(format!("a name has over {LONGEST_NAME} bytes"));
        }
        syntax::split_name(name).unwrap_or_else(|| {
            self.note("a name is malformed");
            ("", name)
        })
    }

    fn vocabulary(&mut self, prefix: &str) -> Vocabulary {
        if let Some(binding) = self.binding(prefix) {
            return binding.vocabulary;
        }
        if !matches!(prefix, "" | "xml") {
            self.note(format!("the prefix {prefix} is not declared"));
        }
        Vocabulary::Other
    }

    fn binding(&self, prefix: &str) -> Option<&Binding<'a>> {
        // Prefixes are so short that a loop beats a call to memcmp.
        let mut bindings = self.bindings.iter();
        bindings.rfind(|each| {
            each.prefix.len() == prefix.len() && each.prefix.bytes().eq(prefix.bytes())
        })
    }

    /// That of all bindings in force.
    fn excess(&self) -> usize {
        self.bindings.last().map_or(0, |last| last.excess)
    }

    /// A name that is merely odd passes. One that would multiply the document fails it.
    fn charge_for_long_names(&mut self) -> Result<(), Flaw> {
        let copies = 1 + self.attributes.len() + self.own_bindings().len();
        let cost = self.excess().saturating_mul(copies);
        let Some(left) = self.allowance.checked_sub(cost) else {
            let name = format!("a namespace name of over {LONG_NAMESPACE} bytes");
            return Err(format!("{name} applies to too many elements").into());
        };
        self.allowance = left;
        Ok(())
    }

    /// `part` is a slice of our text.
    fn position_of(&self, part: &str) -> usize {
        part.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr())
    }
}

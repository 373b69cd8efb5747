//! A reader of XML with namespaces, which checks all that it passes and tells where each part lies.
//!
//! It fails only where the structure of the document is lost. For anything else that is not
//! well-formed it notes a [`Defect`] and goes on, so that its caller can confine the damage.

mod start_tag;

use std::{borrow::Cow, ops::Range};

use quick_xml::events::Event;

pub use self::start_tag::{Attribute, Declaration, Element, StartTag};
use self::start_tag::{Binding, LONGEST_NAME};
use super::syntax;

/// Reading fails at this depth, whatever `limits.nesting` is.
const DEEPEST: usize = 4096;

/// Copies of long namespace names may take the size of the document, and this much more.
const SPARE_ALLOWANCE: usize = 1024 * 1024;

/// What is wrong with a document.
pub type Flaw = Cow<'static, str>;

/// Something that is wrong with one node.
#[derive(Clone)]
pub struct Defect {
    pub flaw: Flaw,
    /// Whether it shows in the canonical form. Any other may have been added after signing.
    pub can_be_signed: bool,
}

/// One step through a document.
pub enum Node<'a> {
    /// An element begins. The reader has its attributes.
    Start(Element<'a>),
    /// An element ends at this position. An empty element has an end too.
    End(usize),
    /// Some of an element's characters, however they were written.
    Text(Cow<'a, str>),
    Comment(&'a str),
    /// A processing instruction's target and data.
    Instruction(&'a str, &'a str),
    /// The document is complete.
    Finished,
}

/// Walks through a document.
#[derive(Clone)]
pub struct Reader<'a> {
    text: &'a str,
    events: quick_xml::Reader<&'a [u8]>,
    nesting: usize,
    /// Where the latest node lies.
    latest: Range<usize>,
    /// For each open element, how many bindings were in force outside it.
    open: Vec<usize>,
    bindings: Vec<Binding<'a>>,
    /// The bytes that copies of long namespace names may still take.
    allowance: usize,
    /// Those of the latest start tag, without its namespace declarations.
    attributes: Vec<Attribute<'a>>,
    defect: Option<Defect>,
    /// Whether the latest start tag was an empty element's, whose end is still to be reported.
    is_end_due: bool,
    has_root: bool,
    /// Whether there is one anywhere in the text. Only then is each node searched for it.
    has_forbidden_character: bool,
}

impl<'a> Reader<'a> {
    /// `text` has no XML declaration. An element that is deeper than `nesting` is a defect.
    pub fn new(text: &'a str, nesting: usize) -> Result<Self, Flaw> {
        // quick-xml would skip a second mark, and shift its positions by it.
        if text.starts_with('\u{feff}') {
            return Err("it has two byte-order marks".into());
        }
        let mut events = quick_xml::Reader::from_str(text);
        events.config_mut().allow_dangling_amp = true;
        Ok(Self {
            text,
            events,
            nesting,
            latest: 0..0,
            open: Vec::with_capacity(16),
            bindings: Vec::with_capacity(16),
            allowance: text.len() + SPARE_ALLOWANCE,
            attributes: Vec::with_capacity(16),
            defect: None,
            is_end_due: false,
            has_root: false,
            has_forbidden_character: syntax::has_forbidden_character(text),
        })
    }

    /// For `text` that has been written from what another reader has accepted.
    pub fn of_own(text: &'a [u8]) -> Result<Self, Flaw> {
        let text = str::from_utf8(text).map_err(|error| error.to_string())?;
        let mut reader = Self::new(text, DEEPEST)?;
        reader.allowance = usize::MAX;
        Ok(reader)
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
            let event = event.map_err(|error| error.to_string())?;
            let written = self.written(self.latest());
            if self.has_forbidden_character && syntax::has_forbidden_character(written) {
                self.note_ill_formed("it holds a character that XML forbids");
            }
            return match event {
                Event::Start(tag) => self.enter(inside(written, "<", ">")?, tag.name().0.len()),
                Event::Empty(tag) => {
                    self.is_end_due = true;
                    self.enter(inside(written, "<", "/>")?, tag.name().0.len())
                }
                Event::End(_) => Ok(self.leave()),
                Event::Comment(_) => Ok(self.comment(inside(written, "<!--", "-->")?)),
                Event::PI(_) | Event::Decl(_) => Ok(self.instruction(inside(written, "<?", "?>")?)),
                Event::DocType(_) => Err("XML with a DOCTYPE is refused".into()),
                Event::Eof if self.has_root && self.open.is_empty() => Ok(Node::Finished),
                Event::Eof => Err("it is empty or cut short".into()),
                Event::Text(_) if self.open.is_empty() && syntax::trim(written).is_empty() => {
                    continue;
                }
                _ if self.open.is_empty() => Err("text stands outside the root element".into()),
                Event::Text(_) => Ok(self.characters(written)),
                Event::GeneralRef(_) => Ok(self.reference(inside(written, "&", ";")?)),
                Event::CData(_) => {
                    let text = inside(written, "<![CDATA[", "]]>")?;
                    Ok(Node::Text(syntax::with_line_feeds(text)))
                }
            };
        }
    }

    /// What has been wrong with the nodes since the last call.
    pub fn take_defect(&mut self) -> Option<Defect> {
        self.defect.take()
    }

    /// The length of the whole text.
    pub fn size(&self) -> usize {
        self.text.len()
    }

    /// A part of the text, as it is written.
    pub fn written(&self, range: Range<usize>) -> &'a str {
        self.text.get(range).unwrap_or_default()
    }

    /// Where the latest node lies. An empty element's end lies where its start does.
    pub fn latest(&self) -> Range<usize> {
        self.latest.clone()
    }

    /// How many elements are open.
    pub fn depth(&self) -> usize {
        self.open.len()
    }

    /// The line on which the latest node starts.
    pub fn line(&self) -> usize {
        1 + self.line_ends_in(0..self.latest.start)
    }

    pub fn line_ends_in(&self, range: Range<usize>) -> usize {
        let text = self.text.as_bytes().get(range);
        memchr::memchr_iter(b'\n', text.unwrap_or_default()).count()
    }

    /// The next child of the open element. None if that ends instead.
    pub fn child(&mut self) -> Result<Option<Element<'a>>, Flaw> {
        loop {
            match self.next()? {
                Node::Start(element) => return Ok(Some(element)),
                Node::End(_) | Node::Finished => return Ok(None),
                _ => {}
            }
        }
    }

    /// Reads to the end of the element that has just begun.
    pub fn skip(&mut self) -> Result<(), Flaw> {
        self.read_element(|_| {})
    }

    /// Reads to the end of the element that has just begun, and returns all its text, trimmed.
    pub fn text(&mut self) -> Result<String, Flaw> {
        let mut all = String::new();
        self.read_element(|text| all.push_str(text))?;
        Ok(all.trim().into())
    }

    fn read_element(&mut self, mut take: impl FnMut(&str)) -> Result<(), Flaw> {
        let depth = self.depth();
        while depth > 0 && self.depth() >= depth {
            if let Node::Text(text) = self.next()? {
                take(&text);
            }
        }
        Ok(())
    }

    fn leave(&mut self) -> Node<'a> {
        if let Some(outside) = self.open.pop() {
            self.bindings.truncate(outside);
        }
        Node::End(self.latest.end)
    }

    fn characters(&mut self, written: &'a str) -> Node<'a> {
        if memchr::memchr3(b'&', b'>', b'\r', written.as_bytes()).is_none() {
            return Node::Text(written.into());
        }
        if written.contains('&') {
            self.note_ill_formed("an ampersand is not written as &amp;");
        } else if written.contains("]]>") {
            self.note_ill_formed("text holds \"]]>\"");
        }
        Node::Text(syntax::with_line_feeds(written))
    }

    fn reference(&mut self, name: &str) -> Node<'a> {
        let character = syntax::resolve(name);
        if character.is_none() {
            self.note_ill_formed("a reference names no entity or character of XML");
        }
        Node::Text(character.into_iter().collect())
    }

    fn comment(&mut self, text: &'a str) -> Node<'a> {
        if text.contains("--") || text.ends_with('-') {
            self.note_ill_formed("a comment holds \"--\"");
        }
        Node::Comment(text)
    }

    fn instruction(&mut self, text: &'a str) -> Node<'a> {
        let (target, data) = text.split_once(syntax::is_space).unwrap_or((text, ""));
        if target.eq_ignore_ascii_case("xml") {
            self.note_ill_formed("an XML declaration is malformed or out of place");
        } else if syntax::split_name(target) != Some(("", target)) || target.len() > LONGEST_NAME {
            self.note("the target of a processing instruction is malformed");
        }
        Node::Instruction(target, data.trim_start_matches(syntax::is_space))
    }

    /// Notes a defect that shows in the canonical form.
    fn note(&mut self, flaw: impl Into<Flaw>) {
        self.defect.get_or_insert_with(|| Defect {
            flaw: flaw.into(),
            can_be_signed: true,
        });
    }

    /// Notes a defect that the canonical form may hide.
    fn note_ill_formed(&mut self, flaw: impl Into<Flaw>) {
        self.defect = Some(Defect {
            flaw: flaw.into(),
            can_be_signed: false,
        });
    }
}

/// What stands in the `written` markup between its `start` and its `end`.
fn inside<'a>(written: &'a str, start: &str, end: &str) -> Result<&'a str, Flaw> {
    let text = written
        .strip_prefix(start)
        .and_then(|rest| rest.strip_suffix(end));
    text.ok_or_else(|| format!("expected {start} and {end}").into())
}

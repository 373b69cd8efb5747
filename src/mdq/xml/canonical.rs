//! Canonical XML 1.0 and 1.1, and Exclusive XML Canonicalization, from a reader's nodes.
//!
//! It is given a whole document, or one element with all that is in it. An enveloped signature may be
//! left out. No other subset occurs in SAML, so no tree is needed.

use std::borrow::Cow;

use super::{
    reader::{Attribute, Element, Flaw, Node, Reader},
    syntax::{self, has_byte},
};

pub const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";

/// The output is handed on in pieces of about this size.
const PIECE: usize = 32 * 1024;

/// No document has more prefixes in force than this, so a longer list is not read on.
const MOST_PREFIXES: usize = 1024;

/// One way to make the canonical form.
#[derive(Clone, Default)]
pub struct Method {
    kind: Kind,
    pub keeps_comments: bool,
    /// Those that the exclusive form treats as the inclusive one does. The default namespace has "".
    inclusive_prefixes: Vec<String>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Kind {
    #[default]
    Inclusive,
    Inclusive11,
    Exclusive,
}

/// A prefix and its namespace.
type Namespace<'a> = (&'a str, Cow<'a, str>);

/// A canonical form while it is being made.
pub struct Canonical<'a> {
    method: Method,
    /// What has been made and not yet handed on.
    output: Vec<u8>,
    /// The name of each open element, and how many namespaces had been written outside it.
    open: Vec<(&'a str, usize)>,
    /// The declarations in the output's open elements.
    written: Vec<Namespace<'a>>,
    /// The `xml:` attributes of the elements around the first one, the innermost last.
    surrounding: Vec<Attribute<'a>>,
    is_after_root: bool,
}

impl Method {
    /// None if no canonicalisation has this `uri`.
    pub fn named(uri: &str, prefix_list: &str) -> Option<Self> {
        let plain = uri.strip_suffix("#WithComments");
        let kind = match plain.unwrap_or(uri) {
            "http://www.w3.org/TR/2001/REC-xml-c14n-20010315" => Kind::Inclusive,
            "http://www.w3.org/2006/12/xml-c14n11" => Kind::Inclusive11,
            _ if matches!(uri.strip_prefix(EXCLUSIVE), Some("" | "WithComments")) => {
                Kind::Exclusive
            }
            _ => return None,
        };
        let prefixes = prefix_list.split_ascii_whitespace().take(MOST_PREFIXES);
        let prefixes = prefixes.map(|prefix| if prefix == "#default" { "" } else { prefix });
        let mut inclusive_prefixes: Vec<_> = prefixes.map(String::from).collect();
        inclusive_prefixes.sort_unstable();
        Some(Self {
            kind,
            keeps_comments: plain.is_some(),
            inclusive_prefixes,
        })
    }

    /// Whether `prefix` is declared where it comes into force, and not only where it is used.
    fn includes(&self, prefix: &str) -> bool {
        let listed = &self.inclusive_prefixes;
        self.kind != Kind::Exclusive || listed.binary_search_by(|own| (**own).cmp(prefix)).is_ok()
    }

    /// Whether the first element takes this `xml:` attribute from an element that is left out.
    fn inherits(&self, attribute: &Attribute<'_>) -> bool {
        match self.kind {
            Kind::Inclusive => true,
            // Several `xml:base` would have to be joined, but the schema allows none in a signature.
            Kind::Inclusive11 => matches!(attribute.local_name, "lang" | "space" | "base"),
            Kind::Exclusive => false,
        }
    }
}

impl<'a> Canonical<'a> {
    pub fn new(method: Method) -> Self {
        Self {
            method,
            output: Vec::new(),
            open: Vec::with_capacity(16),
            written: Vec::with_capacity(16),
            surrounding: Vec::new(),
            is_after_root: false,
        }
    }

    /// The canonical form of the element that starts at `position`, ahead of the `reader`.
    pub fn of_element(
        mut reader: Reader<'a>,
        position: usize,
        method: Method,
    ) -> Result<Vec<u8>, Flaw> {
        let mut canonical = Self::new(method);
        let mut around: Vec<Vec<Attribute<'a>>> = Vec::new();
        let mut node = reader.next()?;
        loop {
            match &node {
                Node::Start(element) if element.tag.start == position => break,
                Node::Start(_) => around.push(reader.attributes().into()),
                Node::End(_) => drop(around.pop()),
                Node::Finished => return Err("the element is missing".into()),
                _ => {}
            }
            node = reader.next()?;
        }
        canonical.surrounding = around.concat();
        canonical.take(&node, &reader);
        while !canonical.open.is_empty() {
            canonical.take(&reader.next()?, &reader);
        }
        Ok(canonical.output)
    }

    /// Adds the `node` that `reader` has just given.
    pub fn take(&mut self, node: &Node<'a>, reader: &Reader<'a>) {
        match node {
            Node::Start(element) => self.start_tag(element, reader),
            Node::End(_) => self.end_tag(),
            Node::Text(text) => escape_text(text, &mut self.output),
            Node::Comment(text) if self.method.keeps_comments => self.aside(&["<!--", text, "-->"]),
            Node::Instruction(target, "") => self.aside(&["<?", target, "?>"]),
            Node::Instruction(target, data) => self.aside(&["<?", target, " ", data, "?>"]),
            Node::Comment(_) | Node::Finished => {}
        }
    }

    /// Gives `sink` what has been made, once that is enough for a piece or the root has ended.
    pub fn hand_on(&mut self, sink: impl FnOnce(&[u8])) {
        if self.output.len() >= PIECE || self.is_after_root {
            sink(&self.output);
            self.output.clear();
        }
    }

    fn start_tag(&mut self, element: &Element<'a>, reader: &Reader<'a>) {
        let is_first = self.open.is_empty();
        let outside = self.written.len();
        self.open.push((element.name, outside));
        self.choose_namespaces(element, reader, is_first);

        let output = &mut self.output;
        output.push(b'<');
        output.extend_from_slice(element.name.as_bytes());
        let declared = self.written.get_mut(outside..).unwrap_or_default();
        declared.sort_unstable();
        for (prefix, namespace) in declared {
            let colon = if prefix.is_empty() { "" } else { ":" };
            write_attribute(&["xmlns", colon, prefix], namespace, output);
        }
        let own = reader.attributes();
        if own.is_sorted_by_key(sort_key) && self.surrounding.is_empty() {
            for attribute in own {
                write_attribute(&[attribute.name], &attribute.value, output);
            }
        } else {
            self.write_in_order(own);
        }
        self.output.push(b'>');
    }

    fn write_in_order(&mut self, own: &[Attribute<'a>]) {
        let surrounding = std::mem::take(&mut self.surrounding);
        let mut attributes: Vec<_> = own.iter().collect();
        for outer in surrounding.iter().rev() {
            if outer.prefix == "xml"
                && self.method.inherits(outer)
                && attributes.iter().all(|inner| inner.name != outer.name)
            {
                attributes.push(outer);
            }
        }
        attributes.sort_by_key(|attribute| sort_key(attribute));
        for attribute in attributes {
            write_attribute(&[attribute.name], &attribute.value, &mut self.output);
        }
    }

    /// Adds to `written` the declarations that the start tag of `element` needs.
    fn choose_namespaces(&mut self, element: &Element<'a>, reader: &Reader<'a>, is_first: bool) {
        let new = if is_first {
            reader.bindings()
        } else {
            reader.own_bindings()
        };
        for binding in new {
            if self.method.includes(binding.prefix) {
                self.declare(binding.prefix, reader);
            }
        }
        self.declare(element.prefix, reader);
        for attribute in reader.attributes() {
            if !attribute.prefix.is_empty() {
                self.declare(attribute.prefix, reader);
            }
        }
    }

    /// Declares `prefix`, unless the output has it with its present meaning already.
    fn declare(&mut self, prefix: &'a str, reader: &Reader<'a>) {
        let namespace = reader.namespace(prefix);
        let in_output = self.written.iter().rfind(|(own, _)| *own == prefix);
        if prefix != "xml" && namespace != in_output.map_or("", |(_, namespace)| namespace) {
            self.written.push((prefix, namespace));
        }
    }

    fn end_tag(&mut self) {
        if let Some((name, outside)) = self.open.pop() {
            self.written.truncate(outside);
            self.output.extend_from_slice(b"</");
            self.output.extend_from_slice(name.as_bytes());
            self.output.push(b'>');
        }
        self.is_after_root = self.open.is_empty();
    }

    /// A comment or an instruction. Outside the root, a line feed stands on the side toward that.
    fn aside(&mut self, parts: &[&str]) {
        if self.is_after_root {
            self.output.push(b'\n');
        }
        for part in parts {
            let part = syntax::with_line_feeds(part);
            self.output.extend_from_slice(part.as_bytes());
        }
        if self.open.is_empty() && !self.is_after_root {
            self.output.push(b'\n');
        }
    }
}

/// Gives `sink` the exclusive form of an element of our own writing. It declares all that it uses, but
/// will stand below a parent whose start tag has the `outer` declaration, if there is one.
pub fn canonicalise_child(
    text: &[u8],
    outer: Option<(&'static str, &'static str)>,
    mut sink: impl FnMut(&[u8]),
) -> Result<(), Flaw> {
    let mut reader = Reader::of_own(text)?;
    let mut canonical = Canonical::new(Method {
        kind: Kind::Exclusive,
        ..Method::default()
    });
    let outer = outer.map(|(prefix, namespace)| (prefix, namespace.into()));
    canonical.written.extend(outer);
    while !canonical.is_after_root {
        canonical.take(&reader.next()?, &reader);
        canonical.hand_on(&mut sink);
    }
    // No one could verify a signature over what is not well-formed.
    let defect = reader.take_defect().filter(|defect| !defect.can_be_signed);
    defect.map_or(Ok(()), |defect| Err(defect.flaw))
}

fn sort_key<'a>(attribute: &'a Attribute<'_>) -> (&'a str, &'a str) {
    (&attribute.namespace, attribute.local_name)
}

fn write_attribute(name: &[&str], value: &str, output: &mut Vec<u8>) {
    output.push(b' ');
    for part in name {
        output.extend_from_slice(part.as_bytes());
    }
    output.extend_from_slice(b"=\"");
    let is_special = |byte| (byte < b' ') | (byte == b'&') | (byte == b'<') | (byte == b'"');
    escape(value, is_special, output);
    output.push(b'"');
}

fn escape_text(text: &str, output: &mut Vec<u8>) {
    let is_special = |byte| (byte == b'\r') | (byte == b'&') | (byte == b'<') | (byte == b'>');
    escape(text, is_special, output);
}

fn escape(text: &str, is_special: impl Fn(u8) -> bool, output: &mut Vec<u8>) {
    if !has_byte(text, &is_special) {
        return output.extend_from_slice(text.as_bytes());
    }
    for byte in text.bytes() {
        match byte {
            _ if !is_special(byte) => output.push(byte),
            b'&' => output.extend_from_slice(b"&amp;"),
            b'<' => output.extend_from_slice(b"&lt;"),
            b'>' => output.extend_from_slice(b"&gt;"),
            b'"' => output.extend_from_slice(b"&quot;"),
            _ => output.extend_from_slice(format!("&#x{byte:X};").as_bytes()),
        }
    }
}

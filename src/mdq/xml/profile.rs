//! The one shape of XML Signature that SAML prescribes: enveloped, with a single reference to the
//! root element (SAML core, section 5.4).
//!
//! A general verifier would also follow references to other elements and to files, and run
//! transforms that hide content from the digest.

use base64::{Engine, prelude::BASE64_STANDARD};
use bergshamra_c14n::{C14nMode, C14nSink, canonicalize_doc_to};
use bergshamra_xml::NodeSet;
use uppsala::{Document, NodeId};

use super::SIGNATURE;

const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";

const SIGNATURE_VOCABULARIES: [&str; 3] =
    [SIGNATURE, "http://www.w3.org/2009/xmldsig11#", EXCLUSIVE];

/// The attributes by which one or another verifier finds what a reference names.
const ID_ATTRIBUTES: [&str; 4] = ["ID", "Id", "id", "AssertionID"];

/// `SignedInfo` is canonicalised before any key has vouched for it, and each of its elements can cost
/// as much as its whole text. This shape needs ten.
const MOST_INFO_ELEMENTS: usize = 32;

/// The signature of a document's root element. Its shape has been checked, its values have not.
pub struct RootSignature<'a> {
    pub signature_method: &'a str,
    pub signature_value: Vec<u8>,
    /// What the signature value is made over.
    pub signed_info: Input<'a>,
    pub digest_method: &'a str,
    pub digest_value: Vec<u8>,
    /// What the digest is made over: the root element without this signature.
    pub content: Input<'a>,
}

/// A part of a document, and the way in which it is turned into bytes.
pub struct Input<'a> {
    document: &'a Document<'a>,
    nodes: NodeSet,
    mode: C14nMode,
    inclusive_prefixes: Vec<&'a str>,
}

/// An element of a document.
#[derive(Clone, Copy)]
struct Element<'a> {
    document: &'a Document<'a>,
    node: NodeId,
}

impl<'a> RootSignature<'a> {
    pub fn read(document: &'a Document<'a>) -> Result<Self, String> {
        let node = document.document_element().ok_or("the document is empty")?;
        let root = Element { document, node };
        let signature = root
            .only("Signature")
            .map_err(|_| "the root element is not signed")?;
        if root.children().next().map(|first| first.node) != Some(signature.node) {
            return Err("the signature is not the first child of the root element".into());
        }
        let info = signature.only("SignedInfo")?;
        if holds_unsigned_objects(signature) {
            return Err("the signature holds unsigned objects".into());
        }
        let reference = info.only("Reference")?;
        if info.descendants().count() > MOST_INFO_ELEMENTS {
            return Err(format!("SignedInfo has over {MOST_INFO_ELEMENTS} elements"));
        }
        let mut content = referenced_nodes(reference, root)?;
        content.remove_id(signature.node);
        for node in document.descendants(signature.node) {
            content.remove_id(node);
        }
        let transform = canonical_transform(reference.only("Transforms")?)?;
        // Here the method alone decides whether comments count (XML Signature, section 4.4.1).
        let info_nodes = NodeSet::tree_with_comments(info.node, document);
        let info_method = info.only("CanonicalizationMethod")?;
        Ok(Self {
            signature_method: info.only("SignatureMethod")?.algorithm(),
            signature_value: signature.only("SignatureValue")?.base64()?,
            signed_info: Input::new(document, info_nodes, Some(info_method))?,
            digest_method: reference.only("DigestMethod")?.algorithm(),
            digest_value: reference.only("DigestValue")?.base64()?,
            content: Input::new(document, content, transform)?,
        })
    }
}

impl<'a> Input<'a> {
    /// Without a `method`, it is inclusive canonicalisation (XML Signature, section 4.4.3.2).
    fn new(
        document: &'a Document<'a>,
        nodes: NodeSet,
        method: Option<Element<'a>>,
    ) -> Result<Self, String> {
        let mut input = Self {
            document,
            nodes,
            mode: C14nMode::Inclusive,
            inclusive_prefixes: Vec::new(),
        };
        if let Some(method) = method {
            let algorithm = method.algorithm();
            input.mode = C14nMode::from_uri(algorithm)
                .ok_or_else(|| format!("the transform {algorithm} is not allowed"))?;
            let list = method
                .children()
                .find_map(|child| child.attribute("PrefixList"));
            input.inclusive_prefixes = list.unwrap_or_default().split_whitespace().collect();
        }
        Ok(input)
    }

    pub fn write_to(&self, sink: &mut impl C14nSink) -> Result<(), String> {
        let nodes = Some(&self.nodes);
        let prefixes = &self.inclusive_prefixes;
        canonicalize_doc_to(self.document, self.mode, nodes, prefixes, sink)
            .map_err(|error| format!("it cannot be canonicalised ({error})"))
    }
}

/// Whatever stands in a signature beside its own parts is not covered by it.
fn holds_unsigned_objects(signature: Element<'_>) -> bool {
    let has_key_info = signature.only("KeyInfo").is_ok();
    let own_parts = if has_key_info { 3 } else { 2 };
    if signature.children().count() > own_parts {
        return true;
    }
    signature
        .descendants()
        .map(|element| element.name.namespace_uri.as_deref().unwrap_or_default())
        .any(|namespace| !SIGNATURE_VOCABULARIES.contains(&namespace))
}

/// The whole document, or its root element, without comments.
fn referenced_nodes(reference: Element<'_>, root: Element<'_>) -> Result<NodeSet, String> {
    let uri = reference.attribute("URI");
    if uri == Some("") {
        return Ok(NodeSet::all_without_comments(root.document));
    }
    let id = uri
        .and_then(|uri| uri.strip_prefix('#'))
        .filter(|id| Some(*id) == root.attribute("ID"))
        .ok_or("it does not cover the root element")?;
    // A client that gets these bytes might take the other element for the signed one. IDs that no
    // reference names may repeat, and do in aggregates.
    let is_ambiguous = root
        .descendants()
        .flat_map(|element| &element.attributes)
        .any(|each| each.value.trim() == id && ID_ATTRIBUTES.contains(&&*each.name.local_name));
    if is_ambiguous {
        return Err(format!("a second element has the referenced ID {id}"));
    }
    Ok(NodeSet::tree_without_comments(root.node, root.document))
}

/// The transform after the one that takes the signature out, if there is another.
fn canonical_transform(transforms: Element<'_>) -> Result<Option<Element<'_>>, String> {
    if transforms.children().count() > 2 {
        return Err("it has more than two transforms".into());
    }
    let mut children = transforms.children();
    let first = children.next().ok_or("it is not an enveloped signature")?;
    let algorithm = first.algorithm();
    if algorithm.strip_prefix(SIGNATURE) != Some("enveloped-signature") {
        return Err(format!("the transform {algorithm} is not allowed first"));
    }
    Ok(children.next())
}

impl<'a> Element<'a> {
    /// The one child that has this `name` in the vocabulary of XML Signature.
    fn only(self, name: &str) -> Result<Self, String> {
        let document = self.document;
        match document.child_elements_by_name_ns(self.node, SIGNATURE, name)[..] {
            [node] => Ok(Self { document, node }),
            _ => Err(format!("expected exactly one {name}")),
        }
    }

    fn children(self) -> impl Iterator<Item = Self> {
        let document = self.document;
        document
            .children_iter(self.node)
            .filter(|node| document.element(*node).is_some())
            .map(move |node| Self { document, node })
    }

    fn descendants(self) -> impl Iterator<Item = &'a uppsala::Element<'a>> {
        let nodes = self.document.descendants(self.node).into_iter();
        nodes.filter_map(|node| self.document.element(node))
    }

    fn attribute(self, name: &str) -> Option<&'a str> {
        self.document.get_attribute(self.node, name)
    }

    fn algorithm(self) -> &'a str {
        self.attribute("Algorithm").unwrap_or_default()
    }

    /// All its text counts, as it does for the signature: a comment must not hide a part of it.
    fn base64(self) -> Result<Vec<u8>, String> {
        let mut text = self.document.text_content_deep(self.node);
        text.retain(|character| !character.is_whitespace());
        BASE64_STANDARD
            .decode(text)
            .map_err(|_| "a value in the signature is not base64".into())
    }
}

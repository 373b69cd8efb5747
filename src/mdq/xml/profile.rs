//! The one shape of XML Signature that SAML prescribes: enveloped, with a single reference to the
//! root element (SAML core, section 5.4).
//!
//! A general verifier would also follow references to other elements and to files, and run
//! transforms that hide content from the digest.

use base64::{Engine, prelude::BASE64_STANDARD};

use super::{
    algorithm::{Hash, MORE_2007, Scheme},
    canonical::{Canonical, EXCLUSIVE, Method},
    reader::{Flaw, Reader},
    tree::Tree,
    vocabulary::{SIGNATURE, Vocabulary},
};

const SIGNATURE_VOCABULARIES: [&str; 4] = [
    SIGNATURE,
    "http://www.w3.org/2009/xmldsig11#",
    EXCLUSIVE,
    MORE_2007,
];

/// `SignedInfo` is canonicalised before any key has vouched for it. This shape needs ten elements.
const MOST_INFO_ELEMENTS: usize = 32;

/// The signature of a document's root element. Its shape has been checked, its values have not.
pub struct RootSignature {
    /// Where its element starts.
    pub position: usize,
    pub scheme: Scheme,
    pub value: Vec<u8>,
    /// The canonical form that the value is made over.
    pub signed_info: Vec<u8>,
    pub reference: Reference,
}

/// What a signature says of the document around it.
pub struct Reference {
    /// The root's ID. None if the whole document is signed, with what stands around the root.
    pub id: Option<String>,
    pub method: Method,
    pub hash: Hash,
    pub digest: Vec<u8>,
}

impl RootSignature {
    /// Reads ahead of a reader that is at the `start` of its document, as far as the signature goes.
    pub fn read(start: &Reader<'_>) -> Result<Self, Flaw> {
        let mut reader = start.clone();
        reader.child()?;
        let root_id = reader.attribute("ID").map(String::from);
        let signature = first_child(&mut reader)?;
        let info = only(&signature, "SignedInfo")?;
        if holds_unsigned_objects(&signature) {
            return Err("the signature holds unsigned objects".into());
        }
        let reference = only(info, "Reference")?;
        if info.descendants().count() > MOST_INFO_ELEMENTS {
            return Err(format!("SignedInfo has over {MOST_INFO_ELEMENTS} elements").into());
        }
        let reference = Reference::read(reference, root_id)?;
        // Here the method alone decides whether comments count (XML Signature, section 4.4.1).
        let method = canonical_method(only(info, "CanonicalizationMethod")?)?;
        Ok(Self {
            position: signature.position,
            scheme: Scheme::read(only(info, "SignatureMethod")?)?,
            value: base64(only(&signature, "SignatureValue")?)?,
            signed_info: Canonical::of_element(start.clone(), info.position, method)?,
            reference,
        })
    }
}

impl Reference {
    fn read(reference: &Tree<'_>, root_id: Option<String>) -> Result<Self, Flaw> {
        let id = match reference.attribute("URI") {
            Some("") => None,
            Some(uri) if root_id.is_some() && uri.strip_prefix('#') == root_id.as_deref() => {
                root_id
            }
            _ => return Err("it does not cover the root element".into()),
        };
        let mut method = content_method(only(reference, "Transforms")?)?;
        // Both kinds of URI stand for a document without its comments (section 4.4.3.3).
        method.keeps_comments = false;
        Ok(Self {
            id,
            method,
            hash: Hash::read(only(reference, "DigestMethod")?)?,
            digest: base64(only(reference, "DigestValue")?)?,
        })
    }
}

/// The signature, which must be the first child of the root that has just begun.
fn first_child<'a>(reader: &mut Reader<'a>) -> Result<Tree<'a>, Flaw> {
    let mut is_first = true;
    while let Some(child) = reader.child()? {
        if child.expanded_name() != (Vocabulary::Signature, "Signature") {
            is_first = false;
            reader.skip()?;
            continue;
        }
        if !is_first {
            return Err("the signature is not the first child of the root element".into());
        }
        let signature = Tree::read(&child, reader)?;
        return match reader.take_defect() {
            Some(defect) => Err(defect.flaw),
            None => Ok(signature),
        };
    }
    Err("the root element is not signed".into())
}

/// Whatever stands in a signature beside its own parts is not covered by it.
fn holds_unsigned_objects(signature: &Tree<'_>) -> bool {
    let has_key_info = only(signature, "KeyInfo").is_ok();
    let own_parts = if has_key_info { 3 } else { 2 };
    let mut namespaces = signature.descendants().map(|element| &*element.namespace);
    signature.children().count() > own_parts
        || namespaces.any(|namespace| !SIGNATURE_VOCABULARIES.contains(&namespace))
}

/// The first transform takes the signature out. Without a second, the form is the inclusive one
/// (XML Signature, section 4.4.3.2).
fn content_method(transforms: &Tree<'_>) -> Result<Method, Flaw> {
    if transforms.children().count() > 2 {
        return Err("it has more than two transforms".into());
    }
    let mut children = transforms.children();
    let first = children.next().ok_or("it is not an enveloped signature")?;
    let algorithm = first.attribute("Algorithm").unwrap_or_default();
    if algorithm.strip_prefix(SIGNATURE) != Some("enveloped-signature") {
        return Err(format!("the transform {algorithm} is not allowed first").into());
    }
    children
        .next()
        .map_or(Ok(Method::default()), canonical_method)
}

fn canonical_method(element: &Tree<'_>) -> Result<Method, Flaw> {
    let algorithm = element.attribute("Algorithm").unwrap_or_default();
    let mut children = element.children();
    let prefix_list = children.find_map(|child| child.attribute("PrefixList"));
    Method::named(algorithm, prefix_list.unwrap_or_default())
        .ok_or_else(|| format!("the transform {algorithm} is not allowed").into())
}

/// The one child that has this `name` in the vocabulary of XML Signature.
fn only<'t, 'a>(parent: &'t Tree<'a>, name: &str) -> Result<&'t Tree<'a>, Flaw> {
    let mut found = parent
        .children()
        .filter(|child| child.is(Vocabulary::Signature, name));
    match (found.next(), found.next()) {
        (Some(child), None) => Ok(child),
        _ => Err(format!("expected exactly one {name}").into()),
    }
}

/// All its text counts, as it does for the signature: a comment must not hide a part of it.
fn base64(element: &Tree<'_>) -> Result<Vec<u8>, Flaw> {
    let text: String = element.text().split_whitespace().collect();
    BASE64_STANDARD
        .decode(text)
        .map_err(|_| "a value in the signature is not base64".into())
}

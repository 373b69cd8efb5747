//! The signature over a document's root element, checked against pinned certificates.

use bergshamra_c14n::C14nMode;
use bergshamra_dsig::{DsigContext, VerifyResult, verify::verify_document_with_source};
use bergshamra_keys::{KeysManager, loader::load_x509_cert_der};
use uppsala::{Document, NodeId};

use super::{Outline, SIGNATURE, syntax::normalise_white_space};
use crate::{
    config::{Certificates, ConfigError},
    upstream::{Cause, Failure},
};

const SIGNATURE_VOCABULARIES: [&str; 3] = [
    SIGNATURE,
    "http://www.w3.org/2009/xmldsig11#",
    "http://www.w3.org/2001/10/xml-exc-c14n#",
];

const NOT_THE_ROOT: &str = "it does not cover the root element";

/// The keys that one upstream's documents must be signed with.
pub struct Verifier {
    context: DsigContext,
    allow_sha1: bool,
}

impl Verifier {
    pub fn new(files: &[Certificates], allow_sha1: bool) -> Result<Self, ConfigError> {
        let mut keys = KeysManager::new();
        for file in files {
            for der in &file.all {
                let key = load_x509_cert_der(der)
                    .map_err(|error| ConfigError::new(file.path.display(), error))?;
                keys.add_key(key);
            }
        }
        // A federation's certificate only carries a key: its dates mean nothing.
        let context = DsigContext::new(keys)
            .with_trusted_keys_only(true)
            .with_strict_verification(true)
            .with_skip_time_checks(true);
        Ok(Self {
            context,
            allow_sha1,
        })
    }

    pub fn verify(&self, outline: &Outline) -> Result<(), Failure> {
        self.check(&normalise_white_space(outline.text()))
            .map_err(|problem| Failure::new(Cause::Untrusted, format!("bad signature: {problem}")))
    }

    fn check(&self, text: &str) -> Result<(), String> {
        let document = uppsala::parse(text).map_err(|error| error.to_string())?;
        let signature = self.root_signature(&document)?;
        let result =
            verify_document_with_source(&self.context, &document, Some(text)).map_err(|error| {
                format!("it cannot be verified with the pinned certificates ({error})")
            })?;
        match result {
            VerifyResult::Valid {
                signature_node,
                references,
                ..
            } => {
                let is_digested = references.iter().all(|reference| reference.digest_verified);
                if signature_node != signature || !is_digested {
                    return Err(NOT_THE_ROOT.into());
                }
                Ok(())
            }
            VerifyResult::Invalid { reason } => Err(format!(
                "the document was altered, or signed by another key ({reason})"
            )),
        }
    }

    /// Admits only the profile that SAML prescribes. The library would also follow references to
    /// other elements and to local files, and run transforms that hide content from the digest.
    fn root_signature(&self, document: &Document<'_>) -> Result<NodeId, String> {
        let root = document.document_element().ok_or("the document is empty")?;
        let signature = only_child(document, root, "Signature")
            .map_err(|_| "the root element is not signed")?;
        if children(document, root).next() != Some(signature) {
            return Err("the signature is not the first child of the root element".into());
        }
        let info = only_child(document, signature, "SignedInfo")?;
        if holds_unsigned_objects(document, signature) {
            return Err("the signature holds unsigned objects".into());
        }
        let reference = only_child(document, info, "Reference")?;
        if !names_root(document, reference, root) {
            return Err(NOT_THE_ROOT.into());
        }
        check_transforms(document, only_child(document, reference, "Transforms")?)?;
        let signature_method = only_child(document, info, "SignatureMethod")?;
        let digest_method = only_child(document, reference, "DigestMethod")?;
        self.check_algorithm(algorithm(document, signature_method))?;
        self.check_algorithm(algorithm(document, digest_method))?;
        Ok(signature)
    }

    fn check_algorithm(&self, uri: &str) -> Result<(), String> {
        let name = uri.rsplit('#').next().unwrap_or_default();
        let hash = name
            .trim_start_matches("rsa-")
            .trim_start_matches("ecdsa-")
            .trim_end_matches("-rsa-MGF1");
        match hash {
            "sha256" | "sha384" | "sha512" => Ok(()),
            "sha1" if self.allow_sha1 => Ok(()),
            "sha1" => Err("it uses SHA-1, which needs allow_sha1 = true".into()),
            _ => Err(format!("the algorithm {uri} is not allowed")),
        }
    }
}

/// Whatever stands in a signature beside its own parts is not covered by it.
fn holds_unsigned_objects(document: &Document<'_>, signature: NodeId) -> bool {
    let has_key_info = only_child(document, signature, "KeyInfo").is_ok();
    let own_parts = if has_key_info { 3 } else { 2 };
    if children(document, signature).count() > own_parts {
        return true;
    }
    let descendants = document.descendants(signature).into_iter();
    descendants
        .filter_map(|node| document.element(node))
        .map(|element| element.name.namespace_uri.as_deref().unwrap_or_default())
        .any(|namespace| !SIGNATURE_VOCABULARIES.contains(&namespace))
}

fn names_root(document: &Document<'_>, reference: NodeId, root: NodeId) -> bool {
    match document.get_attribute(reference, "URI") {
        Some("") => true,
        Some(uri) => uri
            .strip_prefix('#')
            .is_some_and(|id| Some(id) == document.get_attribute(root, "ID")),
        None => false,
    }
}

fn check_transforms(document: &Document<'_>, transforms: NodeId) -> Result<(), String> {
    // Each is a pass over the whole document, made before any key is looked at.
    if children(document, transforms).count() > 2 {
        return Err("it has more than two transforms".into());
    }
    for transform in children(document, transforms) {
        let algorithm = algorithm(document, transform);
        let is_enveloped = algorithm.strip_prefix(SIGNATURE) == Some("enveloped-signature");
        if !is_enveloped && C14nMode::from_uri(algorithm).is_none() {
            return Err(format!("the transform {algorithm} is not allowed"));
        }
    }
    Ok(())
}

fn algorithm<'a>(document: &'a Document<'_>, node: NodeId) -> &'a str {
    document
        .get_attribute(node, "Algorithm")
        .unwrap_or_default()
}

/// The one child of `parent` that has this `name` in the vocabulary of XML Signature.
fn only_child(document: &Document<'_>, parent: NodeId, name: &str) -> Result<NodeId, String> {
    match document.child_elements_by_name_ns(parent, SIGNATURE, name)[..] {
        [child] => Ok(child),
        _ => Err(format!("expected exactly one {name}")),
    }
}

/// The elements among the children of `parent`.
fn children(document: &Document<'_>, parent: NodeId) -> impl Iterator<Item = NodeId> {
    document
        .children_iter(parent)
        .filter(|child| document.element(*child).is_some())
}

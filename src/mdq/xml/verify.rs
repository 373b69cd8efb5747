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

pub struct Verifier {
    context: DsigContext,
    allow_sha1: bool,
}

impl Verifier {
    pub fn new(files: &[Certificates], allow_sha1: bool) -> Result<Self, ConfigError> {
        let mut keys = KeysManager::new();
        for file in files {
            for der in &file.all {
                keys.add_key(
                    load_x509_cert_der(der)
                        .map_err(|error| ConfigError::new(file.path.display(), error))?,
                );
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
        let untrusted =
            |problem: String| Failure::new(Cause::Untrusted, format!("bad signature: {problem}"));
        let text = &*normalise_white_space(outline.text());
        let document = uppsala::parse(text).map_err(|error| untrusted(error.to_string()))?;
        let signature = self.root_signature(&document).map_err(untrusted)?;
        match verify_document_with_source(&self.context, &document, Some(text)) {
            Ok(VerifyResult::Valid {
                signature_node,
                references,
                ..
            }) if signature_node == signature
                && references.iter().all(|reference| reference.digest_verified) =>
            {
                Ok(())
            }
            Ok(VerifyResult::Valid { .. }) => {
                Err(untrusted("it does not cover the root element".into()))
            }
            Ok(VerifyResult::Invalid { reason }) => Err(untrusted(format!(
                "the document was altered, or signed by another key ({reason})"
            ))),
            Err(error) => Err(untrusted(format!(
                "it cannot be verified with the pinned certificates ({error})"
            ))),
        }
    }

    /// Admits only the profile that SAML prescribes. The library would also follow references to
    /// other elements and to local files, and run transforms that hide content from the digest.
    fn root_signature(&self, document: &Document<'_>) -> Result<NodeId, String> {
        let only = |parent, name: &str| match document
            .child_elements_by_name_ns(parent, SIGNATURE, name)[..]
        {
            [child] => Ok(child),
            _ => Err(format!("expected exactly one {name}")),
        };
        let attribute = |node, name| document.get_attribute(node, name);
        let children = |node| {
            document
                .children_iter(node)
                .filter(|child| document.element(*child).is_some())
        };
        let root = document.document_element().ok_or("the document is empty")?;
        let signature = only(root, "Signature").map_err(|_| "the root element is not signed")?;
        if children(root).next() != Some(signature) {
            return Err("the signature is not the first child of the root element".into());
        }
        let info = only(signature, "SignedInfo")?;
        // Whatever else stands in a signature is not covered by it.
        let is_foreign = |node| {
            let namespace = document
                .element(node)
                .map(|element| element.name.namespace_uri.as_deref().unwrap_or_default());
            namespace.is_some_and(|namespace| !SIGNATURE_VOCABULARIES.contains(&namespace))
        };
        if children(signature).count() > 2 + usize::from(only(signature, "KeyInfo").is_ok())
            || document.descendants(signature).into_iter().any(is_foreign)
        {
            return Err("the signature holds unsigned objects".into());
        }
        let reference = only(info, "Reference")?;
        let names_root = |uri: &str| {
            uri.is_empty()
                || uri
                    .strip_prefix('#')
                    .is_some_and(|id| Some(id) == attribute(root, "ID"))
        };
        if !attribute(reference, "URI").is_some_and(names_root) {
            return Err("it does not cover the root element".into());
        }
        let transforms = only(reference, "Transforms")?;
        // Each is a pass over the whole document, made before any key is looked at.
        if children(transforms).count() > 2 {
            return Err("it has more than two transforms".into());
        }
        for transform in children(transforms) {
            let algorithm = attribute(transform, "Algorithm").unwrap_or_default();
            if algorithm.strip_prefix(SIGNATURE) != Some("enveloped-signature")
                && C14nMode::from_uri(algorithm).is_none()
            {
                return Err(format!("the transform {algorithm} is not allowed"));
            }
        }
        for method in [
            only(info, "SignatureMethod")?,
            only(reference, "DigestMethod")?,
        ] {
            self.check_algorithm(attribute(method, "Algorithm").unwrap_or_default())?;
        }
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

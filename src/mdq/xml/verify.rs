//! The signature over a document's root element, checked against pinned certificates.
//!
//! The signature stands first in its document, so its key and its method are known before the rest is
//! read. The one pass over the document then shows each node to a [`Verification`].

use std::{path::PathBuf, sync::Arc};

use aws_lc_rs::digest::Context;
use rustls_pki_types::CertificateDer;

use super::{
    algorithm::{Hash, PublicKey},
    canonical::Canonical,
    profile::{Reference, RootSignature},
    reader::{Defect, Flaw, Node, Reader},
    vocabulary::Vocabulary,
};
use crate::{
    config::{Certificates, ConfigError},
    upstream::{Cause, Failure},
};

/// The attributes by which one or another verifier finds what a reference names.
const ID_ATTRIBUTES: [&str; 4] = ["ID", "Id", "id", "AssertionID"];

/// The keys that one upstream's documents must be signed with.
pub struct Verifier {
    keys: Vec<Arc<Pinned>>,
    allow_sha1: bool,
}

/// A certificate that the operator has pinned. It only carries a key: its dates mean nothing.
pub struct Pinned {
    pub path: PathBuf,
    pub der: CertificateDer<'static>,
    key: PublicKey,
}

/// The check of one document. Once it has failed, it only remembers why.
pub struct Verification<'a>(Result<Digesting<'a>, Flaw>);

/// A document whose signature a pinned key has made, while its content is compared with that.
struct Digesting<'a> {
    signer: Arc<Pinned>,
    reference: Reference,
    signature_position: usize,
    is_in_signature: bool,
    canonical: Canonical<'a>,
    digest: Context,
}

impl Verifier {
    pub fn new(files: &[Certificates], allow_sha1: bool) -> Result<Self, ConfigError> {
        let mut keys = Vec::new();
        for file in files {
            for der in &file.all {
                let key = PublicKey::of_certificate(der)
                    .map_err(|error| ConfigError::new(file.path.display(), error))?;
                keys.push(Arc::new(Pinned {
                    path: file.path.clone(),
                    der: der.clone(),
                    key,
                }));
            }
        }
        Ok(Self { keys, allow_sha1 })
    }

    pub fn pins(&self, signer: &Pinned) -> bool {
        self.keys.iter().any(|own| own.der == signer.der)
    }

    /// Begins to check the document at whose `start` this reader is.
    pub fn begin<'a>(&self, start: &Reader<'a>) -> Verification<'a> {
        Verification(self.check_signature(start))
    }

    fn check_signature<'a>(&self, start: &Reader<'a>) -> Result<Digesting<'a>, Flaw> {
        let signature = RootSignature::read(start)?;
        let hashes = [signature.scheme.hash, signature.reference.hash];
        if hashes.contains(&Hash::Sha1) && !self.allow_sha1 {
            return Err("it uses SHA-1, which needs allow_sha1 = true".into());
        }
        let signer = self.find_signer(&signature)?;
        let reference = signature.reference;
        Ok(Digesting {
            signer: Arc::clone(signer),
            signature_position: signature.position,
            is_in_signature: false,
            canonical: Canonical::new(reference.method.clone()),
            digest: Context::new(reference.hash.algorithm()),
            reference,
        })
    }

    /// Keys in the document are never tried.
    fn find_signer(&self, signature: &RootSignature) -> Result<&Arc<Pinned>, Flaw> {
        let message = &signature.signed_info;
        let mut weakness = None;
        for pinned in &self.keys {
            if (pinned.key).has_signed(message, signature.scheme, &signature.value) {
                return Ok(pinned);
            }
            if let Some(problem) = pinned.key.weakness() {
                let path = pinned.path.display();
                weakness = Some(format!(
                    "no usable key has signed it: that in {path} {problem}"
                ));
            }
        }
        let stranger =
            "it was signed by another key than those pinned, or its signature was altered";
        Err(weakness.map_or(stranger.into(), Flaw::from))
    }
}

impl<'a> Verification<'a> {
    /// To be called with each `node` that the `reader` gives, and its `defect` if it has one.
    pub fn take(&mut self, node: &Node<'a>, defect: Option<&Defect>, reader: &Reader<'a>) {
        let Ok(digesting) = &mut self.0 else { return };
        // Else anyone could spoil one entity of a signed feed, and leave the others standing.
        if let Some(defect) = defect.filter(|defect| !defect.can_be_signed) {
            self.0 = Err(format!("it is not well-formed: {}", defect.flaw).into());
        } else if let Err(flaw) = digesting.take(node, reader) {
            self.0 = Err(flaw);
        }
    }

    pub fn has_failed(&self) -> bool {
        self.0.is_err()
    }

    /// The certificate whose key has signed all that was read.
    pub fn finish(self) -> Result<Arc<Pinned>, Failure> {
        let result = self.0.and_then(Digesting::finish);
        result.map_err(|flaw| Failure::new(Cause::Untrusted, format!("bad signature: {flaw}")))
    }
}

impl<'a> Digesting<'a> {
    fn take(&mut self, node: &Node<'a>, reader: &Reader<'a>) -> Result<(), Flaw> {
        let is_signed = match node {
            Node::Start(element) => {
                self.refuse_second_id(reader)?;
                let name = element.expanded_name();
                if reader.depth() == 2 && name == (Vocabulary::Signature, "Signature") {
                    if element.tag.start != self.signature_position {
                        return Err("the root element has several signatures".into());
                    }
                    self.is_in_signature = true;
                }
                !self.is_in_signature
            }
            Node::End(_) if self.is_in_signature => {
                self.is_in_signature = reader.depth() > 1;
                false
            }
            Node::Instruction(..) if reader.depth() == 0 => self.reference.id.is_none(),
            _ => !self.is_in_signature,
        };
        if is_signed {
            self.canonical.take(node, reader);
            self.canonical.hand_on(|bytes| self.digest.update(bytes));
        }
        Ok(())
    }

    /// A client that gets these bytes might take the other element for the signed one. IDs that no
    /// reference names may repeat, and do in aggregates.
    fn refuse_second_id(&self, reader: &Reader<'_>) -> Result<(), Flaw> {
        let Some(id) = self.reference.id.as_ref().filter(|_| reader.depth() > 1) else {
            return Ok(());
        };
        let mut attributes = reader.attributes().iter();
        if attributes
            .any(|each| ID_ATTRIBUTES.contains(&each.local_name) && each.value.trim() == id)
        {
            return Err(format!("a second element has the referenced ID {id}").into());
        }
        Ok(())
    }

    fn finish(self) -> Result<Arc<Pinned>, Flaw> {
        if self.digest.finish().as_ref() != self.reference.digest {
            return Err("the document was altered after it was signed".into());
        }
        Ok(self.signer)
    }
}

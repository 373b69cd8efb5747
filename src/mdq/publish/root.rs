//! The root element of a document that is written here: its attributes, and its signature.

use std::{fmt::Write, sync::Arc, time::Duration};

use super::signature::{Seal, Signer};
use crate::{
    cache::Bounds,
    clock::Timestamp,
    config::Publish,
    digest::{Digest, Fingerprint},
    mdq::xml::{REGISTRATION, escape},
};

pub const DECLARATION: &[u8] = b"<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

/// What stands around a document's content.
#[derive(Clone)]
pub struct Root {
    /// Covers all that the document is made of, other than the value of its signature.
    pub digest: Digest,
    pub bounds: Bounds,
    pub signer: Option<Arc<Signer>>,
    pub labels: RootLabels,
}

/// What `publish` adds to a document, in canonical form. Each is empty if it is not set.
#[derive(Clone, Default)]
pub struct RootLabels {
    /// The attribute `Name`, with a space before it.
    pub name: String,
    pub publication_info: String,
}

impl RootLabels {
    /// A document counts as created at the start of its `day`, which all replicas agree on.
    pub fn new(publish: &Publish, day: Option<Timestamp>) -> Self {
        let name = publish
            .name
            .iter()
            .map(|name| format!(" Name=\"{}\"", escape(&name.0)));
        let info = publish.publisher.iter().zip(day).map(|(publisher, day)| {
            format!(
                "<mdrpi:PublicationInfo xmlns:mdrpi=\"{REGISTRATION}\" creationInstant=\"{day}\" \
 publisher=\"{}\"></mdrpi:PublicationInfo>",
                escape(&publisher.0)
            )
        });
        Self {
            name: name.collect(),
            publication_info: info.collect(),
        }
    }
}

impl Root {
    pub fn new(
        content: Digest,
        bounds: Bounds,
        labels: RootLabels,
        signer: Option<Arc<Signer>>,
    ) -> Self {
        let digest = Fingerprint::new("root")
            .with(content)
            .with(bounds_attributes(bounds))
            .with(&labels.name)
            .with(&labels.publication_info)
            .with_all(signer.iter().map(|signer| signer.digest))
            .finish();
        Self {
            digest,
            bounds,
            signer,
            labels,
        }
    }

    /// What a signature refers to. No member can have the same, since it is a digest of them all.
    pub fn id(&self) -> String {
        format!("_{}", hex::encode(self.digest.short::<16>()))
    }

    /// In canonical form and order, each with a space before it.
    pub fn attributes(&self) -> String {
        let others = self.labels.name.clone() + &bounds_attributes(self.bounds);
        match self.signer {
            Some(_) => format!(" ID=\"{}\"{others}", self.id()),
            None => others,
        }
    }

    /// Its first child. It is empty without a signer.
    pub fn signature(&self, seal: Option<&Seal>) -> Vec<u8> {
        match self.signer.as_ref().zip(seal) {
            Some((signer, seal)) => signer.element(&self.id(), seal),
            None => Vec::new(),
        }
    }

    /// Stands for the whole document in its ETag.
    pub fn document_digest(&self, seal: Option<&Seal>) -> Digest {
        let document = Fingerprint::new("document").with(self.digest);
        document.with_all(seal.map(|seal| &seal.0)).finish()
    }
}

pub fn bounds_attributes(bounds: Bounds) -> String {
    let mut text = String::new();
    if bounds.max_lifetime != Duration::MAX {
        let seconds = bounds.max_lifetime.as_secs();
        let _ = write!(text, " cacheDuration=\"PT{seconds}S\"");
    }
    if bounds.expiry != Timestamp::NEVER {
        let _ = write!(text, " validUntil=\"{}\"", bounds.expiry);
    }
    text
}

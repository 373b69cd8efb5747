//! New documents from upstreams' entities: one alone, or many as a flat aggregate.

use std::{fmt::Write, sync::Arc, time::Duration};

use aws_lc_rs::digest::{Context, SHA256};

use super::{METADATA, Member, Seal, Signer, sign::canonical};
use crate::{cache::Bounds, clock::Timestamp, digest::Digest, upstream::Failure};

const DECLARATION: &[u8] = b"<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
const AGGREGATE_END: &str = "</md:EntitiesDescriptor>";

/// Enough for a signature with its certificate, so that the output is seldom moved.
const ROOM_FOR_ADDITIONS: usize = 4096;

/// Writes one document, and signs it if it has a signer.
#[derive(Clone)]
pub struct Composer {
    pub signer: Option<Arc<Signer>>,
    /// What is written expires then at the latest.
    pub not_after: Timestamp,
    /// The digest of all that the output depends on. It becomes the `ID` that a signature refers to.
    pub inputs: Digest,
    pub size_limit: (usize, &'static str),
}

impl Composer {
    pub fn entity(&self, member: Member<'_>) -> Result<Vec<u8>, Failure> {
        let seal = self.seal(member)?;
        Ok(self.sealed_entity(member, seal.as_ref()))
    }

    /// The costly half of [`Self::entity`]. None without a signer.
    pub fn seal(&self, member: Member<'_>) -> Result<Option<Seal>, Failure> {
        let Some(signer) = &self.signer else {
            return Ok(None);
        };
        let digest = Digest::of(&canonical(&self.sealed_entity(member, None))?);
        signer.seal(&self.id(), digest.as_ref()).map(Some)
    }

    /// The other half. `seal` must be that of the same `member` and the same inputs.
    pub fn sealed_entity(&self, member: Member<'_>, seal: Option<&Seal>) -> Vec<u8> {
        let mut out = Vec::with_capacity(member.text().len() + ROOM_FOR_ADDITIONS);
        out.extend_from_slice(DECLARATION);
        let attributes = self.root_attributes(member.entity.bounds);
        let content = self.write(&mut out, member, &attributes);
        if let Some((signer, seal)) = self.signer.as_ref().zip(seal) {
            insert(&mut out, content, &signer.element(&self.id(), seal));
        }
        out
    }

    /// An `EntitiesDescriptor` of these `members`, which has these `bounds` of its own.
    pub fn aggregate(&self, members: &[Member<'_>], bounds: Bounds) -> Result<Vec<u8>, Failure> {
        // In canonical form, like everything that is written between the entities.
        let start_tag = format!(
            "<md:EntitiesDescriptor xmlns:md=\"{METADATA}\"{}>",
            self.root_attributes(bounds)
        );
        let mut out = [DECLARATION, start_tag.as_bytes()].concat();
        let content = out.len();
        let mut digest = Context::new(&SHA256);
        digest.update(start_tag.as_bytes());
        for member in members {
            let start = out.len();
            self.write(&mut out, *member, &bounds_attributes(member.entity.bounds));
            out.push(b'\n');
            if out.len() > self.size_limit.0 {
                return Err(Failure::too_large(self.size_limit).of("the merged aggregate"));
            }
            if self.signer.is_none() {
                continue;
            }
            match canonical_member(&start_tag, out.get(start..).unwrap_or_default()) {
                Ok(form) => digest.update(&form),
                // The signature library's parser is stricter than ours in a few corners.
                Err(failure) => {
                    out.truncate(start);
                    let error = failure.of(&member.entity.id).to_string();
                    tracing::warn!(error, "an entity is left out of a signed aggregate");
                }
            }
        }
        out.extend_from_slice(AGGREGATE_END.as_bytes());
        if let Some(signer) = &self.signer {
            digest.update(AGGREGATE_END.as_bytes());
            let seal = signer.seal(&self.id(), digest.finish().as_ref())?;
            let signature = signer.element(&self.id(), &seal);
            insert(&mut out, content, &signature);
        }
        Ok(out)
    }

    /// Returns the position in `out` at which the entity's content starts.
    fn write(&self, out: &mut Vec<u8>, member: Member<'_>, attributes: &str) -> usize {
        member.writer(self.signer.is_some()).write(out, attributes)
    }

    fn id(&self) -> String {
        format!("_{}", hex::encode(self.inputs.short::<16>()))
    }

    fn root_attributes(&self, bounds: Bounds) -> String {
        let bounds = Bounds {
            expiry: bounds.expiry.min(self.not_after),
            ..bounds
        };
        match self.signer {
            Some(_) => format!(" ID=\"{}\"{}", self.id(), bounds_attributes(bounds)),
            None => bounds_attributes(bounds),
        }
    }
}

/// `Vec::splice` would copy `text` a byte at a time.
fn insert(out: &mut Vec<u8>, position: usize, text: &[u8]) {
    out.extend_from_slice(text);
    if let Some(rest) = out.get_mut(position..) {
        rest.rotate_right(text.len());
    }
}

/// The canonical form of one `member` of an aggregate. It is made with the member as the root's
/// only child, since a tree of all would take gigabytes.
fn canonical_member(start_tag: &str, member: &[u8]) -> Result<Vec<u8>, Failure> {
    let alone = [start_tag.as_bytes(), member, AGGREGATE_END.as_bytes()].concat();
    let mut form = canonical(&alone)?;
    form.truncate(form.len().saturating_sub(AGGREGATE_END.len()));
    form.drain(..start_tag.len().min(form.len()));
    Ok(form)
}

fn bounds_attributes(bounds: Bounds) -> String {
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

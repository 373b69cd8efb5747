//! Writing entities out of their documents: one alone, or many as a flat aggregate.
//!
//! An entity's text is copied as it stands. It takes along every namespace declaration that it
//! inherited, because a prefix may be used where only a schema would see it, as in `xsi:type`.

use std::{collections::HashSet, fmt::Write, ops::Range, sync::Arc, time::Duration};

use aws_lc_rs::digest::{Context, SHA256};

use super::{Entity, METADATA, Outline, Signer, sign::canonical};
use crate::{cache::Bounds, clock::Timestamp, digest::Digest, upstream::Failure};

const DECLARATION: &[u8] = b"<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
const AGGREGATE_END: &str = "</md:EntitiesDescriptor>";

/// Writes one document, and signs it if it has a signer.
pub struct Composer {
    pub signer: Option<Arc<Signer>>,
    /// What is written expires then at the latest.
    pub not_after: Timestamp,
    /// Entities that have expired by then are left out.
    pub now: Timestamp,
    /// The digest of all that the output depends on. It becomes the `ID` that a signature refers to.
    pub inputs: Digest,
    pub size_limit: (usize, &'static str),
}

impl Composer {
    pub fn entity(&self, outline: &Outline, entity: &Entity) -> Result<Vec<u8>, Failure> {
        let mut out = DECLARATION.to_vec();
        let attributes = self.root_attributes(entity.bounds);
        let content = write_entity(&mut out, outline, entity, &attributes);
        if let Some(signer) = &self.signer {
            let signature = signer.signature(&self.id(), Digest::of(&canonical(&out)?).as_ref())?;
            out.splice(content..content, signature.into_bytes());
        }
        Ok(out)
    }

    /// Each entityID stands once, from the first of `sources` that has it.
    pub fn aggregate(&self, sources: &[&Outline]) -> Result<Vec<u8>, Failure> {
        let bounds = sources
            .iter()
            .fold(Bounds::NONE, |bounds, source| bounds.and(source.bounds));
        // In canonical form, like everything that is written between the entities.
        let start_tag = format!(
            "<md:EntitiesDescriptor xmlns:md=\"{METADATA}\"{}>",
            self.root_attributes(bounds)
        );
        let mut out = [DECLARATION, start_tag.as_bytes()].concat();
        let content = out.len();
        let mut digest = Context::new(&SHA256);
        digest.update(start_tag.as_bytes());
        let mut seen = HashSet::new();
        for outline in sources {
            for entity in outline.entities() {
                if entity.bounds.expiry <= self.now || !seen.insert(&entity.id) {
                    continue;
                }
                let start = out.len();
                write_entity(&mut out, outline, entity, &bounds_attributes(entity.bounds));
                out.push(b'\n');
                if out.len() > self.size_limit.0 {
                    return Err(Failure::too_large(self.size_limit).of("the merged aggregate"));
                }
                if self.signer.is_some() {
                    let member = out.get(start..).unwrap_or_default();
                    digest.update(&canonical_member(&start_tag, member)?);
                }
            }
        }
        out.extend_from_slice(AGGREGATE_END.as_bytes());
        if let Some(signer) = &self.signer {
            digest.update(AGGREGATE_END.as_bytes());
            let signature = signer.signature(&self.id(), digest.finish().as_ref())?;
            out.splice(content..content, signature.into_bytes());
        }
        Ok(out)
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

/// Returns the position in `out` at which the entity's content starts.
fn write_entity(out: &mut Vec<u8>, outline: &Outline, entity: &Entity, attributes: &str) -> usize {
    copy_without_cuts(out, outline, entity, entity.span.start..entity.tag_end);
    for declaration in entity.inherited.iter() {
        if !entity.own_prefixes.contains(&declaration.prefix) {
            out.push(b' ');
            out.extend_from_slice(outline.bytes(declaration.span.clone()));
        }
    }
    out.extend_from_slice(attributes.as_bytes());
    out.push(b'>');
    let content = out.len();
    if outline.bytes(entity.tag_end..entity.span.end) == b"/>" {
        let name = outline.bytes(entity.span.start + "<".len()..entity.name_end);
        out.extend_from_slice(&[b"</", name, b">"].concat());
    } else {
        let rest = entity.tag_end + ">".len()..entity.span.end;
        copy_without_cuts(out, outline, entity, rest);
    }
    content
}

fn copy_without_cuts(out: &mut Vec<u8>, outline: &Outline, entity: &Entity, range: Range<usize>) {
    let mut position = range.start;
    for cut in entity.cuts.iter().filter(|cut| range.contains(&cut.start)) {
        out.extend_from_slice(outline.bytes(position..cut.start));
        position = cut.end;
    }
    out.extend_from_slice(outline.bytes(position..range.end));
}

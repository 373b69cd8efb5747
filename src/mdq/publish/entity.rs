//! One entity as a document by itself.
//!
//! Its signature is a computed value, so it outlasts the entity's document. Its bytes are kept with
//! that document, whose memory they share.

use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use http::HeaderValue;

use super::{
    Output, Publication, Publisher,
    root::{DECLARATION, Root},
    signature::{Seal, Signer},
};
use crate::{
    cache::Keep,
    clock::Timestamp,
    digest::Fingerprint,
    mdq::{
        admit::{Member, Metadata, Published, Style},
        request::SAML,
        xml::canonicalise_child,
    },
    prefetch,
    reply::{Body, Owner, Representation, Sendable},
    upstream::Failure,
    work::{self, Aborted},
};

/// Enough for a signature with its certificate, so that the output is seldom moved.
const ROOM_FOR_ADDITIONS: usize = 4096;

/// An entity that is ready to send, with the document that is weighed for it.
pub struct SharedEntity<'a> {
    document: &'a Metadata,
    published: Arc<Published>,
}

impl Publisher {
    /// The entity at `position` in a `document` that its upstream has last `validated` then.
    pub async fn entity<'a>(
        &self,
        document: &'a Arc<Metadata>,
        position: usize,
        validated: Timestamp,
    ) -> Result<Publication<'a>, Failure> {
        let day = self.day(validated, &self.for_entities);
        let entity = document.parsed.member(position).ok_or(Aborted)?.entity;
        prefetch::note(entity);
        let published = match entity.published.load_full() {
            Some(published) if published.day == day => published,
            _ => {
                let writing = self.of_latest_day(day, |day| self.write(document, position, day));
                let published = Arc::new(Box::pin(writing).await?);
                entity.published.store(Some(Arc::clone(&published)));
                Owner::note_growth(&**document);
                published
            }
        };
        Ok(Publication {
            not_after: self.not_after(published.day)?,
            output: Output::Entity(SharedEntity {
                document,
                published,
            }),
        })
    }

    async fn write(
        &self,
        document: &Arc<Metadata>,
        position: usize,
        day: Option<Timestamp>,
    ) -> Result<Published, Failure> {
        let member = document.parsed.member(position).ok_or(Aborted)?;
        let root = self.root(
            member.digest(),
            member.entity.bounds,
            &self.for_entities,
            day,
        )?;
        let seal = match &self.signer {
            Some(signer) => Some(self.seal_entity(signer, &root, document, position).await?),
            None => None,
        };
        let mut body = Vec::with_capacity(member.entity.size() + ROOM_FOR_ADDITIONS);
        body.extend_from_slice(DECLARATION);
        let content = write_unsigned(member, &root, &mut body);
        insert(&mut body, content, &root.signature(seal.as_deref()));

        let digest = root.document_digest(seal.as_deref());
        let whole =
            Representation::with_digest(digest, body.into(), HeaderValue::from_static(SAML));
        let no_certificate = Bytes::new();
        let certificate = self
            .signer
            .as_ref()
            .map_or(&no_certificate, |own| &own.certificate);
        Ok(Published {
            day,
            representation: whole.sharing(&member.text(), certificate),
        })
    }

    async fn seal_entity(
        &self,
        signer: &Arc<Signer>,
        root: &Root,
        document: &Arc<Metadata>,
        position: usize,
    ) -> Result<Arc<Seal>, Failure> {
        let inputs = Fingerprint::new("entity").with(root.digest);
        let keep = Keep::Until(self.keep_seal_until(root));
        let signer = Arc::clone(signer);
        let root = root.clone();
        let document = Arc::clone(document);
        let sign = move || {
            let member = document.parsed.member(position).ok_or(Aborted)?;
            let mut text = Vec::new();
            write_unsigned(member, &root, &mut text);
            let mut digest = Context::new(&SHA256);
            canonicalise_child(&text, None, |bytes| digest.update(bytes))
                .map_err(Failure::invalid)?;
            Ok((signer.seal(&root.id(), digest.finish().as_ref())?, keep))
        };
        let build = || async { work::urgent(sign).await? };
        Ok(self.entity_seals.get_or_build(inputs, build).await?.value)
    }
}

/// Returns where in `out` its content starts.
fn write_unsigned(member: Member<'_>, root: &Root, out: &mut Vec<u8>) -> usize {
    let style = Style {
        attributes: &root.attributes(),
        extension: &root.labels.publication_info,
        is_for_signing: root.signer.is_some(),
        new_ids: None,
    };
    member.write(out, style)
}

/// `Vec::splice` would copy `text` a byte at a time.
fn insert(out: &mut Vec<u8>, position: usize, text: &[u8]) {
    out.extend_from_slice(text);
    if let Some(rest) = out.get_mut(position..) {
        rest.rotate_right(text.len());
    }
}

impl Sendable for SharedEntity<'_> {
    fn representation(&self) -> &Representation {
        &self.published.representation
    }

    fn share(&self, gzip: bool) -> Body {
        self.published.share(gzip)
    }

    fn note_growth(&self) {
        Owner::note_growth(self.document);
    }
}

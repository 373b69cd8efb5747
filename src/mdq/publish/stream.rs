//! A merged document on its way out: signed once, compressed run by run, and sent piece by piece.

use std::{iter, sync::Arc};

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;

use super::{
    Aggregate, Output, Publication, Publisher,
    root::{DECLARATION, Root},
    signature::{Seal, Signer},
};
use crate::{
    cache::Keep,
    clock::Timestamp,
    config::Publish,
    digest::{Digest, Fingerprint},
    mdq::{
        choose::Merge,
        request::SAML,
        xml::{METADATA, canonicalise_child},
    },
    reply::{Body, Deflated, InPieces},
    upstream::Failure,
    work::{self, Aborted},
};

const END_TAG: &str = "</md:EntitiesDescriptor>";

/// A client is given members in pieces of about this size.
const PIECE: usize = 128 * 1024;

/// One version of a merged document.
pub struct Stream {
    members: Members,
    /// All that stands before the first member.
    head: Bytes,
    digest: Digest,
}

/// An aggregate with the documents that its members stand in.
#[derive(Clone)]
struct Members {
    aggregate: Arc<Aggregate>,
    merge: Arc<Merge>,
}

impl Publisher {
    /// `merge` is one that the `aggregate` was laid out from.
    pub async fn aggregate(
        &self,
        aggregate: &Arc<Aggregate>,
        merge: &Arc<Merge>,
        publish: &Publish,
    ) -> Result<Publication<'static>, Failure> {
        let times = aggregate.layers.iter().map(|layer| merge.validated(*layer));
        let day = self.day(times.fold(self.clock.now(), Timestamp::min), publish);
        let members = Members {
            aggregate: Arc::clone(aggregate),
            merge: Arc::clone(merge),
        };
        self.of_latest_day(day, |day| self.stream(members.clone(), publish, day))
            .await
    }

    async fn stream(
        &self,
        members: Members,
        publish: &Publish,
        day: Option<Timestamp>,
    ) -> Result<Publication<'static>, Failure> {
        let root = self.root(
            members.aggregate.digest,
            members.aggregate.bounds,
            publish,
            day,
        )?;
        let seal = match &self.signer {
            Some(signer) => Some(self.seal_aggregate(signer, &root, &members).await?),
            None => None,
        };
        let signature = root.signature(seal.as_deref());
        let stream = Stream {
            head: [
                DECLARATION,
                start_tag(&root).as_bytes(),
                &signature,
                extensions(&root).as_bytes(),
            ]
            .concat()
            .into(),
            digest: root.document_digest(seal.as_deref()),
            members,
        };
        Ok(Publication {
            output: Output::Aggregate(Box::new(stream)),
            not_after: self.not_after(day)?,
        })
    }

    async fn seal_aggregate(
        &self,
        signer: &Arc<Signer>,
        root: &Root,
        members: &Members,
    ) -> Result<Arc<Seal>, Failure> {
        let inputs = Fingerprint::new("aggregate").with(root.digest);
        let build = || {
            let keep = Keep::Until(self.keep_seal_until(root));
            let signer = Arc::clone(signer);
            let root = root.clone();
            let members = members.clone();
            let is_possible = self.require_key();
            async move {
                is_possible?;
                let sign =
                    move || signer.seal(&root.id(), members.canonical_digest(&root)?.as_ref());
                Ok((work::bulk(sign).await??, keep))
            }
        };
        Ok(self
            .aggregate_seals
            .get_or_build(inputs, build)
            .await?
            .value)
    }
}

/// In canonical form, like everything else that is written around the members.
fn start_tag(root: &Root) -> String {
    format!(
        "<md:EntitiesDescriptor xmlns:md=\"{METADATA}\"{}>",
        root.attributes()
    )
}

fn extensions(root: &Root) -> String {
    match root.labels.publication_info.as_str() {
        "" => String::new(),
        info => format!("<md:Extensions>{info}</md:Extensions>"),
    }
}

impl Members {
    fn canonical_digest(&self, root: &Root) -> Result<aws_lc_rs::digest::Digest, Failure> {
        let mut digest = Context::new(&SHA256);
        digest.update(start_tag(root).as_bytes());
        digest.update(extensions(root).as_bytes());
        let mut text = Vec::new();
        for index in 0..self.aggregate.len() {
            text.clear();
            self.aggregate.write(index, &self.merge, &mut text);
            canonicalise_child(&text, Some(("md", METADATA)), |bytes| digest.update(bytes))
                .map_err(Failure::invalid)?;
            digest.update(b"\n");
        }
        digest.update(END_TAG.as_bytes());
        Ok(digest.finish())
    }

    /// Compresses the runs that have not been compressed before.
    fn deflate(&self) -> Result<Deflated, Failure> {
        let mut all = Deflated::default();
        let mut text = Vec::new();
        for run in &self.aggregate.runs {
            let deflated = run.deflated.get_or_init(|| {
                text.clear();
                for index in run.members.clone() {
                    self.aggregate.write(index, &self.merge, &mut text);
                }
                Deflated::of(&text)
            });
            all.append(deflated.as_ref().ok_or(Aborted)?);
        }
        Ok(all)
    }

    fn pieces(self) -> impl Iterator<Item = Bytes> {
        let mut unsent = 0..self.aggregate.len();
        iter::from_fn(move || {
            let mut piece = Vec::with_capacity(self.aggregate.length.min(PIECE + PIECE / 4));
            while piece.len() < PIECE
                && let Some(index) = unsent.next()
            {
                self.aggregate.write(index, &self.merge, &mut piece);
            }
            (!piece.is_empty()).then(|| piece.into())
        })
    }
}

impl InPieces for Stream {
    const CONTENT_TYPE: &str = SAML;

    fn digest(&self) -> &Digest {
        &self.digest
    }

    fn plain(self) -> Body {
        let length = self.head.len() + self.members.aggregate.length + END_TAG.len();
        let pieces = iter::once(self.head).chain(self.members.pieces());
        Body::in_pieces(length, pieces.chain([END_TAG.into()]))
    }

    async fn gzip(self) -> Result<Body, Failure> {
        let aggregate = Arc::clone(&self.members.aggregate);
        let members = self.members;
        let prepare = || move |_: Option<&Deflated>| members.deflate();
        let runs = aggregate.deflated.get(&aggregate.digest, prepare).await?;
        let mut all = Deflated::uncompressed(&self.head);
        all.append(runs.value()?);
        all.append(&Deflated::uncompressed(END_TAG.as_bytes()));
        Ok(all.into_gzip())
    }
}

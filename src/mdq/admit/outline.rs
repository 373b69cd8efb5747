//! Where the entities of a document lie, and which of them count. No tree is kept.

use std::{borrow::Cow, sync::Arc};

use bytes::Bytes;
use http::HeaderValue;

use super::{Entity, Member, Reason, edit::Edited, reason::LeftOut, scan::scan};
use crate::{
    cache::{Bounds, Subject, Weigh},
    clock::Timestamp,
    config::SchemaCheck,
    digest::{Digest, leading},
    mdq::{
        request::SAML,
        xml::{self, Pinned, Reader, Verification, Verifier},
    },
    reply::Representation,
    upstream::{Cause, Failure},
};

/// A document of SAML metadata, with an index of its entities.
pub struct Outline {
    /// The document in UTF-8. Unless it was `transcoded`, it shares the body's memory.
    text: Bytes,
    transcoded: bool,
    pub charset: &'static str,
    /// Those of the root element, if that is a group.
    pub bounds: Bounds,
    /// The `validUntil` of the root element, and the `creationInstant` of its `PublicationInfo`.
    pub valid_until: Timestamp,
    pub created: Option<Timestamp>,
    /// Whether the root element is an `EntitiesDescriptor`.
    pub is_group: bool,
    /// Whether the root element carries a signature, which need not have been checked.
    pub is_signed: bool,
    /// Whether its text is no longer its upstream's.
    pub is_edited: bool,
    /// False if one of its entities holds something that a parser may stop at.
    pub is_well_formed: bool,
    /// The certificate whose key made that signature, if it was checked.
    pub verified_by: Option<Arc<Pinned>>,
    /// The document as clients get it, if it arrived as a gzip file or in a doubtful encoding.
    pub unpacked: Option<Arc<Representation>>,
    /// The rules of `select` and `exclude` that any of its entities matches.
    pub matched_rules: Vec<Arc<str>>,

    /// The digest of the rules that it has passed, other than the certificates.
    pub(super) admitted_under: Digest,
    entities: Vec<Entity>,
    /// The start of each entity's hash and its position in `entities`, sorted.
    index: Vec<(u64, usize)>,
    expiries: Expiries,
    /// Ordered by hash, and of namesakes the faulty ones first.
    left_out: Vec<LeftOut>,
}

/// The moments at which entities expire, and so at which a merge of them changes.
#[derive(Default)]
pub struct Expiries(Vec<Timestamp>);

/// The certificate whose key has signed a document, or why none has. None if that was not checked.
pub type SignedBy = Option<Result<Arc<Pinned>, Failure>>;

impl Outline {
    /// Fails unless `body` is SAML metadata. Entities cannot be found in it until
    /// [`Self::leave_out`] has settled which of them count.
    pub fn read(
        body: &Bytes,
        nesting: usize,
        verifier: Option<&Verifier>,
        schema: SchemaCheck,
    ) -> Result<(Self, SignedBy), Failure> {
        let (text, charset) = xml::decode(body).map_err(not_metadata)?;
        let reader = Reader::new(&text, nesting).map_err(not_metadata)?;
        let mut verification = verifier.map(|verifier| verifier.begin(&reader));
        let checks_schema = schema != SchemaCheck::Ignore;
        let found = scan(reader, verification.as_mut(), checks_schema).map_err(|problem| {
            let mut failure = not_metadata(problem);
            if !text.contains("EntityDescriptor") {
                failure.cause = Cause::Unrelated;
            }
            failure
        })?;
        let signed_by = verification.map(Verification::finish);
        let transcoded = matches!(text, Cow::Owned(_));
        let text = match text {
            Cow::Borrowed(text) => body.slice_ref(text.as_bytes()),
            Cow::Owned(text) => text.into(),
        };
        let outline = Self {
            text,
            transcoded,
            charset,
            bounds: found.bounds,
            valid_until: found.valid_until,
            created: found.created,
            is_group: found.is_group,
            is_signed: found.is_signed,
            is_edited: false,
            is_well_formed: found.is_well_formed,
            verified_by: None,
            unpacked: None,
            matched_rules: Vec::new(),
            admitted_under: Digest::NONE,
            entities: found.entities,
            index: Vec::new(),
            expiries: Expiries::default(),
            left_out: Vec::new(),
        };
        Ok((outline, signed_by))
    }

    /// The outline of the same document after its edits. It has the same entities in the same order,
    /// so what was decided about each still holds.
    pub(super) fn with_edits(
        self,
        edited: Edited,
        nesting: usize,
        schema: SchemaCheck,
    ) -> Result<Self, Failure> {
        let Self {
            verified_by,
            created,
            entities: before,
            ..
        } = self;
        let (mut outline, _) = Self::read(&edited.text.into(), nesting, None, schema)?;
        let hash = |entity: &Entity| entity.hash;
        if !outline
            .entities
            .iter()
            .map(hash)
            .eq(before.iter().map(hash))
        {
            return Err(Failure::invalid(
                "the edits would change which entities it has",
            ));
        }
        for (entity, changes) in outline.entities.iter_mut().zip(edited.changes) {
            entity.edits = changes.made.into();
        }
        Ok(Self {
            transcoded: true,
            is_signed: false,
            is_edited: true,
            verified_by,
            created,
            ..outline
        })
    }

    /// Has clients get its text in UTF-8, in place of the bytes that it came in. A signature stays valid.
    pub(super) fn send_as_decoded(&mut self) {
        let text = self.text.clone();
        self.unpacked = Some(Arc::new(Representation::new(
            text,
            HeaderValue::from_static(SAML),
        )));
        self.charset = "utf-8";
        self.transcoded = false;
    }

    pub(super) fn text(&self) -> &Bytes {
        &self.text
    }

    /// Whether it is an entity with a signature of its own, which writing it out would take away.
    pub fn is_one_signed_entity(&self) -> bool {
        self.is_signed && !self.is_group
    }

    /// The entities that count, in document order.
    pub fn entities(&self) -> &[Entity] {
        &self.entities
    }

    /// The same, each with this outline.
    pub fn members(&self) -> impl Iterator<Item = Member<'_>> {
        (0..self.entities.len()).filter_map(|position| self.member(position))
    }

    pub fn member(&self, position: usize) -> Option<Member<'_>> {
        Some(Member {
            outline: self,
            entity: self.entities.get(position)?,
        })
    }

    pub fn left_out(&self) -> &[LeftOut] {
        &self.left_out
    }

    /// The entities that are left out by a fault of their own.
    pub fn faulty(&self) -> impl Iterator<Item = &LeftOut> {
        self.left_out.iter().filter(|each| each.reason.is_fault())
    }

    /// How many entities the document holds, whether they count or not.
    pub fn size(&self) -> usize {
        self.entities.len() + self.left_out.len()
    }

    /// Leaves out each entity for which `objection` gives a reason, and indexes the rest.
    pub fn leave_out(&mut self, objection: impl FnMut(Member<'_>) -> Option<Reason>) {
        let reasons: Vec<_> = self.members().map(objection).collect();
        let mut reasons = reasons.into_iter();
        self.entities.retain_mut(|entity| {
            let Some(reason) = reasons.next().flatten() else {
                return true;
            };
            self.left_out.push(LeftOut {
                id: std::mem::take(&mut entity.id),
                hash: entity.hash,
                reason,
            });
            false
        });
        self.entities.shrink_to_fit();
        self.left_out
            .sort_by_key(|each| (each.hash, !each.reason.is_fault()));
        let hashes = self.entities.iter().map(|entity| short(&entity.hash));
        self.index = hashes.zip(0..).collect();
        self.index.sort_unstable();
        self.expiries = Expiries::of(&self.entities);
    }

    /// The position of the first unexpired entity with this hash.
    pub fn find(&self, hash: &Subject, now: Timestamp) -> Option<usize> {
        let mut namesakes = self.namesakes(hash);
        let (position, _) = namesakes.find(|(_, entity)| now < entity.bounds.expiry)?;
        Some(position)
    }

    /// Whether it has an entity with this hash that its upstream may speak for: good, expired or faulty.
    pub fn claims(&self, hash: &Subject) -> bool {
        self.namesakes(hash).next().is_some()
            || self.why_missing(hash).is_some_and(|why| why.is_fault())
    }

    /// Why [`Self::find`] does not find an entity. None if the document does not hold it at all.
    pub fn why_missing(&self, hash: &Subject) -> Option<Reason> {
        let first = self.left_out.partition_point(|each| each.hash < *hash);
        let left_out = self.left_out.get(first).filter(|each| each.hash == *hash);
        let expired = self.namesakes(hash).next();
        match (left_out.map(|each| &each.reason), expired) {
            (Some(reason), _) if reason.is_fault() => Some(reason.clone()),
            (_, Some((_, entity))) => Some(Reason::Expired(entity.bounds.expiry)),
            (reason, None) => reason.cloned(),
        }
    }

    pub fn expiries(&self) -> &Expiries {
        &self.expiries
    }

    /// The entities with this hash, in document order, and their positions.
    fn namesakes(&self, hash: &Subject) -> impl Iterator<Item = (usize, &Entity)> {
        let wanted = short(hash);
        let first = self.index.partition_point(|(hash, _)| *hash < wanted);
        let rows = self.index.iter().skip(first);
        rows.take_while(move |(hash, _)| *hash == wanted)
            .filter_map(|(_, position)| Some((*position, self.entities.get(*position)?)))
            .filter(move |(_, entity)| entity.hash == *hash)
    }
}

/// Enough of a hash to find it in an index.
fn short(hash: &Subject) -> u64 {
    u64::from_be_bytes(leading(&hash.0))
}

impl Expiries {
    pub fn of<'a>(entities: impl IntoIterator<Item = &'a Entity>) -> Self {
        let expiries = entities.into_iter().map(|entity| entity.bounds.expiry);
        let mut expiries: Vec<_> = expiries.collect();
        expiries.sort_unstable();
        expiries.dedup();
        Self(expiries)
    }

    /// When the next entity expires. None if all have.
    pub fn next(&self, now: Timestamp) -> Option<Timestamp> {
        let passed = self.0.partition_point(|expiry| *expiry <= now);
        self.0.get(passed).copied()
    }

    pub fn has_any_passed(&self, now: Timestamp) -> bool {
        self.0.first().is_some_and(|expiry| *expiry <= now)
    }
}

impl Weigh for Outline {
    fn weight(&self) -> usize {
        let entities: usize = self.entities.iter().map(Entity::weight).sum();
        let names: usize = self.left_out.iter().map(|each| each.id.len()).sum();
        let left_out = names + self.left_out.capacity() * size_of::<LeftOut>();
        let own_text = if self.transcoded { self.text.len() } else { 0 };
        let unpacked = self.unpacked.as_deref().map_or(0, Representation::weight);
        entities + left_out + own_text + unpacked
    }
}

fn not_metadata(problem: impl std::fmt::Display) -> Failure {
    Failure::invalid(format!("it is not SAML metadata: {problem}"))
}

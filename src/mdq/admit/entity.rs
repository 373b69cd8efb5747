//! One entity within a document: where it lies, and what it inherits.

use std::{
    ops::Range,
    sync::{Arc, OnceLock},
};

use arc_swap::ArcSwapOption;
use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

use super::description::Labels;
use crate::{
    cache::{Bounds, Subject},
    clock::Timestamp,
    config::EntityRole,
    digest::{Digest, leading},
    mdq::xml::{Declaration, Flaw, StartTag},
    reply::{Owner, Representation},
};

/// An `EntityDescriptor`. Positions are in the text of its document.
pub struct Entity {
    pub id: Box<str>,
    pub hash: Subject,
    /// With what it inherits.
    pub bounds: Bounds,
    /// Why it is not valid metadata, if it is not.
    pub malformed: Option<Flaw>,
    /// How it breaks the schemas, if that was checked and it does.
    pub invalid: Option<Arc<str>>,
    /// Why others could not verify a signature that we put on it, if they could not.
    pub unsignable: Option<&'static str>,
    /// What the upstream's edits have done to it.
    pub edits: Box<[&'static str]>,
    /// A bit for each [`EntityRole`] that it has.
    pub(super) roles: u8,
    pub(super) tag: StartTag,
    pub(super) end: usize,
    /// What goes when it is written out: signatures, `ID` attributes and its own bounds.
    pub(super) cuts: Vec<Range<usize>>,
    pub(super) inherited: Arc<Inherited>,
    /// The positions of those inherited declarations that it takes along. It leaves the others, so
    /// that it stays the same when its feed's root gains one.
    pub(super) declarations: Vec<usize>,
    pub(super) extensions: Option<Extensions>,
    /// The IDs that stay when it is written out, and the references to them.
    pub(super) id_uses: Vec<IdUse>,
    /// The digest and the length of its standalone form, once they have been needed.
    pub(super) measure: OnceLock<(Digest, usize)>,
    pub(super) labels: OnceLock<Option<Box<Labels>>>,
    /// The end and the start of the certificate that counts for its expiry, once that has been needed.
    pub certified: OnceLock<Option<Box<(Timestamp, Timestamp)>>>,
    /// The form in which its mount has last sent it. Mounts that publish differently share no document.
    pub published: ArcSwapOption<Published>,
}

/// An attribute that gives an element an ID, or refers to one.
pub struct IdUse {
    pub attribute: &'static str,
    pub id: Box<str>,
    pub is_reference: bool,
    pub span: Range<usize>,
}

/// An entity as a document that is ready to send. It shares the bytes of the entity's own document.
pub struct Published {
    /// The day that its dates count from, if it has any of ours.
    pub day: Option<Timestamp>,
    pub representation: Representation,
}

impl Owner for Published {
    fn representation(&self) -> &Representation {
        &self.representation
    }
}

/// An entity's own `Extensions`, into which those of its groups are merged.
pub struct Extensions {
    pub tag: StartTag,
    pub has_registration: bool,
    pub entity_attributes: Option<StartTag>,
}

/// What the groups around an entity hand down to it, beside their bounds.
#[derive(Clone, Default)]
pub struct Inherited {
    pub declarations: Arc<[Declaration]>,
    /// The `RegistrationInfo` of the innermost group that has one.
    pub registration: Option<Arc<Fragment>>,
    /// Each `Attribute` in the groups' `EntityAttributes`.
    pub attributes: Vec<Arc<Fragment>>,
}

/// An element of a group that is copied into the group's entities.
pub struct Fragment {
    pub tag: StartTag,
    pub end: usize,
    /// Those of its groups' declarations that it takes along.
    pub declarations: Vec<Declaration>,
    pub has_default_namespace: bool,
    /// Its IDs, which its copies must not repeat.
    pub cuts: Vec<Range<usize>>,
}

/// The hash by which the SAML profile of MDQ names an entity, and by which the cache files it.
pub fn sha1(entity_id: &[u8]) -> Subject {
    let hash = digest(&SHA1_FOR_LEGACY_USE_ONLY, entity_id);
    Subject(leading(hash.as_ref()))
}

impl Entity {
    pub fn has_role(&self, role: EntityRole) -> bool {
        self.roles & (1 << role as u8) != 0
    }

    /// The length of its text.
    pub fn size(&self) -> usize {
        self.end - self.tag.start
    }

    /// The IDs that its elements have when it is written out.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        let own = self.id_uses.iter().filter(|each| !each.is_reference);
        own.map(|each| &*each.id)
    }

    /// Notes the role that a child with this local name stands for, if any.
    pub(super) fn add_role(&mut self, descriptor: &str) {
        let role = match descriptor {
            "IDPSSODescriptor" => EntityRole::Idp,
            "SPSSODescriptor" => EntityRole::Sp,
            "AttributeAuthorityDescriptor" => EntityRole::Aa,
            _ => return,
        };
        self.roles |= 1 << role as u8;
    }

    /// The bytes of memory that it takes, with its place in the outline's indexes.
    pub(super) fn weight(&self) -> usize {
        let published = self.published.load();
        let published = published.as_deref().map_or(0, |own| {
            size_of::<Published>() + own.representation.heap_size()
        });
        size_of::<Self>()
            + 24
            + self.id.len()
            + 16 * self.cuts.capacity()
            + 8 * self.declarations.capacity()
            + 80 * self.id_uses.capacity()
            + published
            + self
                .labels
                .get()
                .into_iter()
                .flatten()
                .map(|own| own.weight())
                .sum::<usize>()
    }
}

impl Inherited {
    /// Each is copied into every entity and nested group, so their number and size must be bounded.
    pub const MOST_ATTRIBUTES: usize = 64;
    pub const LARGEST: usize = 64 * 1024;

    /// The most memory that a copy of it takes.
    pub const WEIGHT: usize =
        size_of::<Self>() + Self::MOST_ATTRIBUTES * size_of::<Arc<Fragment>>();

    /// The length of all that an entity may get a copy of.
    pub fn size(&self) -> usize {
        let elements = self.fragments().map(|each| each.end - each.tag.start);
        let declarations = self
            .all_declarations()
            .map(|each| each.prefix.len() + each.quoted.len());
        elements.chain(declarations).sum()
    }

    /// Whether any of its declarations is one that goes when an entity is written for signing.
    pub fn has_unsignable(&self) -> bool {
        self.all_declarations().any(|each| each.is_unsignable)
    }

    fn fragments(&self) -> impl Iterator<Item = &Arc<Fragment>> {
        self.attributes.iter().chain(&self.registration)
    }

    fn all_declarations(&self) -> impl Iterator<Item = &Declaration> {
        let of_fragments = self.fragments().flat_map(|each| &each.declarations);
        self.declarations.iter().chain(of_fragments)
    }
}

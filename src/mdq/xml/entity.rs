//! One entity within a document: where it lies, and what it inherits.

use std::{ops::Range, sync::Arc};

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

use super::reader::{Declaration, StartTag};
use crate::{
    cache::{Bounds, Subject},
    config::EntityRole,
    digest::leading,
};

/// An `EntityDescriptor`. Positions are in the text of its document.
pub struct Entity {
    pub id: Box<str>,
    pub hash: Subject,
    /// With what it inherits.
    pub bounds: Bounds,
    /// Why it is not valid metadata, if it is not.
    pub malformed: Option<&'static str>,
    /// Why others could not verify a signature that we put on it, if they could not.
    pub unsignable: Option<&'static str>,
    /// A bit for each [`EntityRole`] that it has.
    pub(super) roles: u8,
    pub(super) tag: StartTag,
    pub(super) end: usize,
    /// What goes when it is written out: signatures, `ID` attributes and its own bounds.
    pub(super) cuts: Vec<Range<usize>>,
    pub(super) heritage: Arc<Heritage>,
    /// The prefixes that its own start tag declares.
    pub(super) own_prefixes: Vec<Box<str>>,
    pub(super) extensions: Option<Extensions>,
}

/// An entity's own `Extensions`, into which those of its groups are merged.
pub struct Extensions {
    pub tag: StartTag,
    pub has_registration: bool,
    pub entity_attributes: Option<StartTag>,
}

/// What the groups around an entity hand down to it, beside their bounds.
#[derive(Clone, Default)]
pub struct Heritage {
    pub declarations: Arc<[Declaration]>,
    /// The `RegistrationInfo` of the innermost group that has one.
    pub registration: Option<Fragment>,
    /// Each `Attribute` in the groups' `EntityAttributes`.
    pub attributes: Vec<Fragment>,
}

/// An element of a group that is copied into the group's entities.
#[derive(Clone)]
pub struct Fragment {
    pub tag: StartTag,
    pub end: usize,
    /// Those in force where it stands, other than its own.
    pub declarations: Arc<[Declaration]>,
    pub has_default_namespace: bool,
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
        size_of::<Self>()
            + 24
            + self.id.len()
            + 16 * self.cuts.capacity()
            + 24 * self.own_prefixes.capacity()
    }
}

impl Heritage {
    /// Each is copied into every entity and nested group, so their number must be bounded.
    pub const MOST_ATTRIBUTES: usize = 64;
}

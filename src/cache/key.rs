//! Keys. They are the same on every replica.
//!
//! A [`Namespace`] stands for one kind of request to one upstream, and gives a [`Key`] for each
//! [`Subject`]. Both carry the type of their values, so asking with another type does not compile.
//!
//! A key has an identity and rules. The identity says who is asked what, and as whom: copies under
//! another identity are another upstream's. The rules say what is accepted and for how long. Memory
//! files an entry under both, so no mount sees what only another's rules let in. The stores file it
//! under the identity alone, and whoever reads it checks it by their own rules.

use std::{
    hash::{Hash, Hasher},
    marker::PhantomData,
    ops::Deref,
};

use serde::{Deserialize, Serialize};

use super::Origin;
use crate::digest::{Digest, Fingerprint, leading};

/// An upstream, as a purge names it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct UpstreamTag([u8; 8]);

impl UpstreamTag {
    pub fn of(name: &str) -> Self {
        Self(Digest::of(name.as_bytes()).short())
    }
}

/// What was asked about, as a purge names it: a hash of the identifier.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Subject(pub [u8; 20]);

impl Subject {
    pub fn of(identifier: impl AsRef<[u8]>) -> Self {
        Self(Digest::of(identifier.as_ref()).short())
    }
}

/// One subject at one upstream: as much of a key as a purge looks at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Topic {
    pub upstream: UpstreamTag,
    pub subject: Subject,
}

/// Digests of the settings that an entry was accepted under.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RulesTag {
    /// What the protocol's check depends on: certificates, scope, keys.
    checks: [u8; 8],
    /// The lifetimes, and the servers and authorities that are trusted.
    settings: [u8; 8],
    pub scrutiny: Scrutiny,
}

/// How closely a mount looks at a document. Mounts of one upstream share their copies, and one that
/// takes more must not cost a stricter one its own. It is part of the stores' format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Scrutiny {
    /// Whether it needs a signature by keys that the operator has pinned.
    pub has_pinned_keys: bool,
    /// Whether it may [keep a document](super::Source::may_replace) in place of a later one.
    pub is_guarded: bool,
}

impl RulesTag {
    /// Whether a value that passed under `other` needs no new check under these.
    pub fn checks_like(&self, other: &Self) -> bool {
        self.checks == other.checks
    }
}

/// The keys of one kind of request to one upstream, whose answers become values of type `V`.
pub struct Namespace<V>(Key<V>);

impl<V> Namespace<V> {
    /// For one `kind` of request to `origin`. The kind is part of the stores' format, and no two
    /// types may share one.
    pub fn of(origin: &Origin, kind: Fingerprint) -> Self {
        let mut key = AnyKey::default();
        key.topic.upstream = UpstreamTag::of(&origin.name());
        key.identity = kind.with(origin.identity()).finish().short();
        key.rules.settings = origin.settings_digest().short();
        Self(key.typed())
    }

    /// Adds settings that decide what passes the protocol's check. When they change, each copy is
    /// checked again before its next use, and kept if it passes.
    pub fn checked_by(mut self, settings: Fingerprint) -> Self {
        let rules = &mut self.0.any.rules;
        rules.checks = settings.with(rules.checks).finish().short();
        self
    }

    /// Says how strict those settings are.
    pub fn under(mut self, scrutiny: Scrutiny) -> Self {
        self.0.any.rules.scrutiny = scrutiny;
        self
    }

    /// For another kind of request to the same upstream, which `distinction` tells from this one.
    pub fn variant<W>(&self, distinction: Fingerprint) -> Namespace<W> {
        let mut key = self.0.any;
        key.identity = distinction.with(key.identity).finish().short();
        Namespace(key.typed())
    }

    /// Like [`Self::variant`], for answers that are verified with the keys whose digest is `keys`.
    pub fn variant_verified_by<W>(&self, distinction: Fingerprint, keys: Digest) -> Namespace<W> {
        self.variant(distinction)
            .checked_by(Fingerprint::new("keys").with(keys))
    }

    /// Covers the identity and the checks, for the inputs of a value that is computed from entries.
    pub fn fingerprint(&self) -> [u8; 24] {
        leading(&[&self.0.identity[..], &self.0.rules.checks].concat())
    }

    /// Covers the lifetimes, and the servers and authorities that are trusted.
    pub fn settings(&self) -> [u8; 8] {
        self.0.rules.settings
    }

    pub(super) fn has(&self, key: &AnyKey) -> bool {
        self.key(key.topic.subject).any == key.without_form()
    }

    pub fn key(&self, subject: Subject) -> Key<V> {
        let mut key = self.0;
        key.any.topic.subject = subject;
        key
    }
}

/// What a value of type `V` is filed under: one subject in one namespace.
pub struct Key<V> {
    any: AnyKey,
    value: PhantomData<fn() -> V>,
}

impl<V> Key<V> {
    /// One of several ways to ask for the same document. The forms share the document, but a 404
    /// for one says nothing about another.
    pub fn in_form(self, form: u8) -> Self {
        AnyKey { form, ..self.any }.typed()
    }

    pub(super) fn under(self, rules: RulesTag) -> Self {
        AnyKey { rules, ..self.any }.typed()
    }
}

/// A [`Key`] without its type, for the tables that hold all types.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AnyKey {
    pub(super) topic: Topic,
    identity: [u8; 16],
    pub(super) rules: RulesTag,
    pub(super) form: u8,
}

impl AnyKey {
    /// The key of what is computed from `inputs`. It belongs to no upstream.
    pub(super) fn computed(inputs: Digest) -> Self {
        let mut key = Self::default();
        key.topic.subject = Subject(inputs.short());
        key
    }

    /// Holds a place in memory, and no value. Every other key has an identity or a subject.
    pub(super) fn ballast(number: u8) -> Self {
        Self {
            form: number,
            ..Self::default()
        }
    }

    pub(super) fn is_ballast(&self) -> bool {
        self.without_form() == Self::default()
    }

    /// What the document is filed under, which all forms share.
    pub(super) fn without_form(self) -> Self {
        Self { form: 0, ..self }
    }

    /// An evenly spread number that all forms and rules share.
    pub(super) fn stripe(&self) -> usize {
        let identity = usize::from_le_bytes(leading(&self.identity));
        identity ^ usize::from_le_bytes(leading(&self.topic.subject.0))
    }

    /// All forms and rules have one record in a store.
    pub(super) fn stored(&self) -> StoredKey {
        self.topic.stored(&self.identity)
    }

    fn typed<V>(self) -> Key<V> {
        Key {
            any: self,
            value: PhantomData,
        }
    }
}

/// A key as the stores know it: the upstream, the identity and the subject.
pub type StoredKey = [u8; 44];

impl Topic {
    pub fn stored(&self, identity: &[u8; 16]) -> StoredKey {
        leading(&[&self.upstream.0[..], identity, &self.subject.0].concat())
    }

    /// The inverse of [`Self::stored`].
    pub fn of(stored: &StoredKey) -> Self {
        Self {
            upstream: UpstreamTag(leading(stored)),
            subject: Subject(stored.last_chunk().copied().unwrap_or_default()),
        }
    }
}

/// The parts are hashes already, so a few bytes of each will do.
impl Hash for AnyKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_usize(self.stripe() ^ usize::from(self.form));
    }
}

impl<V> Deref for Key<V> {
    type Target = AnyKey;

    fn deref(&self) -> &AnyKey {
        &self.any
    }
}

// Deriving these would ask the same of `V`.
impl<V> Copy for Key<V> {}
impl<V> Copy for Namespace<V> {}

impl<V> Clone for Key<V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Clone for Namespace<V> {
    fn clone(&self) -> Self {
        *self
    }
}

#[cfg(test)]
impl<V> Key<V> {
    pub(super) fn named(name: impl ToString) -> Self {
        AnyKey::computed(Digest::of(name.to_string().as_bytes())).typed()
    }
}

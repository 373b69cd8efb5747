//! Keys. They are the same on every replica.
//!
//! A key has an identity and rules. The identity says who is asked what, and as whom: copies under
//! another identity are another upstream's. The rules say what is accepted and for how long. Memory
//! files an entry under both, so no mount sees what only another's rules let in. The stores file it
//! under the identity alone, and whoever reads it checks it by their own rules.

use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

use super::Origin;
use crate::digest::{Digest, Fingerprint, leading};

/// An upstream, as a purge names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct UpstreamTag([u8; 8]);

impl UpstreamTag {
    pub fn of(name: &str) -> Self {
        Self(Digest::of(name.as_bytes()).short())
    }
}

/// What was asked about, as a purge names it: a hash of the identifier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Subject(pub [u8; 20]);

impl Subject {
    pub fn of(identifier: impl AsRef<[u8]>) -> Self {
        Self(Digest::of(identifier.as_ref()).short())
    }
}

/// Digests of the settings that an entry was accepted under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RulesTag {
    /// What the protocol's check depends on: certificates, scope, keys.
    checks: [u8; 8],
    /// The lifetimes, and the servers and authorities that are trusted.
    settings: [u8; 8],
}

impl RulesTag {
    const NONE: Self = Self {
        checks: [0; 8],
        settings: [0; 8],
    };

    /// Whether a value that passed under `other` needs no new check under these.
    pub fn checks_like(&self, other: &Self) -> bool {
        self.checks == other.checks
    }
}

/// The keys of one kind of request to one upstream, under one set of rules.
#[derive(Clone, Copy, Debug)]
pub struct Namespace {
    pub(super) upstream: UpstreamTag,
    identity: [u8; 16],
    pub(super) rules: RulesTag,
    /// What stood in place of `identity` in the keys of store format 1.
    format_1: Option<[u8; 16]>,
}

impl Namespace {
    /// For what is merged from several upstreams. Any purge drops it.
    pub const MERGED: Self = Self {
        upstream: UpstreamTag([0; 8]),
        identity: [0; 16],
        rules: RulesTag::NONE,
        format_1: None,
    };

    /// For one `kind` of request to `origin`. The kind is part of the stores' format.
    pub fn of(origin: &Origin, kind: Fingerprint) -> Self {
        Self {
            upstream: UpstreamTag::of(&origin.name()),
            identity: kind.with(origin.identity()).finish().short(),
            rules: RulesTag {
                settings: origin.settings_digest().short(),
                ..RulesTag::NONE
            },
            format_1: None,
        }
    }

    /// For a `kind` of request that format 1 knew too, and whose check depends on no setting.
    pub fn unchecked(origin: &Origin, kind: &str) -> Self {
        let format_1 = Fingerprint::new(kind).with(origin.fingerprint());
        Self::of(origin, Fingerprint::new(kind)).formerly(format_1.finish())
    }

    /// Adds settings that decide what passes the protocol's check. When they change, each copy is
    /// checked again before its next use, and kept if it passes.
    pub fn checked_by(mut self, settings: Fingerprint) -> Self {
        self.rules.checks = settings.with(self.rules.checks).finish().short();
        self
    }

    /// Lets the stores find the records that format 1 filed under `fingerprint`.
    pub fn formerly(mut self, fingerprint: Digest) -> Self {
        self.format_1 = Some(fingerprint.short());
        self
    }

    /// For another kind of request to the same upstream, which `distinction` tells from this one.
    pub fn variant(&self, distinction: Fingerprint) -> Self {
        Self {
            format_1: self
                .format_1
                .map(|old| distinction.clone().with(old).finish().short()),
            ..self.derived(distinction)
        }
    }

    /// Like [`Self::variant`], for answers that are verified with the keys whose digest is `keys`.
    /// When those change, the copies are checked again.
    pub fn variant_verified_by(&self, distinction: Fingerprint, keys: Digest) -> Self {
        self.derived(distinction)
            .checked_by(Fingerprint::new("keys").with(keys))
    }

    /// Lets the stores find the records that format 1 filed as it did those of `other`.
    pub fn formerly_like(mut self, other: &Self) -> Self {
        self.format_1 = other.format_1;
        self
    }

    /// For what is computed from `inputs` of this upstream, or was never stored in format 1.
    pub fn derived(&self, inputs: Fingerprint) -> Self {
        Self {
            identity: inputs.with(self.identity).finish().short(),
            format_1: None,
            ..*self
        }
    }

    /// Covers the identity and the checks, for the key of something that is computed from entries.
    pub fn fingerprint(&self) -> [u8; 16] {
        let mut fingerprint = self.identity;
        for (byte, check) in fingerprint.iter_mut().zip(self.rules.checks) {
            *byte ^= check;
        }
        fingerprint
    }

    pub fn key(&self, subject: Subject) -> Key {
        Key {
            namespace: *self,
            subject,
            form: 0,
        }
    }
}

/// A key as the stores know it: the upstream, the identity and the subject.
pub type StoredKey = [u8; 44];

/// What an entry is filed under: one subject in one namespace.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    pub(super) namespace: Namespace,
    pub(super) subject: Subject,
    pub(super) form: u8,
}

impl Key {
    /// One of several ways to ask for the same document. The forms share the document, but a 404
    /// for one says nothing about another.
    pub fn in_form(self, form: u8) -> Self {
        Self { form, ..self }
    }

    pub(super) fn under(mut self, rules: RulesTag) -> Self {
        self.namespace.rules = rules;
        self
    }

    /// An evenly spread number that all forms and rules share.
    pub(super) fn stripe(&self) -> usize {
        let identity = usize::from_le_bytes(leading(&self.namespace.identity));
        identity ^ usize::from_le_bytes(leading(&self.subject.0))
    }

    /// All forms and rules have one record in a store.
    pub(super) fn stored(&self) -> StoredKey {
        self.stored_with(&self.namespace.identity)
    }

    /// Where store format 1 would have filed it.
    pub(super) fn stored_in_format_1(&self) -> Option<StoredKey> {
        Some(self.stored_with(&self.namespace.format_1?))
    }

    fn stored_with(&self, identity: &[u8; 16]) -> StoredKey {
        leading(&[&self.namespace.upstream.0[..], identity, &self.subject.0].concat())
    }

    /// Enough of the key of either format to tell whether a purge covers it.
    pub(super) fn from_stored(bytes: &StoredKey) -> Option<Self> {
        let (upstream, rest) = bytes.split_first_chunk()?;
        let (identity, subject) = rest.split_first_chunk()?;
        let namespace = Namespace {
            upstream: UpstreamTag(*upstream),
            identity: *identity,
            ..Namespace::MERGED
        };
        Some(namespace.key(Subject(subject.try_into().ok()?)))
    }
}

/// The key of format 1 does not count: it changes with a password.
impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.subject == other.subject
            && self.form == other.form
            && self.namespace.identity == other.namespace.identity
            && self.namespace.upstream == other.namespace.upstream
            && self.namespace.rules == other.namespace.rules
    }
}

impl Eq for Key {}

/// The parts are hashes already, so a few bytes of each will do.
impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let identity = u64::from_le_bytes(leading(&self.namespace.identity));
        state.write_u64(identity ^ u64::from(self.form));
        state.write(&self.subject.0);
    }
}

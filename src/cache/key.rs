//! Keys. They are the same on every replica, and part of the stores' format.

use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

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

/// The keys of one kind of request to one upstream, under one set of credentials, trust keys and scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Namespace {
    pub(super) upstream: UpstreamTag,
    rules: [u8; 16],
}

impl Namespace {
    /// For what is merged from several upstreams. Any purge drops it.
    pub const MERGED: Self = Self {
        upstream: UpstreamTag([0; 8]),
        rules: [0; 16],
    };

    pub fn new(upstream: &str, rules: Digest) -> Self {
        Self {
            upstream: UpstreamTag::of(upstream),
            rules: rules.short(),
        }
    }

    /// Other keys of the same upstream, which also depend on what `distinction` adds.
    pub fn variant(&self, distinction: Fingerprint) -> Self {
        Self {
            upstream: self.upstream,
            rules: distinction.with(self.rules).finish().short(),
        }
    }

    pub fn fingerprint(&self) -> [u8; 16] {
        self.rules
    }

    pub fn key(&self, subject: Subject) -> Key {
        Key {
            namespace: *self,
            subject,
            form: 0,
        }
    }
}

/// What an entry is filed under: one subject in one namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    pub(super) namespace: Namespace,
    pub(super) subject: Subject,
    pub(super) form: u8,
}

impl Key {
    pub const STORED_LENGTH: usize = 44;

    /// One of several ways to ask for the same document. The forms share the document, but a 404
    /// for one says nothing about another.
    pub fn in_form(self, form: u8) -> Self {
        Self { form, ..self }
    }

    /// An evenly spread number that all forms share.
    pub(super) fn stripe(&self) -> usize {
        usize::from_le_bytes(leading(&self.namespace.rules))
            ^ usize::from_le_bytes(leading(&self.subject.0))
    }

    /// All forms have one record in a store.
    pub(super) fn stored(&self) -> [u8; Self::STORED_LENGTH] {
        leading(
            &[
                &self.namespace.upstream.0[..],
                &self.namespace.rules,
                &self.subject.0,
            ]
            .concat(),
        )
    }

    pub(super) fn from_stored(bytes: &[u8]) -> Option<Self> {
        let (upstream, rest) = bytes.split_first_chunk()?;
        let (rules, subject) = rest.split_first_chunk()?;
        Some(
            Namespace {
                upstream: UpstreamTag(*upstream),
                rules: *rules,
            }
            .key(Subject(subject.try_into().ok()?)),
        )
    }
}

/// The parts are hashes already, so a few bytes of each will do.
impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(u64::from_le_bytes(leading(&self.namespace.rules)) ^ u64::from(self.form));
        state.write(&self.subject.0);
    }
}

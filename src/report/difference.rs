//! How two versions of an entity, a feed, a listing or a table differ.

use serde::Serialize;

use crate::{digest::Digest, text::printable};

/// Of a mass change, this many entities are named. The rest are only counted.
pub const MOST_NAMED: usize = 50;

/// What has become of one entity.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Added,
    Removed,
    Changed,
}

impl Change {
    pub fn label(self) -> &'static str {
        match self {
            Self::Added => "added",
            Self::Removed => "removed",
            Self::Changed => "changed",
        }
    }
}

/// Digests of what matters in one version of an entity. Its signature and its dates do not.
#[derive(Clone, Copy, PartialEq)]
pub struct Comparable {
    pub whole: Digest,
    pub keys: Digest,
    pub endpoints: Digest,
}

impl Comparable {
    /// For something that has neither keys nor endpoints.
    pub fn opaque(whole: Digest) -> Self {
        Self {
            whole,
            keys: Digest::NONE,
            endpoints: Digest::NONE,
        }
    }
}

/// One entity that has come, gone or changed.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Difference {
    pub identifier: String,
    pub change: Change,
    /// `keys` and `endpoints`, where those have changed.
    pub parts: Vec<&'static str>,
    /// Tells a further change from the same one, seen again by another mount.
    #[serde(skip)]
    version: Digest,
}

/// How many entities have come, gone and changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct ChangeCounts {
    pub added: u64,
    pub removed: u64,
    pub changed: u64,
    /// Of those that changed.
    pub new_keys: u64,
}

impl ChangeCounts {
    pub fn total(self) -> u64 {
        self.added + self.removed + self.changed
    }

    pub fn add(&mut self, other: Self) {
        self.added += other.added;
        self.removed += other.removed;
        self.changed += other.changed;
        self.new_keys += other.new_keys;
    }
}

/// The result of one comparison. Its size is bounded, however many entities differ.
#[derive(Default)]
pub struct Differences {
    pub(super) counts: ChangeCounts,
    /// Those with new keys come first, so that no mass change hides them.
    pub(super) named: Vec<Difference>,
    /// For a feed, a listing or a table: how many entities it had before.
    pub size_before: usize,
    /// The percentage of them that it may lose in silence, if the operator has set one.
    pub tolerated_loss: Option<u8>,
    /// How the new version is older than the one before it, if it is.
    pub step_back: Option<String>,
}

impl Differences {
    /// Compares two versions of one entity. None stands for its absence.
    pub fn compare(&mut self, identifier: &str, old: Option<Comparable>, new: Option<Comparable>) {
        match (old, new) {
            (None, Some(_)) => self.added(identifier),
            (Some(_), None) => self.removed(identifier),
            (Some(old), Some(new)) if old != new => self.changed(identifier, old, new),
            _ => {}
        }
    }

    pub fn added(&mut self, identifier: &str) {
        self.counts.added += 1;
        self.name(identifier, Change::Added, Vec::new(), Digest::NONE);
    }

    pub fn removed(&mut self, identifier: &str) {
        self.counts.removed += 1;
        self.name(identifier, Change::Removed, Vec::new(), Digest::NONE);
    }

    fn changed(&mut self, identifier: &str, old: Comparable, new: Comparable) {
        self.counts.changed += 1;
        let mut parts = Vec::new();
        if old.keys != new.keys {
            self.counts.new_keys += 1;
            parts.push("keys");
        }
        if old.endpoints != new.endpoints {
            parts.push("endpoints");
        }
        self.name(identifier, Change::Changed, parts, new.whole);
    }

    fn name(
        &mut self,
        identifier: &str,
        change: Change,
        parts: Vec<&'static str>,
        version: Digest,
    ) {
        let position = if parts.contains(&"keys") {
            (self.named).partition_point(|known| known.parts.contains(&"keys"))
        } else {
            self.named.len()
        };
        if position < MOST_NAMED {
            let difference = Difference {
                identifier: printable(identifier),
                change,
                parts,
                version,
            };
            self.named.insert(position, difference);
            self.named.truncate(MOST_NAMED);
        }
    }
}

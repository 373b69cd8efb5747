//! How two versions of an entity, a feed, a listing or a table differ.

use std::collections::BTreeSet;

use serde::Serialize;

use crate::{digest::Digest, text::printable};

/// Of a mass change, this many entities are named. The rest are only counted.
pub const MOST_NAMED: usize = 1000;

/// Of the keys and endpoints that one entity has lost or gained, this many are shown.
const MOST_LINES: usize = 10;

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

/// What matters in one version of an entity. Its signature and its dates do not.
#[derive(Clone, PartialEq)]
pub struct Comparable {
    pub whole: Digest,
    /// A line for each.
    pub keys: BTreeSet<String>,
    pub endpoints: BTreeSet<String>,
}

impl Comparable {
    /// For something that has neither keys nor endpoints.
    pub fn opaque(whole: Digest) -> Self {
        Self {
            whole,
            keys: BTreeSet::new(),
            endpoints: BTreeSet::new(),
        }
    }

    fn lines_not_in(&self, other: &Self) -> Vec<String> {
        let lines = self
            .keys
            .difference(&other.keys)
            .chain(self.endpoints.difference(&other.endpoints));
        let mut shown: Vec<_> = lines
            .clone()
            .take(MOST_LINES)
            .map(|line| printable(line))
            .collect();
        if let more @ 1.. = lines.count() - shown.len() {
            shown.push(format!("and {more} more"));
        }
        shown
    }
}

/// One entity that has come, gone or changed.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Difference {
    pub identifier: String,
    pub change: Change,
    /// `keys` and `endpoints`, where those have changed.
    pub parts: Vec<&'static str>,
    /// The keys and endpoints that it has lost, and those that it has gained.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub before: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub after: Vec<String>,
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
    /// Whether the operator has asked for the new version, so that it is no surprise.
    pub is_after_purge: bool,
}

impl Differences {
    /// Compares two versions of one entity. None stands for its absence.
    pub fn compare(&mut self, identifier: &str, old: Option<Comparable>, new: Option<Comparable>) {
        match (old, new) {
            (None, Some(_)) => self.added(identifier),
            (Some(_), None) => self.removed(identifier),
            (Some(old), Some(new)) if old != new => self.changed(identifier, &old, &new),
            _ => {}
        }
    }

    pub fn added(&mut self, identifier: &str) {
        self.counts.added += 1;
        self.name(Difference::new(identifier, Change::Added));
    }

    pub fn removed(&mut self, identifier: &str) {
        self.counts.removed += 1;
        self.name(Difference::new(identifier, Change::Removed));
    }

    fn changed(&mut self, identifier: &str, old: &Comparable, new: &Comparable) {
        self.counts.changed += 1;
        let mut parts = Vec::new();
        if old.keys != new.keys {
            self.counts.new_keys += 1;
            parts.push("keys");
        }
        if old.endpoints != new.endpoints {
            parts.push("endpoints");
        }
        self.name(Difference {
            parts,
            before: old.lines_not_in(new),
            after: new.lines_not_in(old),
            version: new.whole,
            ..Difference::new(identifier, Change::Changed)
        });
    }

    fn name(&mut self, difference: Difference) {
        let position = if difference.has_new_keys() {
            self.named.partition_point(Difference::has_new_keys)
        } else {
            self.named.len()
        };
        self.named.insert(position, difference);
        self.named.truncate(MOST_NAMED);
    }
}

impl Difference {
    fn new(identifier: &str, change: Change) -> Self {
        Self {
            identifier: printable(identifier),
            change,
            parts: Vec::new(),
            before: Vec::new(),
            after: Vec::new(),
            version: Digest::NONE,
        }
    }

    fn has_new_keys(&self) -> bool {
        self.parts.contains(&"keys")
    }
}

//! Purges. Each is remembered, so that neither a fetch under way nor a record in a store brings back
//! what it dropped.

use std::time::Duration;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::{
    cache::{Key, Namespace, Subject, key::UpstreamTag},
    clock::LogicalTime,
};

/// How long a purge or a withdrawal is remembered. No older record is read from Redis.
pub const MEMORY_SPAN: Duration = Duration::from_hours(7 * 24);

/// An order to drop what was asked for up to a moment. It is part of the stores' format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Purge {
    pub(in crate::cache) at: LogicalTime,
    /// None means any.
    upstreams: Option<Vec<UpstreamTag>>,
    /// None means any.
    subjects: Option<Vec<Subject>>,
}

impl Purge {
    /// It gets its moment when the cache carries it out.
    pub fn new(upstreams: Option<&[String]>, subjects: Option<Vec<Subject>>) -> Self {
        Self {
            at: LogicalTime::ZERO,
            upstreams: upstreams
                .map(|names| names.iter().map(|name| UpstreamTag::of(name)).collect()),
            subjects,
        }
    }

    pub(in crate::cache) fn covers(&self, key: &Key, asked: LogicalTime) -> bool {
        let upstream = key.namespace.upstream;
        let is_merged = upstream == Namespace::MERGED.upstream;
        let is_named =
            includes(&self.upstreams, &upstream) && includes(&self.subjects, &key.subject);
        asked <= self.at && (is_named || is_merged)
    }

    pub(in crate::cache) fn is_forgotten(&self, now: LogicalTime) -> bool {
        now.since(self.at) > MEMORY_SPAN
    }
}

fn includes<T: PartialEq>(named: &Option<Vec<T>>, item: &T) -> bool {
    named.as_ref().is_none_or(|named| named.contains(item))
}

/// The purges that are remembered.
#[derive(Default)]
pub struct Purges(RwLock<Vec<Purge>>);

impl Purges {
    pub fn cover(&self, key: &Key, asked: LogicalTime) -> bool {
        self.0.read().iter().any(|purge| purge.covers(key, asked))
    }

    /// Runs `install` unless a purge covers the entry, and says whether it did. No purge can come in
    /// between.
    pub fn unless_covered(&self, key: &Key, asked: LogicalTime, install: impl FnOnce()) -> bool {
        let log = self.0.read();
        if log.iter().any(|purge| purge.covers(key, asked)) {
            return false;
        }
        install();
        true
    }

    /// Returns those that were not known yet.
    pub fn remember(&self, purges: Vec<Purge>) -> Vec<Purge> {
        let mut log = self.0.write();
        let mut new = Vec::new();
        for purge in purges {
            if !log.contains(&purge) {
                log.push(purge.clone());
                new.push(purge);
            }
        }
        new
    }

    pub fn those(&self, wanted: impl Fn(&Purge) -> bool) -> Vec<Purge> {
        let log = self.0.read();
        log.iter().filter(|purge| wanted(purge)).cloned().collect()
    }

    pub fn forget_old(&self, now: LogicalTime) {
        self.0.write().retain(|purge| !purge.is_forgotten(now));
    }
}

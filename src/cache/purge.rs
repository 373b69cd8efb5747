//! Purges. Each is remembered, so that neither a fetch under way nor a record in Redis brings back
//! what it dropped.

use std::{sync::Arc, time::Duration};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::{
    Key, Namespace, Subject, flight::Flights, key::UpstreamTag, memory::Memory, placement::Slots,
};
use crate::{clock::Timestamp, work};

/// How long a purge is remembered. No record in Redis lives longer.
pub const MEMORY_SPAN: Duration = Duration::from_hours(7 * 24);

/// An order to drop what was fetched up to a moment. It is part of the stores' format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Purge {
    at: Timestamp,
    /// None means any.
    upstreams: Option<Vec<UpstreamTag>>,
    subjects: Option<Vec<Subject>>,
}

impl Purge {
    pub fn new(
        at: Timestamp,
        upstreams: Option<&[String]>,
        subjects: Option<Vec<Subject>>,
    ) -> Self {
        Self {
            at,
            upstreams: upstreams
                .map(|names| names.iter().map(|name| UpstreamTag::of(name)).collect()),
            subjects,
        }
    }

    pub(super) fn covers(&self, key: &Key, asked: Timestamp) -> bool {
        let upstream = key.namespace.upstream;
        let is_named = self
            .upstreams
            .as_ref()
            .is_none_or(|upstreams| upstreams.contains(&upstream))
            && self
                .subjects
                .as_ref()
                .is_none_or(|subjects| subjects.contains(&key.subject));
        asked <= self.at && (is_named || upstream == Namespace::MERGED.upstream)
    }
}

/// The purges that are remembered, and the parts of memory that they clear.
pub struct Purges {
    log: RwLock<Vec<Purge>>,
    memory: Arc<Memory>,
    slots: Arc<Slots>,
    flights: Flights,
}

impl Purges {
    pub fn new(memory: &Arc<Memory>, slots: &Arc<Slots>, flights: Flights) -> Self {
        Self {
            log: RwLock::default(),
            memory: Arc::clone(memory),
            slots: Arc::clone(slots),
            flights,
        }
    }

    pub fn cover(&self, key: &Key, asked: Timestamp) -> bool {
        !self.unless_covered(key, asked, || ())
    }

    /// Runs `install` unless a purge covers the entry. None can come in between.
    pub fn unless_covered(&self, key: &Key, asked: Timestamp, install: impl FnOnce()) -> bool {
        let log = self.log.read();
        (!log.iter().any(|purge| purge.covers(key, asked)))
            .then(install)
            .is_some()
    }

    /// Drops from memory what the purges cover, and returns the number of entries.
    pub async fn apply(self: &Arc<Self>, mut purges: Vec<Purge>) -> usize {
        {
            let mut log = self.log.write();
            purges.retain(|purge| !log.contains(purge));
            log.extend(purges.iter().cloned());
        }
        if purges.is_empty() {
            return 0;
        }
        let this = Arc::clone(self);
        let drop_covered = move || {
            let covered = |key: &Key, asked| purges.iter().any(|purge| purge.covers(key, asked));
            this.flights.close_if(|key| covered(key, Timestamp::EPOCH));
            this.memory
                .remove_if(|key, entry| covered(key, entry.freshness().asked))
                + this
                    .slots
                    .clear_if(|key, entry| covered(key, entry.freshness().asked))
        };
        work::offload(drop_covered).await.unwrap_or_default()
    }

    pub fn forget_old(&self, now: Timestamp) {
        self.log
            .write()
            .retain(|purge| now < purge.at + MEMORY_SPAN);
    }
}

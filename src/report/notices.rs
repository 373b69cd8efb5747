//! Concerns about something that has happened, which no look at the present state would find.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;

use super::{Concern, Trouble};
use crate::clock::{Clock, Uptime};

const MOST_NOTICES: usize = 2000;

/// Each stands for a time, or until it is withdrawn. They outlast a reload.
pub struct Notices {
    clock: Clock,
    /// By kind, subject, and what tells it from others of these. Each comes with its end.
    standing: Mutex<BTreeMap<Key, (Concern, Uptime)>>,
}

type Key = (Trouble, String, String);

impl Notices {
    pub fn new(clock: &Clock) -> Self {
        Self {
            clock: clock.clone(),
            standing: Mutex::default(),
        }
    }

    /// Replaces any of the same kind, subject and `topic`.
    pub fn raise(&self, concern: Concern, topic: &str, time: Duration) {
        let key = (concern.kind, concern.subject.clone(), topic.into());
        let mut standing = self.standing.lock();
        let of_its_kind = standing.keys().filter(|(kind, ..)| *kind == concern.kind);
        if standing.contains_key(&key) || of_its_kind.count() < MOST_NOTICES {
            standing.insert(key, (concern, self.clock.uptime() + time));
        }
    }

    pub fn withdraw(&self, kind: Trouble, subject: &str, topic: &str) {
        let mut standing = self.standing.lock();
        if !standing.is_empty() {
            standing.remove(&(kind, subject.into(), topic.into()));
        }
    }

    /// One for each kind and subject.
    pub fn concerns(&self) -> Vec<Concern> {
        let now = self.clock.uptime();
        let mut standing = self.standing.lock();
        standing.retain(|_, (_, end)| now < *end);
        let all: Vec<_> = standing.values().map(|(concern, _)| concern).collect();
        let groups =
            all.chunk_by(|one, other| (one.kind, &one.subject) == (other.kind, &other.subject));
        groups
            .filter_map(|group| Concern::joined(group.iter().copied().cloned()))
            .collect()
    }
}

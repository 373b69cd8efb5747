//! Which upstreams' copies are being served stale, for the status page.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use serde::Serialize;

use super::{Key, key::UpstreamTag};
use crate::clock::Timestamp;

/// A spell of stale answers ends when there has been none for this long.
const SPELL: Duration = Duration::from_mins(5);

#[derive(Default)]
pub struct StaleLog(Mutex<HashMap<UpstreamTag, Spell>>);

#[derive(Default)]
struct Spell {
    answers: u64,
    last: Timestamp,
    most_overdue: Duration,
}

#[derive(Debug, Serialize)]
pub struct StaleUse {
    pub upstream: String,
    pub answers: u64,
    pub last_seconds_ago: u64,
    pub most_overdue_seconds: u64,
}

impl StaleLog {
    fn spells(&self) -> MutexGuard<'_, HashMap<UpstreamTag, Spell>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn note(&self, key: &Key, fresh_until: Timestamp, now: Timestamp) {
        let mut spells = self.spells();
        let spell = spells.entry(key.namespace.upstream).or_default();
        *spell = Spell {
            answers: spell.answers + 1,
            last: now,
            most_overdue: spell.most_overdue.max(now.since(fresh_until)),
        };
    }

    pub fn report(&self, upstream: &str, now: Timestamp) -> Option<StaleUse> {
        self.spells()
            .get(&UpstreamTag::of(upstream))
            .filter(|spell| now < spell.last + SPELL)
            .map(|spell| StaleUse {
                upstream: upstream.into(),
                answers: spell.answers,
                last_seconds_ago: now.since(spell.last).as_secs(),
                most_overdue_seconds: spell.most_overdue.as_secs(),
            })
    }

    pub fn forget_old(&self, now: Timestamp) {
        self.spells().retain(|_, spell| now < spell.last + SPELL);
    }
}

//! Which upstreams' copies are being served stale, for the status page.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use serde::Serialize;

use super::{Key, key::UpstreamTag};
use crate::clock::Timestamp;

/// A spell of stale answers ends when there has been none for this long.
const SPELL: Duration = Duration::from_mins(5);

/// The current spell of stale answers of each upstream that has one.
#[derive(Default)]
pub struct StaleLog(Mutex<HashMap<UpstreamTag, Spell>>);

#[derive(Default)]
struct Spell {
    answers: u64,
    last: Timestamp,
    most_overdue: Duration,
}

impl Spell {
    fn is_over(&self, now: Timestamp) -> bool {
        now >= self.last + SPELL
    }
}

/// One upstream's spell of stale answers, as `/status` shows it.
#[derive(Debug, Serialize)]
pub struct StaleUse {
    pub upstream: String,
    pub answers: u64,
    pub last_seconds_ago: u64,
    pub most_overdue_seconds: u64,
}

impl StaleLog {
    pub fn note(&self, key: &Key, fresh_until: Timestamp, now: Timestamp) {
        let mut spells = self.0.lock();
        let spell = spells.entry(key.namespace.upstream).or_default();
        spell.answers += 1;
        spell.last = now;
        spell.most_overdue = spell.most_overdue.max(now.since(fresh_until));
    }

    pub fn report(&self, upstream: &str, now: Timestamp) -> Option<StaleUse> {
        let spells = self.0.lock();
        let spell = spells.get(&UpstreamTag::of(upstream))?;
        if spell.is_over(now) {
            return None;
        }
        Some(StaleUse {
            upstream: upstream.into(),
            answers: spell.answers,
            last_seconds_ago: now.since(spell.last).as_secs(),
            most_overdue_seconds: spell.most_overdue.as_secs(),
        })
    }

    pub fn forget_old(&self, now: Timestamp) {
        self.0.lock().retain(|_, spell| !spell.is_over(now));
    }
}

//! Which upstreams' copies are being served stale, for the status page.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use serde::Serialize;

use crate::{
    cache::{
        Freshness,
        key::{AnyKey, UpstreamTag},
    },
    clock::Timestamp,
    report::Date,
};

/// A spell of stale answers ends when there has been none for this long, unless the upstream still fails.
const SPELL: Duration = Duration::from_mins(5);

/// The current spell of stale answers of each upstream that has one.
#[derive(Default)]
pub struct StaleLog(Mutex<HashMap<UpstreamTag, Spell>>);

#[derive(Default)]
struct Spell {
    answers: u64,
    last: Timestamp,
    most_overdue: Duration,
    /// The next end of a copy that has been served.
    runs_out: Timestamp,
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
    /// When the next of the copies that were served runs out.
    pub runs_out: Option<Date>,
}

impl StaleLog {
    pub fn note(&self, key: &AnyKey, freshness: &Freshness, now: Timestamp) {
        let mut spells = self.0.lock();
        let spell = spells.entry(key.topic.upstream).or_default();
        spell.answers += 1;
        spell.last = now;
        spell.most_overdue = spell.most_overdue.max(now.since(freshness.fresh_until));
        if spell.runs_out <= now || freshness.usable_until() < spell.runs_out {
            spell.runs_out = freshness.usable_until();
        }
    }

    pub fn report(&self, upstream: &str, is_failing: bool, now: Timestamp) -> Option<StaleUse> {
        let mut spells = self.0.lock();
        let tag = UpstreamTag::of(upstream);
        if !is_failing && spells.get(&tag)?.is_over(now) {
            spells.remove(&tag);
        }
        let spell = spells.get(&tag)?;
        Some(StaleUse {
            upstream: upstream.into(),
            answers: spell.answers,
            last_seconds_ago: now.since(spell.last).as_secs(),
            most_overdue_seconds: spell.most_overdue.as_secs(),
            runs_out: Date::unless_never(spell.runs_out).filter(|end| now < end.0),
        })
    }

    /// After a reload, the copies may last for another time.
    pub fn forget_ends(&self) {
        for spell in self.0.lock().values_mut() {
            spell.runs_out = Timestamp::EPOCH;
        }
    }

    pub fn forget_old(&self, now: Timestamp) {
        self.0
            .lock()
            .retain(|_, spell| !spell.is_over(now) || now < spell.runs_out);
    }
}

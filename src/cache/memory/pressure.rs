//! Whether a memory budget is too small for what is in use.
//!
//! A full budget alone says nothing: a flood of requests that never recur fills any. It is too small
//! when what it has evicted is needed again.

use std::time::Duration;

use bytesize::ByteSize;
use parking_lot::Mutex;

use crate::{
    cache::{key::AnyKey, memory::recent::Recent},
    clock::Uptime,
    report::{Concern, Trouble},
};

/// So many keys are remembered, each until another takes its place.
const REMEMBERED: usize = 32_768;

/// So many returns, each within [`SPELL`] of the last, are worth a warning.
const MANY: u64 = 100;
const SPELL: Duration = Duration::from_mins(5);

/// Counts the entries that come into one budget a second time.
pub struct Pressure {
    setting: &'static str,
    seen: Recent,
    returns: Mutex<Returns>,
}

#[derive(Default)]
struct Returns {
    count: u64,
    last: Uptime,
}

impl Pressure {
    pub fn new(setting: &'static str) -> Self {
        Self {
            setting,
            seen: Recent::new(REMEMBERED),
            returns: Mutex::default(),
        }
    }

    /// To be called when an entry comes in where there was none, while the budget is full.
    pub fn note_arrival(&self, key: &AnyKey, now: Uptime) {
        if self.seen.note(key) {
            let mut returns = self.returns.lock();
            if now.since(returns.last) > SPELL {
                returns.count = 0;
            }
            returns.count += 1;
            returns.last = now;
        }
    }

    pub fn concern(&self, budget: usize, now: Uptime) -> Option<Concern> {
        let returns = self.returns.lock();
        if returns.count < MANY || now.since(returns.last) > SPELL {
            return None;
        }
        let cause = format!(
            "{} is too small for what is in use: {} entries were evicted and needed again",
            ByteSize(budget as u64),
            returns.count
        );
        Some(Concern::warning(
            Trouble::LimitReached,
            self.setting,
            cause,
            "raise it, and restart",
        ))
    }
}

//! The recent changes at all upstreams, for the log and for `/changes`.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use serde::Serialize;

use super::{
    Change, Concern, Date, Notices, Trouble,
    difference::{ChangeCounts, Difference, Differences, MOST_NAMED},
};
use crate::clock::{Clock, Uptime};

const MOST_CHANGES: usize = 5 * MOST_NAMED;

/// A change of more entities gets one line in the log, and a summary.
const MOST_LOGGED: u64 = 50;
const MOST_SUMMARIES: usize = 100;

/// A responder's entities change one fetch at a time. Within this time they count as one change.
const WAVE: Duration = Duration::from_mins(10);

/// A loss of more than this percentage and at least so many entities is a problem for some hours.
const SUDDEN_LOSS: (u8, u64) = (20, 10);
const SUDDEN_FOR: Duration = Duration::from_hours(6);

/// The changes that this process has seen. It forgets the oldest.
pub struct ChangeLog {
    clock: Clock,
    notices: Arc<Notices>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    recent: RecentChanges,
    totals: ChangeCounts,
    /// By upstream.
    waves: HashMap<String, Wave>,
}

/// The answer of `/changes`. Both lists have the newest first.
#[derive(Clone, Debug, Default, Serialize)]
pub struct RecentChanges {
    pub changes: VecDeque<NamedChange>,
    pub summaries: VecDeque<Summary>,
}

/// One entity's change, with where and when it was seen.
#[derive(Clone, Debug, Serialize)]
pub struct NamedChange {
    #[serde(flatten)]
    pub difference: Difference,
    pub upstream: String,
    pub time: Date,
}

/// A change of many entities.
#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    pub upstream: String,
    pub time: Date,
    #[serde(flatten)]
    pub counts: ChangeCounts,
}

/// The changes of single documents at one upstream, since the first of them.
struct Wave {
    began: Uptime,
    time: Date,
    counts: ChangeCounts,
}

impl ChangeLog {
    pub fn new(clock: &Clock, notices: &Arc<Notices>) -> Self {
        Self {
            clock: clock.clone(),
            notices: Arc::clone(notices),
            state: Mutex::default(),
        }
    }

    pub fn record(&self, upstream: &str, differences: Differences) {
        if !differences.is_after_purge {
            self.note_if_sudden(upstream, &differences);
        }
        let Differences { counts, named, .. } = differences;
        let time = Date(self.clock.now());
        let mut state = self.state.lock();
        if named.iter().all(|own| state.recent.has(upstream, own)) {
            return;
        }
        state.totals.add(counts);
        let mut is_logged = counts.total() <= MOST_LOGGED;
        if counts.total() == 1 {
            let wave = state.join_wave(upstream, counts, &self.clock);
            // New keys have an allowance of their own, so that no wave hides them.
            let rank = if counts.new_keys > 0 {
                wave.new_keys
            } else {
                wave.total()
            };
            if rank > MOST_NAMED as u64 {
                return;
            }
            is_logged = rank <= MOST_LOGGED;
        } else if !is_logged {
            log_summary(upstream, counts, "many entities have changed");
            state.recent.summarise(upstream, time, counts);
        }
        for difference in named.into_iter().rev() {
            if is_logged {
                log_difference(upstream, &difference);
            }
            state.recent.changes.push_front(NamedChange {
                difference,
                upstream: upstream.into(),
                time,
            });
        }
        state.recent.changes.truncate(MOST_CHANGES);
    }

    fn note_if_sudden(&self, upstream: &str, found: &Differences) {
        let ChangeCounts { added, removed, .. } = found.counts;
        let before = found.size_before as u64;
        let percent = u64::from(found.tolerated_loss.unwrap_or(SUDDEN_LOSS.0));
        let is_sudden =
            |count| before > 0 && count >= SUDDEN_LOSS.1 && 100 * count > percent * before;
        let gone = found
            .named
            .iter()
            .filter(|each| each.change == Change::Removed);
        let raise = |topic, cause, remedy| {
            let concern = Concern::warning(Trouble::SuddenChange, upstream, cause, remedy);
            self.notices.raise(
                concern.about(gone.clone().map(|each| &*each.identifier)),
                topic,
                SUDDEN_FOR,
            );
        };
        if is_sudden(removed) {
            let cause = format!(
                "it lost {removed} of its {before} entries at {}",
                self.clock.now()
            );
            raise(
                "loss",
                cause,
                "ask its publisher whether that was meant; max_shrink holds back a SAML feed that does so",
            );
        } else if is_sudden(added) {
            self.notices
                .withdraw(Trouble::SuddenChange, upstream, "loss");
        }
        if let Some(step) = &found.step_back {
            let cause = format!("an older version has replaced a newer one: {step}");
            raise(
                "age",
                cause,
                "ask its publisher whether that was meant; refuse_older holds such a version back",
            );
        }
    }

    pub fn recent(&self) -> RecentChanges {
        self.state.lock().recent.clone()
    }

    /// Since the start.
    pub fn totals(&self) -> ChangeCounts {
        self.state.lock().totals
    }
}

impl State {
    /// Counts a single change toward its upstream's wave. Returns the counts of that so far.
    fn join_wave(&mut self, upstream: &str, counts: ChangeCounts, clock: &Clock) -> ChangeCounts {
        let now = clock.uptime();
        self.waves.retain(|_, wave| now.since(wave.began) < WAVE);
        let wave = self.waves.entry(upstream.into()).or_insert(Wave {
            began: now,
            time: Date(clock.now()),
            counts: ChangeCounts::default(),
        });
        wave.counts.add(counts);
        if wave.counts.total() == MOST_LOGGED + 1 {
            log_summary(upstream, wave.counts, "many entities are changing");
        }
        if wave.counts.total() > MOST_LOGGED {
            self.recent.summarise(upstream, wave.time, wave.counts);
        }
        wave.counts
    }
}

impl RecentChanges {
    /// Whether `difference` is the last that was seen of its entity: two mounts may hold one feed.
    fn has(&self, upstream: &str, difference: &Difference) -> bool {
        let last = self.changes.iter().find(|known| {
            known.upstream == upstream && known.difference.identifier == difference.identifier
        });
        last.is_some_and(|last| last.difference == *difference)
    }

    /// Replaces an earlier summary of the same wave.
    fn summarise(&mut self, upstream: &str, time: Date, counts: ChangeCounts) {
        (self.summaries).retain(|known| known.time != time || known.upstream != upstream);
        self.summaries.push_front(Summary {
            upstream: upstream.into(),
            time,
            counts,
        });
        self.summaries.truncate(MOST_SUMMARIES);
    }
}

fn log_difference(upstream: &str, difference: &Difference) {
    let parts = Some(difference.parts.join(", ")).filter(|parts| !parts.is_empty());
    let change = difference.change.label();
    tracing::info!(
        upstream,
        identifier = difference.identifier,
        parts,
        "entity {change}"
    );
}

fn log_summary(upstream: &str, counts: ChangeCounts, message: &str) {
    let ChangeCounts {
        added,
        removed,
        changed,
        new_keys,
    } = counts;
    tracing::info!(upstream, added, removed, changed, new_keys, "{message}");
}

//! Purges. Each is remembered, so that neither a fetch under way nor a record in a store brings back
//! what it dropped.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::{
    cache::key::{Subject, Topic, UpstreamTag},
    clock::LogicalTime,
};

/// How long a purge or a withdrawal is remembered.
pub const MEMORY_SPAN: Duration = Duration::from_hours(7 * 24);

/// Beyond this many purges, the oldest are forgotten early.
pub const MOST_PURGES: usize = 20_000;

/// An order to drop what was asked for up to a moment. It is part of the stores' format.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Purge {
    pub(in crate::cache) at: LogicalTime,
    /// None means any.
    upstreams: Option<Vec<UpstreamTag>>,
    /// None means any.
    subjects: Option<Vec<Subject>>,
}

/// An upstream and a subject that a purge names. None means any.
type Pattern = (Option<UpstreamTag>, Option<Subject>);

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

    fn patterns(&self) -> Vec<Pattern> {
        let mut patterns = Vec::new();
        for upstream in each_or_any(&self.upstreams) {
            let subjects = each_or_any(&self.subjects).into_iter();
            patterns.extend(subjects.map(|subject| (upstream, subject)));
        }
        patterns
    }
}

fn each_or_any<T: Copy>(named: &Option<Vec<T>>) -> Vec<Option<T>> {
    match named {
        Some(named) => named.iter().copied().map(Some).collect(),
        None => vec![None],
    }
}

/// Tells in four lookups whether any of a set of purges covers an entry.
#[derive(Default)]
pub struct PurgeIndex(HashMap<Pattern, LogicalTime, foldhash::fast::RandomState>);

impl PurgeIndex {
    pub fn of(purges: &[Purge]) -> Self {
        let mut index = Self::default();
        for purge in purges {
            index.add(purge);
        }
        index
    }

    pub fn covers(&self, topic: &Topic, asked: LogicalTime) -> bool {
        let upstream = Some(topic.upstream);
        let subject = Some(topic.subject);
        let patterns = [
            (upstream, subject),
            (upstream, None),
            (None, subject),
            (None, None),
        ];
        let mut moments = patterns.iter().filter_map(|pattern| self.0.get(pattern));
        moments.any(|at| asked <= *at)
    }

    fn add(&mut self, purge: &Purge) {
        for pattern in purge.patterns() {
            let at = self.0.entry(pattern).or_default();
            *at = purge.at.max(*at);
        }
    }

    /// Right only for the oldest purge in it.
    fn remove(&mut self, purge: &Purge) {
        for pattern in purge.patterns() {
            if self.0.get(&pattern) == Some(&purge.at) {
                self.0.remove(&pattern);
            }
        }
    }
}

/// The purges that are remembered.
#[derive(Default)]
pub struct Purges(RwLock<Log>);

#[derive(Default)]
struct Log {
    /// The oldest first.
    all: BTreeSet<Purge>,
    index: PurgeIndex,
    /// The moment of the latest purge that has been forgotten.
    forgotten: LogicalTime,
    /// How often purges have been carried out so far.
    count: u64,
}

impl Purges {
    pub fn cover(&self, topic: &Topic, asked: LogicalTime) -> bool {
        self.0.read().index.covers(topic, asked)
    }

    /// Runs `install` unless a purge covers the entry, and says whether it did. No purge can come in
    /// between.
    pub fn unless_covered(
        &self,
        topic: &Topic,
        asked: LogicalTime,
        install: impl FnOnce(),
    ) -> bool {
        let log = self.0.read();
        if log.index.covers(topic, asked) {
            return false;
        }
        install();
        true
    }

    /// Runs `install` if the [count](Self::count) is still this one, and keeps it so meanwhile.
    pub fn unless_any_since(&self, count: u64, install: impl FnOnce()) {
        let log = self.0.read();
        if log.count == count {
            install();
        }
    }

    /// Returns those that were not known yet.
    pub fn remember(&self, mut purges: Vec<Purge>) -> Vec<Purge> {
        let log = &mut *self.0.write();
        purges.retain(|purge| purge.at > log.forgotten && log.all.insert(purge.clone()));
        for purge in &purges {
            log.index.add(purge);
        }
        while log.all.len() > MOST_PURGES {
            log.forget_oldest();
        }
        purges
    }

    /// To be called when what new purges cover can no longer be read from memory.
    pub fn note_carried_out(&self) {
        self.0.write().count += 1;
    }

    /// Changes each time that purges have been carried out.
    pub fn count(&self) -> u64 {
        self.0.read().count
    }

    /// A purge up to this moment may have been forgotten. Redis keeps the records that a purge
    /// covers, so none that is older is read from there.
    pub fn horizon(&self, now: LogicalTime) -> LogicalTime {
        self.0.read().forgotten.max(now - MEMORY_SPAN)
    }

    pub fn those(&self, wanted: impl Fn(&Purge) -> bool) -> Vec<Purge> {
        let log = self.0.read();
        log.all
            .iter()
            .filter(|each| wanted(each))
            .cloned()
            .collect()
    }

    pub fn forget_old(&self, now: LogicalTime) {
        let mut log = self.0.write();
        let is_old = |purge: &Purge| now.since(purge.at) > MEMORY_SPAN;
        while log.all.first().is_some_and(is_old) {
            log.forget_oldest();
        }
    }
}

impl Log {
    fn forget_oldest(&mut self) {
        if let Some(purge) = self.all.pop_first() {
            self.index.remove(&purge);
            self.forgotten = purge.at;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moment(number: usize) -> LogicalTime {
        LogicalTime::from_micros(number as u64)
    }

    fn topic(upstream: &str, subject: usize) -> Topic {
        Topic {
            upstream: UpstreamTag::of(upstream),
            subject: Subject::of(subject.to_string()),
        }
    }

    fn purge(at: usize, upstream: Option<&str>, subject: Option<usize>) -> Purge {
        let upstreams = upstream.map(|name| [name.to_owned()]);
        let subjects = subject.map(|subject| vec![topic("", subject).subject]);
        Purge {
            at: moment(at),
            ..Purge::new(upstreams.as_ref().map(|names| &names[..]), subjects)
        }
    }

    #[test]
    fn a_purge_covers_what_it_names_up_to_its_moment() {
        let index = PurgeIndex::of(&[
            purge(10, Some("a"), Some(1)),
            purge(20, Some("b"), None),
            purge(30, None, Some(2)),
        ]);
        for (upstream, subject, until) in [("a", 1, 10), ("b", 1, 20), ("b", 2, 30), ("c", 2, 30)] {
            assert!(index.covers(&topic(upstream, subject), moment(until)));
            assert!(!index.covers(&topic(upstream, subject), moment(until + 1)));
        }
        assert!(!index.covers(&topic("a", 3), moment(1)));
    }

    #[test]
    fn what_a_forgotten_purge_covered_lies_behind_the_horizon() {
        let purges = Purges::default();
        let all: Vec<_> = (1..=MOST_PURGES + 5)
            .map(|number| purge(number, None, Some(number)))
            .collect();
        assert_eq!(purges.remember(all.clone()).len(), all.len());
        assert_eq!(purges.0.read().index.0.len(), MOST_PURGES);
        assert_eq!(purges.horizon(moment(all.len())), moment(5));
        assert!(purges.cover(&topic("a", 6), moment(6)));
        assert_eq!(purges.remember(all), []);
    }
}

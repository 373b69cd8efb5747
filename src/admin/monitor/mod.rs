//! The verdict: what is wrong, since when, and what to do about it.
//!
//! Counters and reports say how things are now. The [`Monitor`] looks at them every few seconds, and
//! remembers enough to say what has happened lately. Its `rules` turn that into concerns.

mod problems;
mod rules;

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

pub use self::problems::Problem;
use self::{problems::OpenProblems, rules::RECENT};
use super::{
    figures::{Figures, UpstreamStatus},
    history::History,
};
use crate::{
    clock::{Clock, Timestamp, Uptime},
    report::{Concern, Date, Expiry, Perishable, Survey},
    upstream::HealthReport,
};

/// What is remembered from one look to the next. Each look forgets what it no longer meets.
#[derive(Default)]
pub struct Monitor {
    /// By mount.
    histories: HashMap<String, History>,
    /// By upstream.
    upstreams: HashMap<String, UpstreamMemory>,
    renewals: HashMap<(Perishable, String), Renewal>,
    /// Concerns that no look can find, such as a failed reload. They stand until they are withdrawn.
    standing: BTreeMap<&'static str, Concern>,
    open: OpenProblems,
}

#[derive(Default)]
struct UpstreamMemory {
    in_trouble_since: Option<Date>,
    rejected_documents: u64,
    /// When that count last rose, and why.
    rejection: Option<(Uptime, String)>,
}

/// A document's end, and when it was last seen to move forward.
#[derive(Clone, Copy)]
struct Renewal {
    end: Timestamp,
    seen: Option<Timestamp>,
}

/// What a look at the figures has found.
pub struct Assessment {
    pub problems: Vec<Problem>,
    pub expiries: Vec<Expiry>,
}

impl Monitor {
    /// Raises or withdraws the standing concern about `topic`.
    pub fn set(&mut self, topic: &'static str, concern: Option<Concern>) {
        match concern {
            Some(concern) => self.standing.insert(topic, concern),
            None => self.standing.remove(topic),
        };
    }

    pub fn stands(&self, topic: &str) -> bool {
        self.standing.contains_key(topic)
    }

    /// Adds what it remembers to `figures`, and judges them together with the mounts' `survey`.
    pub fn assess(&mut self, figures: &mut Figures, survey: Survey, clock: &Clock) -> Assessment {
        let now = clock.now();
        let Survey {
            mut concerns,
            mut expiries,
        } = survey;
        concerns.extend(self.standing.values().cloned());
        self.follow_mounts(figures, clock, &mut concerns);
        self.follow_upstreams(&mut figures.upstreams, clock, &mut concerns);
        for stale in &figures.served_stale {
            let name = &stale.upstream;
            if let Some(concern) = rules::stale(stale, figures.health_of(name)) {
                concerns.push(concern);
                expiries.extend(
                    stale
                        .runs_out
                        .map(|end| Expiry::new(Perishable::StaleCopy, name, end.0)),
                );
            }
        }
        concerns.append(&mut figures.cache.concerns);
        concerns.extend(figures.cache.stores.iter().filter_map(rules::store));
        concerns.extend(
            figures
                .is_turning_away
                .then(|| rules::connections(figures.connections)),
        );

        let expiries = self.follow_renewals(expiries, now);
        concerns.extend(rules::expiries(&expiries, now));
        Assessment {
            problems: self.open.update(concerns, now),
            expiries,
        }
    }

    fn follow_mounts(&mut self, figures: &mut Figures, clock: &Clock, concerns: &mut Vec<Concern>) {
        let mut earlier = std::mem::take(&mut self.histories);
        for mount in &mut figures.mounts {
            let mut history = earlier.remove(&mount.name).unwrap_or_default();
            history.read(&mount.totals, clock.uptime());
            let last_failure = mount.totals.last_failure.as_deref();
            concerns.extend(rules::requests(&mount.name, &history, last_failure));
            mount.history = history.clone();
            self.histories.insert(mount.name.clone(), history);
        }
    }

    fn follow_upstreams(
        &mut self,
        upstreams: &mut [UpstreamStatus],
        clock: &Clock,
        concerns: &mut Vec<Concern>,
    ) {
        let mut earlier = std::mem::take(&mut self.upstreams);
        let mut troubled_nodes = Vec::new();
        for upstream in upstreams {
            let health = &upstream.health;
            let mut memory = earlier.remove(&health.name).unwrap_or_default();
            memory.update(health, clock);
            if let Some((_, latest)) = &memory.rejection {
                concerns.push(rules::rejections(&health.name, latest));
            }
            match memory.in_trouble_since {
                Some(since) if health.learned => troubled_nodes.push((health, since)),
                Some(since) => concerns.push(rules::upstream(health, since)),
                None => {}
            }
            upstream.down_since = memory.in_trouble_since;
            self.upstreams.insert(health.name.clone(), memory);
        }
        concerns.extend(rules::nodes(&troubled_nodes));
    }

    /// An aggregate does not say when it was issued, but a renewal shows how long it is made to last.
    /// Returns each expiry once, with the earliest first.
    fn follow_renewals(&mut self, mut expiries: Vec<Expiry>, now: Timestamp) -> Vec<Expiry> {
        let earlier = std::mem::take(&mut self.renewals);
        expiries.sort_by_key(|expiry| (expiry.at, expiry.has_successor));
        expiries.retain_mut(|expiry| {
            let key = (expiry.kind, expiry.subject.clone());
            if self.renewals.contains_key(&key) {
                return false;
            }
            let seen = match earlier.get(&key) {
                Some(known) if known.end < expiry.at => Some(now),
                Some(known) => known.seen,
                None => None,
            };
            expiry.issued = expiry.issued.or(seen);
            let end = expiry.at;
            self.renewals.insert(key, Renewal { end, seen });
            true
        });
        expiries
    }
}

impl UpstreamMemory {
    fn update(&mut self, health: &HealthReport, clock: &Clock) {
        let error_age = Duration::from_secs(health.last_error_age_seconds.unwrap_or(0));
        if health.is_in_trouble() {
            let first_error = Date(clock.now() - health.failing_for.unwrap_or(error_age));
            self.in_trouble_since.get_or_insert(first_error);
        } else {
            self.in_trouble_since = None;
        }

        let now = clock.uptime();
        if health.rejected_documents > self.rejected_documents && error_age < RECENT {
            let latest = health.last_error.clone().unwrap_or_default();
            self.rejection = Some((now, latest));
        }
        self.rejected_documents = health.rejected_documents;
        self.rejection.take_if(|(at, _)| now.since(*at) >= RECENT);
    }
}

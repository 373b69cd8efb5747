//! What `cache.memory` holds, in three ranks.
//!
//! The reserve is pinned. All else shares the rest, from which the least recently used is evicted. Of
//! that, what can be computed again and what clients can multiply has at most a third.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use moka::{notification::RemovalCause, policy::EvictionPolicy};

use super::{
    partition::{LARGE, Partition, Usage, cost},
    pins::Pins,
};
use crate::{
    cache::{entry::AnyEntry, key::AnyKey},
    clock::{LogicalTime, Timestamp},
};

const SHARE_OF_OPTIONAL: usize = 3;

/// moka's weights have 32 bits.
const HEAVIEST_BALLAST: usize = 1 << 31;

/// Whether an entry counts toward the bounded share.
#[derive(Clone, Copy, PartialEq)]
pub enum Demand {
    Ordinary,
    /// It can be computed again, or clients can ask for any number like it.
    Optional,
}

/// The documents and the large computed values.
pub struct Documents {
    pub pins: Pins,
    pub others: Partition,
    /// The cost of each optional entry among the others. One that leaves here is evicted there.
    optional: moka::sync::Cache<AnyKey, u32, foldhash::quality::RandomState>,
    /// The weight of the ballast among the others.
    ballast: AtomicUsize,
}

/// Stands for the pinned documents in moka, whose capacity cannot be changed. It is put in anew with
/// each generation, so it is never the least recently used.
struct Ballast(usize);

impl Documents {
    /// Beside a store, half of the `budget` is left to what is in use. Else the reserve may have more.
    pub fn new(budget: usize, has_store: bool) -> Self {
        let others = Partition::new("cache.memory", budget);
        let map = others.map.clone();
        let optional = moka::sync::Cache::builder()
            .max_capacity((budget / SHARE_OF_OPTIONAL) as u64)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, cost: &u32| *cost)
            .eviction_listener(move |key: Arc<AnyKey>, _, cause| {
                if cause == RemovalCause::Size {
                    map.invalidate(&*key);
                }
            })
            .build_with_hasher(Default::default());
        Self {
            pins: Pins::new(if has_store {
                budget / 2
            } else {
                budget / 8 * 7
            }),
            others,
            optional,
            ballast: AtomicUsize::new(0),
        }
    }

    pub fn get(&self, key: &AnyKey) -> Option<Arc<dyn AnyEntry>> {
        let key = key.without_form();
        let pinned = || self.pins.get(&key)?.document;

        self.others.map.get(&key).or_else(pinned)
    }

    /// Unlike [`Self::get`], it does not count as a use.
    pub fn contains(&self, key: &AnyKey) -> bool {
        let key = key.without_form();
        self.others.map.contains_key(&key) || self.pins.has_document(&key)
    }

    /// Whether `document` would come in without evicting another, or has a right to.
    pub fn has_room_for(&self, key: &AnyKey, document: &dyn AnyEntry) -> bool {
        let cost = cost(document);
        self.others.map.weighted_size() + cost as u64 <= self.others.budget as u64
            || self.pins.has_room_for(&key.without_form(), cost)
    }

    pub fn demand(&self, key: &AnyKey) -> Demand {
        if self.optional.contains_key(&key.without_form()) {
            Demand::Optional
        } else {
            Demand::Ordinary
        }
    }

    /// Returns whether this write ends a generation.
    pub fn insert(&self, key: &AnyKey, entry: Arc<dyn AnyEntry>, demand: Demand) -> bool {
        let key = key.without_form();
        if self.pins.offer(&key, &entry) {
            self.others.map.invalidate(&key);
            if self.pins.bytes().abs_diff(self.ballast.load(Relaxed)) > self.others.budget / 64 {
                self.renew_ballast();
            }
            return false;
        }
        if demand == Demand::Optional && !self.make_room_for_optional(key, cost(&*entry)) {
            self.others.map.invalidate(&key);
            return false;
        }
        let ends_generation = self.others.insert(key, entry);
        if ends_generation {
            self.renew_ballast();
        }
        ends_generation
    }

    pub fn remove(&self, key: &AnyKey) {
        self.pins.remove(&key.without_form());
        self.others.map.invalidate(&key.without_form());
    }

    pub fn those(&self, is_wanted: impl Fn(&AnyKey) -> bool) -> Vec<Arc<dyn AnyEntry>> {
        let pinned = self
            .pins
            .all()
            .into_iter()
            .filter_map(|(key, pin)| Some((key, pin.document?)));
        let others = self.others.map.iter().map(|(key, entry)| (*key, entry));
        pinned
            .chain(others)
            .filter(|(key, _)| is_wanted(key))
            .map(|(_, entry)| entry)
            .collect()
    }

    pub fn remove_if(&self, doomed: impl Fn(&AnyKey, &dyn AnyEntry) -> bool) -> usize {
        let others = self
            .others
            .remove_if(|key, entry| !key.is_ballast() && doomed(key, entry));
        let pinned = self.pins.remove_if(&doomed);
        self.renew_ballast();
        others + pinned
    }

    pub fn usage(&self) -> Usage {
        self.renew_ballast();
        let mut usage = self.others.usage();
        let ballast = self.ballast.load(Relaxed).div_ceil(HEAVIEST_BALLAST);
        usage.entries = (usage.entries + self.pins.count() as u64).saturating_sub(ballast as u64);
        usage
    }

    /// False if it is larger than the whole share.
    fn make_room_for_optional(&self, key: AnyKey, cost: usize) -> bool {
        if cost > self.others.budget / SHARE_OF_OPTIONAL {
            return false;
        }
        self.optional
            .insert(key, u32::try_from(cost).unwrap_or(u32::MAX));
        if cost > LARGE {
            self.optional.run_pending_tasks();
        }
        true
    }

    fn renew_ballast(&self) {
        let weight = self.pins.bytes().min(self.others.budget / 8 * 7);
        let before = self.ballast.swap(weight, Relaxed);
        for (number, start) in (0..=u8::MAX).zip((0..weight.max(before)).step_by(HEAVIEST_BALLAST))
        {
            let key = AnyKey::ballast(number);
            match weight.saturating_sub(start).min(HEAVIEST_BALLAST) {
                0 => self.others.map.invalidate(&key),
                part => self.others.map.insert(key, Arc::new(Ballast(part))),
            }
        }
    }
}

impl AnyEntry for Ballast {
    fn weight(&self) -> usize {
        self.0
    }

    fn asked(&self) -> LogicalTime {
        LogicalTime::ZERO
    }

    fn keep_until(&self) -> Timestamp {
        Timestamp::NEVER
    }

    fn is_absence(&self) -> bool {
        false
    }
}

//! Entries held beside the memory budget: tables, configurations, aggregates and unfiltered listings.

use std::{
    any::Any,
    collections::HashMap,
    sync::{
        Arc, Mutex, PoisonError, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::{ArcSwap, Guard};

use super::{Answer, Cache, Entry, Key, Source, Wait, Weigh, entry::Item, memory::Memory};
use crate::{
    reply::Outcome,
    report::{Holding, HoldingState},
    upstream::Failure,
};

/// An entry with a shorter lifetime is refreshed only when a client asks for it.
const SHORTEST_KEPT_WARM: Duration = Duration::from_secs(10);

pub struct Slot<V> {
    entry: ArcSwap<Entry<V>>,
    uncacheable: AtomicBool,
}

/// Where an entry lives.
pub enum Placement<V> {
    Budget,
    Resident(Arc<Slot<V>>),
}

impl<V: Weigh> Placement<V> {
    pub fn is_resident(&self) -> bool {
        matches!(self, Self::Resident(_))
    }

    pub fn get(&self, memory: &Memory, key: &Key) -> Option<Arc<Entry<V>>> {
        match self {
            Self::Budget => memory.get(key),
            Self::Resident(slot) => Some(slot.entry.load_full()),
        }
    }

    pub fn put(&self, memory: &Memory, key: &Key, entry: Arc<Entry<V>>) {
        match self {
            Self::Budget => memory.insert(key, entry),
            Self::Resident(slot) => {
                slot.entry.store(entry);
                slot.uncacheable.store(false, Relaxed);
            }
        }
    }

    pub fn remove(&self, memory: &Memory, key: &Key) {
        match self {
            Self::Budget => memory.remove(key),
            Self::Resident(slot) => slot.entry.store(Entry::vacant()),
        }
    }

    pub fn note_uncacheable(&self) {
        if let Self::Resident(slot) = self {
            slot.uncacheable.store(true, Relaxed);
        }
    }
}

trait AnySlot: Any + Send + Sync {
    fn clear_if(&self, doomed: &dyn Fn(&dyn Item) -> bool) -> bool;
}

impl<V: Weigh> AnySlot for Slot<V> {
    fn clear_if(&self, doomed: &dyn Fn(&dyn Item) -> bool) -> bool {
        let entry = self.entry.load_full();
        let clear = !entry.is_vacant() && doomed(&*entry);
        if clear {
            self.entry.compare_and_swap(&entry, Entry::vacant());
        }
        clear
    }
}

/// A slot lives as long as a mount uses it, and so passes from one configuration to the next.
#[derive(Default)]
pub struct Slots(Mutex<HashMap<Key, Weak<dyn AnySlot>>>);

impl Slots {
    fn get<V: Weigh>(&self, key: Key) -> Arc<Slot<V>> {
        let mut slots = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        slots.retain(|_, slot| slot.strong_count() > 0);
        let known = slots
            .get(&key)
            .and_then(Weak::upgrade)
            .map(|slot| slot as Arc<dyn Any + Send + Sync>);
        known
            .and_then(|slot| slot.downcast().ok())
            .unwrap_or_else(|| {
                let slot = Arc::new(Slot {
                    entry: ArcSwap::new(Entry::vacant()),
                    uncacheable: AtomicBool::new(false),
                });
                slots.insert(key, Arc::downgrade(&slot) as Weak<dyn AnySlot>);
                slot
            })
    }

    pub fn clear_if(&self, doomed: impl Fn(&Key, &dyn Item) -> bool) -> usize {
        let slots = self
            .0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();
        let cleared = |(key, slot): &(&Key, &Weak<dyn AnySlot>)| {
            slot.upgrade()
                .is_some_and(|slot| slot.clear_if(&|item| doomed(key, item)))
        };
        slots.iter().filter(cleared).count()
    }
}

/// One entry with its source, under the same rules as any other.
pub struct Resident<S: Source> {
    cache: Arc<Cache>,
    key: Key,
    slot: Arc<Slot<S::Value>>,
    source: Arc<S>,
    refreshing: tokio::sync::Mutex<()>,
}

impl<S: Source> Resident<S> {
    pub fn new(cache: &Arc<Cache>, key: Key, source: S) -> Self {
        Self {
            cache: Arc::clone(cache),
            slot: cache.slots.get(key),
            key,
            source: Arc::new(source),
            refreshing: Default::default(),
        }
    }

    pub fn source(&self) -> &S {
        &self.source
    }

    pub async fn get(&self) -> Result<Answer<S::Value>, Failure> {
        let source = || {
            (
                Placement::Resident(Arc::clone(&self.slot)),
                Arc::clone(&self.source),
            )
        };
        self.cache
            .answer(&self.key, Some(self.slot.entry.load()), Wait::Fully, source)
            .await
    }

    /// The copy that would be served if the upstream were down. Nothing is fetched.
    pub fn peek(&self) -> Option<Answer<S::Value>> {
        let (entry, now) = (self.slot.entry.load(), self.cache.now());
        let outcome = if now < entry.freshness.fresh_until {
            Outcome::Hit
        } else {
            Outcome::Stale
        };
        (outcome == Outcome::Hit || entry.is_usable(now)).then(|| Answer::new(entry, outcome))
    }

    /// Revalidates it, even if it is fresh.
    pub async fn refresh(&self) -> Result<Answer<S::Value>, Failure> {
        let copy = Guard::into_inner(self.slot.entry.load());
        let flight = self.cache.fill(
            &self.key,
            Placement::Resident(Arc::clone(&self.slot)),
            Arc::clone(&self.source),
            Some(copy),
        )?;
        Ok(Answer::new(
            Guard::from_inner(flight.end().await?),
            Outcome::Revalidated,
        ))
    }

    /// Keeps it loaded and fresh, so that no client waits for it. To be called about once a second.
    pub async fn keep_fresh(&self, kind: &str) {
        let Ok(_tending) = self.refreshing.try_lock() else {
            return;
        };
        let entry = self.slot.entry.load_full();
        let (freshness, now) = (&entry.freshness, self.cache.now());
        let is_due = match &entry.value {
            None => now >= freshness.fresh_until && !self.slot.uncacheable.load(Relaxed),
            Some(_) if self.source.has_changed(&entry) => true,
            Some(_) => {
                // Behind another cache, each answer is older than the last, and has less freshness left.
                let is_time = now
                    >= freshness
                        .refresh_at
                        .max(freshness.asked + SHORTEST_KEPT_WARM / 2);
                is_time && freshness.fresh_until.since(freshness.born) >= SHORTEST_KEPT_WARM
            }
        };
        if !is_due {
            return;
        }
        let was_failing = entry.setback().is_some();
        match (self.refresh().await, was_failing) {
            (Err(failure), false) => {
                tracing::warn!(error = failure.to_string(), "cannot load the {kind}")
            }
            (Ok(_), true) => tracing::info!("the {kind} is loaded again"),
            _ => {}
        }
    }

    fn is_uncacheable(&self) -> bool {
        self.slot.uncacheable.load(Relaxed)
    }

    pub fn report(
        &self,
        kind: &'static str,
        upstream: &str,
        items: impl FnOnce(&S::Value) -> usize,
    ) -> Holding {
        let (entry, now) = (self.slot.entry.load_full(), self.cache.now());
        let state = match entry.value {
            None if self.is_uncacheable() => HoldingState::Uncacheable,
            Some(_) if now < entry.freshness.fresh_until => HoldingState::Fresh,
            _ if entry.is_usable(now) => HoldingState::Stale,
            _ => HoldingState::Missing,
        };
        Holding {
            kind,
            upstream: upstream.into(),
            state,
            items: entry.value.as_deref().map_or(0, items),
            bytes: entry.value.as_deref().map_or(0, Weigh::weight),
            age_seconds: entry
                .value
                .as_ref()
                .map(|_| now.since(entry.freshness.born).as_secs()),
            last_error: entry.setback().map(|(failure, _)| failure.to_string()),
            crawl_progress: None,
        }
    }
}

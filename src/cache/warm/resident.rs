//! Entries that stay in memory beside the budget, and are refreshed whether or not they are in use:
//! tables, entity configurations, aggregates and unfiltered listings.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use crate::{
    cache::{
        Answer, Cache, Document, Entry, Fetch, Key, Source, Value, Wait, Weigh,
        computed::note_read,
        fill::recover,
        memory::placement::{Placement, Slot},
        store::RecordKey,
    },
    clock::{LogicalTime, Timestamp},
    reply::Outcome,
    report::{Date, Holding, HoldingState, Stake},
    upstream::Failure,
};

/// An entry with a shorter lifetime is refreshed only when a client asks for it.
const SHORTEST_KEPT_FRESH: Duration = Duration::from_secs(10);

/// The most that a refresh is put off, if an `Age` has left its entry little freshness.
const LONGEST_PAUSE: Duration = Duration::from_secs(45);

/// One entry with its source. It is never evicted, and otherwise follows the rules of any other.
pub struct Resident<S: Source> {
    cache: Arc<Cache>,
    key: Key<S::Value>,
    slot: Arc<Slot<S::Value>>,
    source: Arc<S>,
    /// Held by the call of [`Self::keep_fresh`] that is at work.
    refreshing: tokio::sync::Mutex<()>,
}

impl<S: Source> Resident<S> {
    pub fn new(cache: &Arc<Cache>, key: Key<S::Value>, source: S) -> Self {
        let resident = Self {
            cache: Arc::clone(cache),
            slot: cache.contents.slots.get(key, RecordKey::new(&key, &source)),
            key,
            source: Arc::new(source),
            refreshing: Default::default(),
        };
        resident.inherit();
        resident
    }

    /// Takes up the copy from before a reload at once, if it needs no new check. Else the first fill does.
    fn inherit(&self) {
        let contents = &self.cache.contents;
        let placement = self.placement();
        if let Some(sibling) = contents.siblings(&self.key, &placement).first()
            && let Ok(entry) = recover::without_check(&*self.source, &self.key, sibling)
        {
            contents.admit(&self.key, &placement, &Arc::new(entry));
            placement.settle_inheritance(LogicalTime::ZERO);
        }
    }

    pub fn source(&self) -> &S {
        &self.source
    }

    /// The answer for a client, as [`Cache::get`] gives it.
    pub async fn get(&self) -> Result<Answer<S::Value>, Failure> {
        let copy = Some(self.slot.entry.load());
        let source = || (self.placement(), Arc::clone(&self.source));
        self.cache
            .answer(&self.key, copy, Wait::Fully, source)
            .await
    }

    /// Its copy, if that is fresh. Nothing is fetched.
    pub fn fresh(&self) -> Option<Answer<S::Value>> {
        self.fresh_at(self.cache.now())
    }

    /// The same, for a caller that has read the clock already.
    pub fn fresh_at(&self, now: Timestamp) -> Option<Answer<S::Value>> {
        note_read(&self.key, None);
        let entry = self.slot.entry.load();
        let is_fresh = entry.freshness.is_fresh(now);
        is_fresh.then(|| Answer::new(entry, Outcome::Hit))
    }

    /// The copy that would be served if the upstream were down. Nothing is fetched.
    pub fn peek(&self) -> Option<Answer<S::Value>> {
        note_read(&self.key, None);
        let entry = self.slot.entry.load();
        let now = self.cache.now();
        if entry.freshness.is_fresh(now) {
            Some(Answer::new(entry, Outcome::Hit))
        } else if entry.is_usable(now) {
            Some(Answer::new(entry, Outcome::Stale))
        } else {
            None
        }
    }

    /// Takes up the copy that a store has, however stale. Nothing is fetched.
    pub async fn recall(&self) {
        let placement = self.placement();
        self.cache.recall(&self.key, placement, &self.source).await;
    }

    /// Drops its copies so far, from memory and from the stores, for good.
    pub async fn withdraw(&self) {
        self.cache.withdraw(&self.key, &*self.source).await;
    }

    /// Like [`Self::refresh`], but also in the pause after a failure. It is for the operator alone.
    pub async fn refresh_now(&self) -> Result<Answer<S::Value>, Failure> {
        self.slot.entry.load().end_pause();
        self.refresh().await
    }

    /// Revalidates it, even if it is fresh.
    pub async fn refresh(&self) -> Result<Answer<S::Value>, Failure> {
        let source = Arc::clone(&self.source);
        self.cache
            .revalidate(&self.key, self.placement(), source, None)
            .await
    }

    /// Loads or refreshes it if that is due, so that no client waits for it. To be called about once
    /// a second. `kind` is its name in the log.
    pub async fn keep_fresh(&self, kind: &str) {
        let Ok(_refreshing) = self.refreshing.try_lock() else {
            return;
        };
        let entry = self.slot.entry.load_full();
        if !self.is_due(&entry).await {
            return;
        }
        let was_failing = entry.setback().is_some();
        match self.refresh().await {
            Err(failure) if !was_failing => {
                tracing::warn!(error = failure.to_string(), "cannot load the {kind}");
            }
            Ok(_) if was_failing => tracing::info!("the {kind} is loaded again"),
            _ => {}
        }
    }

    async fn is_due(&self, entry: &Entry<S::Value>) -> bool {
        let freshness = &entry.freshness;
        let now = self.cache.now();
        let Some(value) = &entry.value else {
            return !freshness.is_fresh(now) && !self.is_uncacheable();
        };
        if now >= value.expiry()
            || freshness.is_from_the_future(now)
            || self.source.has_changed(entry).await
        {
            return true;
        }
        let lifetime = freshness.fresh_until.since(freshness.born);
        // Behind another cache, each answer is older than the last and has less freshness left.
        // Without this pause, the refreshes would come ever more quickly.
        let earliest = freshness.received + (lifetime / 2).min(LONGEST_PAUSE);
        lifetime >= SHORTEST_KEPT_FRESH && now >= freshness.refresh_at.max(earliest)
    }

    /// Whether the upstream's last answer was not to be stored.
    pub fn is_uncacheable(&self) -> bool {
        self.slot.uncacheable.load(Relaxed)
    }

    /// Why its last load or refresh failed, unless one has succeeded since.
    pub fn last_failure(&self) -> Option<Failure> {
        Some(self.slot.entry.load().setback()?.failure)
    }

    fn placement(&self) -> Placement<S::Value> {
        Placement::Resident(Arc::clone(&self.slot))
    }

    /// Its row on the status page. `items` counts the services, subordinates or entities in it.
    pub fn report(
        &self,
        kind: &'static str,
        upstream: &str,
        items: impl FnOnce(&S::Value) -> usize,
    ) -> Holding {
        let entry = self.slot.entry.load_full();
        let now = self.cache.now();
        let value = entry.value.as_deref();
        let is_broken_file = self.source.is_local() && self.last_failure().is_some();
        let state = match value {
            None if self.is_uncacheable() => HoldingState::Uncacheable,
            Some(_) if entry.freshness.is_fresh(now) && !is_broken_file => HoldingState::Fresh,
            _ if entry.is_usable(now) => HoldingState::Stale,
            _ => HoldingState::Missing,
        };
        Holding {
            kind,
            upstream: upstream.into(),
            state,
            items: value.map_or(0, items),
            bytes: value.map_or(0, Weigh::weight),
            age_seconds: value.map(|_| now.since(entry.freshness.born).as_secs()),
            last_error: self.last_failure().map(|failure| failure.to_string()),
            usable_until: Date::unless_never(entry.freshness.usable_until())
                .filter(|_| entry.is_usable(now)),
            crawl_progress: None,
            held_back: self.last_failure().and_then(|failure| failure.held_back()),
            stake: Stake::Own,
        }
    }
}

impl<F: Weigh> Resident<Fetch<F>> {
    /// The last document that passed its check, even if it has expired. It says what the upstream is
    /// known to hold, and must not be served.
    pub fn last_known(&self) -> Option<Arc<Document<F>>> {
        let expired = self.source.expired_document();
        expired.or_else(|| self.slot.entry.load().value.clone())
    }
}

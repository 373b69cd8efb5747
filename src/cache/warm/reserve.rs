//! Copies that are fetched before anyone asks for them, so that they can stand in during an outage.
//!
//! Such a copy need not be fresh. It is revalidated before half of the time in which it could be
//! served is gone, and it is taken from a store rather than from the upstream whenever that will do.
//! [`Cache::reserve`] does this for one key. A [`Reserve`] does it for a whole set, at a polite rate.

use std::{collections::HashMap, num::NonZeroU32, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;

use super::shelf::{Shelf, Whereabouts};
use crate::{
    backoff::Backoff,
    budget::{Budget, Spent},
    cache::{
        Answer, Cache, Entry, Key, Source, Value,
        key::AnyKey,
        memory::{partition::cost, placement::Placement},
    },
    clock::{LogicalTime, Timestamp},
    config::Rate,
    digest::Digest,
    reply::Storable,
    report::Coverage,
    upstream::{Cause, Failure},
};

/// The share of a copy's useful life after which it is due. The rest of the first half is room for
/// the pace, and for retries.
const RENEWAL_SHARE: f64 = 0.4;

/// A copy with a shorter useful life cannot be kept in reserve.
const SHORTEST_LIFE: Duration = Duration::from_secs(2);

/// The pause before an upstream is asked again for what it lacks, or what could not be kept.
const ASK_AGAIN_AFTER: Duration = Duration::from_mins(10);

/// The pauses after an item's failures.
const RETRY: Backoff = Backoff {
    first: Duration::from_secs(5),
    longest: ASK_AGAIN_AFTER,
};

/// How often it looks for work. It is also the pace while an upstream fails or clients keep it busy.
const TICK: Duration = Duration::from_secs(1);

/// How often it looks whether clients' misses have been answered.
const YIELD_POLL: Duration = Duration::from_millis(50);

/// How often it looks for copies that have been purged or lost.
const AUDIT_EVERY: Duration = Duration::from_secs(2);

/// So many items are renewed before the most urgent ones are chosen anew.
const BATCH: usize = 100;

/// A set of entries of one upstream that are kept in reserve.
pub struct Reserve<S: Source> {
    cache: Arc<Cache>,
    pace: Budget,
    items: Mutex<HashMap<AnyKey, Item<S>>>,
    shelf: Mutex<Shelf>,
}

/// One entry that a [`Reserve`] is to keep.
pub struct Reservation<S: Source> {
    pub key: Key<S::Value>,
    pub source: Arc<dyn Fn() -> S + Send + Sync>,
    /// What an index of the upstream shows of it. When that changes, it is revalidated at once.
    pub version: Option<Digest>,
}

struct Item<S: Source> {
    order: Reservation<S>,
    due: Timestamp,
    /// A copy that was received before this is known to be out of date.
    changed: Option<Timestamp>,
    /// It is no longer ordered. It is revalidated once more, in case its upstream has withdrawn it.
    is_leaving: bool,
    state: State,
    /// Why its last renewal failed, and the pause that followed.
    setback: Option<(Failure, Duration)>,
    /// When its copy was last found lost, and the pause before it may be fetched for that reason again.
    loss: Option<(Timestamp, Duration)>,
    /// The memory that its last copy took.
    weight: usize,
}

#[derive(Clone, Copy)]
enum State {
    /// It has not been tried, or its copy is gone and is about to be replaced.
    Pending,
    Held {
        /// When its copy was asked for.
        asked: LogicalTime,
        usable_until: Timestamp,
    },
    Missing,
}

impl Cache {
    /// A copy that was received before `changed` is due in any case.
    pub(in crate::cache) async fn reserve_since<S: Source>(
        self: &Arc<Self>,
        key: &Key<S::Value>,
        source: S,
        changed: Option<Timestamp>,
        turn: impl Future<Output = ()>,
    ) -> Result<Answer<S::Value>, Failure> {
        let source = Arc::new(source);
        let mut copy = self.contents.memory.get(key);
        if !self.will_do(copy.as_deref(), changed) {
            copy = self
                .recall(key, Placement::in_budget(&*source), &source)
                .await;
        }
        if let Some(copy) = copy.take_if(|copy| self.will_do(Some(copy), changed)) {
            return Ok(Answer::as_it_is(copy, self.now()));
        }
        turn.await;
        let renewed = self
            .revalidate(key, Placement::in_budget(&*source), source, copy)
            .await;
        renewed.or_else(|failure| self.stand_in(key, self.contents.memory.get(key), failure))
    }

    fn will_do<V>(&self, copy: Option<&Entry<V>>, changed: Option<Timestamp>) -> bool {
        let now = self.now();
        copy.is_some_and(|copy| {
            let is_current = changed <= Some(copy.freshness.received);
            is_current && now < copy.renewal_due() && !copy.freshness.is_from_the_future(now)
        })
    }
}

impl<V> Entry<V> {
    fn renewal_due(&self) -> Timestamp {
        let received = self.freshness.received;
        let life = self.freshness.usable_until().since(received);
        if self.value.is_none() || life < SHORTEST_LIFE {
            return self.freshness.fresh_until.max(received + ASK_AGAIN_AFTER);
        }
        received + life.mul_f64(RENEWAL_SHARE)
    }
}

impl<V> Answer<V> {
    /// When [`Cache::reserve`] will next ask the upstream for it.
    pub fn renewal_due(&self) -> Timestamp {
        self.entry().renewal_due()
    }
}

impl<S: Source> Reserve<S> {
    /// Its requests are evenly spaced at `rate`. They leave half of the upstream's `budget` to clients.
    pub fn new(cache: &Arc<Cache>, rate: Rate, budget: Option<Rate>) -> Self {
        let for_clients = budget.map_or(Duration::ZERO, |budget| 2 * interval(budget));
        let one_at_a_time = Rate {
            count: NonZeroU32::MIN,
            period: interval(rate).max(for_clients),
        };
        Self {
            cache: Arc::clone(cache),
            pace: Budget::new(one_at_a_time, &cache.network.clock),
            items: Mutex::default(),
            shelf: Mutex::new(Shelf::new(cache, [])),
        }
    }

    /// Replaces the set of entries to keep. The index that it comes from was received `as_of` then.
    pub fn order(&self, orders: Vec<Reservation<S>>, as_of: Timestamp) {
        let as_of = as_of.min(self.cache.now());
        let keys = orders.iter().map(|order| (*order.key, None));
        *self.shelf.lock() = Shelf::new(&self.cache, keys);
        let mut items = self.items.lock();
        let mut previous = std::mem::take(&mut *items);
        for order in orders {
            let item = match previous.remove(&*order.key) {
                Some(item) => item.reordered(order, as_of),
                None => Item::new(order, self.cache.now()),
            };
            items.entry(*item.order.key).or_insert(item);
        }
        for (key, mut item) in previous {
            if matches!(item.state, State::Held { .. }) {
                item.is_leaving = true;
                item.outdate(as_of);
                items.insert(key, item);
            }
        }
    }

    /// Fetches and renews its entries as they fall due. It never returns.
    pub async fn keep_filled(&self) {
        let clock = &self.cache.network.clock;
        let mut audited = clock.uptime();
        loop {
            if clock.uptime().since(audited) >= AUDIT_EVERY {
                audited = clock.uptime();
                self.audit();
            }
            let due = self.most_urgent();
            for key in &due {
                self.renew(key).await;
                // A renewal that finds its copy in memory never waits for anything.
                tokio::task::yield_now().await;
            }
            if due.len() < BATCH {
                sleep(TICK).await;
            }
        }
    }

    pub fn coverage(&self, upstream: &str) -> Coverage {
        let now = self.cache.now();
        let items = self.items.lock();
        let mut coverage = Coverage::new(upstream);
        for item in items.values().filter(|item| !item.is_leaving) {
            match item.state {
                State::Pending => coverage.pending += 1,
                State::Held { usable_until, .. } if now < usable_until => {
                    match self.cache.whereabouts(&item.order.key) {
                        Whereabouts::Safe | Whereabouts::NotInEachStore => coverage.held += 1,
                        Whereabouts::Void => coverage.pending += 1,
                        Whereabouts::Lost | Whereabouts::Unsafe => coverage.missing += 1,
                    }
                }
                State::Held { .. } | State::Missing => coverage.missing += 1,
            }
            if let Some((failure, _)) = &item.setback
                && coverage.last_error.is_none()
            {
                coverage.last_error = Some(failure.to_string());
            }
        }
        coverage.wanted = coverage.pending + coverage.held + coverage.missing;
        coverage.bytes = memory_needed(&items);
        // All reserves share the room.
        let of_all = match coverage.missing {
            0 => 0,
            _ => self.cache.contents.memory.documents.pins.bytes_wanted(),
        };
        coverage.note_memory_needed(self.cache.memory_needed_for(coverage.bytes.max(of_all)));
        coverage
    }

    fn most_urgent(&self) -> Vec<Key<S::Value>> {
        let now = self.cache.now();
        let items = self.items.lock();
        let mut due: Vec<_> = items.values().filter(|item| item.due <= now).collect();
        if due.len() > BATCH {
            due.select_nth_unstable_by_key(BATCH, |item| item.due);
            due.truncate(BATCH);
        }
        due.iter().map(|item| item.order.key).collect()
    }

    async fn renew(&self, key: &Key<S::Value>) {
        let Some((source, changed)) = self.items.lock().get(&**key).map(Item::task) else {
            return;
        };
        let turn = self.await_turn(key);
        let result = self.cache.reserve_since(key, source, changed, turn).await;
        let failure = match &result {
            Ok(answer) => answer.failure.as_ref(),
            Err(failure) => Some(failure),
        };
        let is_outage = failure.is_some_and(|own| own.is_outage() && !own.is_forbidden());
        self.record(key, result);
        if is_outage {
            sleep(TICK).await;
        }
    }

    fn record(&self, key: &Key<S::Value>, result: Result<Answer<S::Value>, Failure>) {
        let mut items = self.items.lock();
        let Some(item) = items.get_mut(&**key) else {
            return;
        };
        let now = self.cache.now();
        match result {
            Ok(answer) => item.note_answer(answer, now),
            Err(failure) => {
                item.state = State::Missing;
                item.note_failure(failure, now);
            }
        }
        let has_no_copy = matches!(item.state, State::Missing);
        if item.is_leaving && (item.setback.is_none() || has_no_copy) {
            items.remove(&**key);
        }
    }

    /// Clients' misses go first, but cannot hold the reserve up for more than a tick per request.
    async fn await_turn(&self, key: &Key<S::Value>) {
        let mut waited = Duration::ZERO;
        while waited < TICK && self.cache.contents.flights.has_any_beside(key) {
            sleep(YIELD_POLL).await;
            waited += YIELD_POLL;
        }
        while let Err(Spent(wait)) = self.pace.spend() {
            sleep(wait.min(TICK)).await;
        }
    }

    /// Notices the copies that are gone, or that a client's fetch has replaced with one that may end
    /// sooner. One that is lost again and again is fetched ever later: otherwise each fetch could cost
    /// a full store the next, for ever.
    fn audit(&self) {
        let now = self.cache.now();
        let contents = &self.cache.contents;
        for (key, item) in self.items.lock().iter_mut() {
            let (State::Held { asked, .. }, false) = (item.state, item.is_leaving) else {
                continue;
            };
            let pin = contents.memory.documents.pins.get(&key.without_form());
            if pin.is_some_and(|pin| pin.asked > Some(asked)) {
                item.due = item.due.min(now);
            }
            match self.cache.whereabouts(key) {
                Whereabouts::Void => {
                    item.state = State::Pending;
                    item.due = now;
                }
                place if place.can_be_mended() => {
                    // Memory may have it, and have had no room to pin it when it came.
                    contents.place_again(key);
                    item.note_loss(now);
                }
                _ => {}
            }
        }
    }
}

impl<S: Source> Item<S> {
    fn new(order: Reservation<S>, now: Timestamp) -> Self {
        Self {
            order,
            due: now,
            changed: None,
            is_leaving: false,
            state: State::Pending,
            setback: None,
            loss: None,
            weight: 0,
        }
    }

    fn reordered(mut self, order: Reservation<S>, as_of: Timestamp) -> Self {
        let was_known = self.order.version.is_some();
        let has_appeared = order.version.is_some() && matches!(self.state, State::Missing);
        if order.version != self.order.version && (was_known || has_appeared) {
            self.outdate(as_of);
        }
        self.is_leaving = false;
        self.order = order;
        self
    }

    fn outdate(&mut self, as_of: Timestamp) {
        self.changed = Some(as_of);
        self.due = self.due.min(as_of);
    }

    /// What its renewal needs, which runs without the lock on the items.
    fn task(&self) -> (S, Option<Timestamp>) {
        ((self.order.source)(), self.changed)
    }

    fn note_answer<V: Value>(&mut self, answer: Answer<V>, now: Timestamp) {
        let entry = answer.entry();
        let usable_until = entry.freshness.usable_until();
        let is_kept = entry.freshness.storable == Storable::Yes;
        self.state = State::Missing;
        if entry.value.is_some() && is_kept && now < usable_until {
            self.state = State::Held {
                asked: entry.provenance.asked,
                usable_until,
            };
            self.weight = cost(entry);
        }
        if let Some(failure) = &answer.failure {
            return self.note_failure(failure.clone(), now);
        }
        self.setback = None;
        self.due = answer.renewal_due();
        if Some(entry.freshness.received) < self.changed {
            self.due = now;
        } else if entry.value.is_some() && matches!(self.state, State::Missing) {
            let failure = Failure::invalid("its upstream allows no copy to stand in");
            self.setback = Some((failure, ASK_AGAIN_AFTER));
            self.due = now + ASK_AGAIN_AFTER;
        }
    }

    fn note_loss(&mut self, now: Timestamp) {
        let last = self
            .loss
            .filter(|(at, _)| now.since(*at) < 2 * RETRY.longest);
        if last.is_none_or(|(at, pause)| now >= at + pause) && self.setback.is_none() {
            self.loss = Some((now, RETRY.after(last.map(|(_, pause)| pause))));
            self.due = self.due.min(now);
        }
    }

    fn note_failure(&mut self, failure: Failure, now: Timestamp) {
        // An upstream that was not asked need not be spared more.
        let was_asked = !matches!(failure.cause, Cause::Withheld(_));
        let last = self.setback.as_ref().filter(|_| was_asked);
        let pause = RETRY.after(last.map(|(_, pause)| *pause));
        self.due = now + pause;
        self.setback = Some((failure, pause));
    }
}

fn interval(rate: Rate) -> Duration {
    rate.period / rate.count.get()
}

/// What all items would take in memory. One that is pending counts as much as the average one.
fn memory_needed<S: Source>(items: &HashMap<AnyKey, Item<S>>) -> usize {
    let weighed = items.values().filter(|item| item.weight > 0).count();
    let total: usize = items.values().map(|item| item.weight).sum();
    let unweighed = items
        .values()
        .filter(|item| item.weight == 0 && matches!(item.state, State::Pending));
    total + unweighed.count() * total.checked_div(weighed).unwrap_or(0)
}

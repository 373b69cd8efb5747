//! Checking that the stores hold what is kept for an outage, and giving them again what they lack.
//!
//! A store may lose anything: to a flush, an eviction, a failover or a full disk. So every few seconds
//! each is asked for the stamps of all residents and of all that is on a shelf.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use parking_lot::Mutex;

use crate::{
    backoff::Backoff,
    cache::{
        Cache,
        key::{AnyKey, StoredKey},
        memory::pins::StoredIn,
        store::{Draft, Look, Rank, RecordKey, Stamp, Store},
    },
    clock::{LogicalTime, Uptime},
    report::Concern,
};

const EVERY: Duration = Duration::from_secs(5);

/// Looking takes at most one part in so many of the time.
const SHARE_OF_TIME: u32 = 10;

/// The pauses between tries to fill a store that does not take it all.
const RETRY: Backoff = Backoff {
    first: EVERY,
    longest: Duration::from_mins(2),
};

/// So many records are written at a time.
const BATCH: usize = 64;

/// What the audits have found so far.
#[derive(Default)]
pub struct Audits(Mutex<State>);

#[derive(Default)]
struct State {
    due: Uptime,
    /// By the position of their store.
    findings: HashMap<usize, Finding>,
    /// How many writes are under way for each record of the reserve.
    writing: HashMap<StoredKey, usize>,
}

/// How one store stood at the last audit.
#[derive(Default)]
struct Finding {
    is_up: bool,
    /// If it has not taken what it was given: the pause that followed, and its end.
    refusal: Option<(Duration, Uptime)>,
    concern: Option<Concern>,
}

/// Keeps the audits from taking a record for lost while it is being written.
pub struct Writing<'a>(&'a Audits, StoredKey);

/// One document that the stores should hold.
struct Item {
    /// None for a resident.
    pin: Option<AnyKey>,
    key: RecordKey,
    asked: LogicalTime,
    size: usize,
    /// None unless memory has it.
    draft: Option<Arc<Draft>>,
}

impl Audits {
    pub fn concerns(&self) -> Vec<Concern> {
        let state = self.0.lock();
        let findings = state.findings.values();
        findings.filter_map(|each| each.concern.clone()).collect()
    }

    pub fn any_store_takes_more(&self) -> bool {
        self.0.lock().findings.values().any(Finding::takes_more)
    }

    fn takes_more(&self, store: usize) -> bool {
        self.0
            .lock()
            .findings
            .get(&store)
            .is_some_and(Finding::takes_more)
    }

    pub fn note_writing(&self, key: StoredKey) -> Writing<'_> {
        *self.0.lock().writing.entry(key).or_default() += 1;
        Writing(self, key)
    }
}

impl Finding {
    fn takes_more(&self) -> bool {
        self.is_up && self.concern.is_none()
    }
}

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        let writing = &mut self.0.0.lock().writing;
        match writing.get_mut(&self.1) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(writing.remove(&self.1)),
        }
    }
}

impl Item {
    /// Whether a store with this `stamp` can serve it, or something later.
    fn is_served_by(&self, stamp: &Stamp) -> bool {
        let is_same_file = self
            .draft
            .as_ref()
            .is_some_and(|own| own.is_file_like(stamp));
        !stamp.filing.is_absence && (stamp.filing.asked >= self.asked || is_same_file)
    }
}

impl Cache {
    pub(in crate::cache) async fn audit_if_due(&self) {
        let clock = &self.network.clock;
        let is_due = self.contents.is_audit_due.swap(false, Relaxed)
            || clock.uptime() >= self.audits.0.lock().due;
        if self.stores.is_empty() || !is_due {
            return;
        }
        self.audits.0.lock().due = clock.uptime() + EVERY;
        let started = Instant::now();
        let items = self.kept_for_an_outage();
        let looks = join_all(self.stores.iter().map(|store| look(store, &items))).await;
        let pause = started.elapsed() * SHARE_OF_TIME;
        if pause > EVERY {
            self.audits.0.lock().due = clock.uptime() + pause.min(RETRY.longest);
        }
        let mending = self.stores.iter().enumerate().zip(looks);
        let mending = mending.map(|((index, store), looks)| self.mend(index, store, &items, looks));
        let looks = join_all(mending).await;

        let pins = &self.contents.memory.documents.pins;
        for (position, item) in items.iter().enumerate() {
            if let Some(key) = &item.pin {
                let own = looks.iter().filter_map(|looks| looks.get(position));
                pins.note_stored(key, item.asked, self.stored_in(item, own));
            }
        }
    }

    /// `looks` has one for each store.
    fn stored_in<'a>(&self, item: &Item, looks: impl Iterator<Item = &'a Look>) -> StoredIn {
        let mut is_held = false;
        let mut is_lacking = false;
        for (store, look) in looks.enumerate() {
            match look {
                Look::Found(stamp) => is_held |= item.is_served_by(stamp),
                Look::Absent => is_lacking |= self.audits.takes_more(store),
                Look::Failed => {}
            }
        }
        match (is_held, is_lacking) {
            (false, _) => StoredIn::None,
            (true, true) => StoredIn::Some,
            (true, false) => StoredIn::Each,
        }
    }

    fn kept_for_an_outage(&self) -> Vec<Item> {
        let contents = &self.contents;
        let mut items = Vec::new();
        for (key, record_key, entry) in contents.slots.values() {
            let draft = Draft::new(&key, entry, Rank::Reserved, LogicalTime::ZERO);
            items.push(Item {
                pin: None,
                key: record_key,
                asked: draft.filing().asked,
                size: draft.size(),
                draft: Some(Arc::new(draft)),
            });
        }
        let documents = &contents.memory.documents;
        for (key, pin) in documents.pins.all() {
            let Some(asked) = pin.asked.filter(|asked| !contents.is_void(&key, *asked)) else {
                continue;
            };
            // Reading an entry that is not pinned counts as a use, so only those in doubt are read.
            let in_doubt = || (pin.stored != StoredIn::Each).then(|| documents.get(&key))?;
            let document = pin.document.clone().or_else(in_doubt);
            let entry = document.and_then(|document| document.erased());
            let draft =
                entry.map(|entry| Draft::new(&key, entry, Rank::Reserved, LogicalTime::ZERO));
            items.push(Item {
                pin: Some(key),
                key: RecordKey {
                    present: key.stored(),
                    former: None,
                },
                asked,
                size: pin.cost,
                draft: draft.map(Arc::new),
            });
        }
        let state = self.audits.0.lock();
        items.retain(|item| !state.writing.contains_key(&item.key.present));
        items
    }

    /// Gives `store` what it lacks by these `looks`. Returns how it stands then.
    async fn mend(
        &self,
        index: usize,
        store: &Store,
        items: &[Item],
        mut looks: Vec<Look>,
    ) -> Vec<Look> {
        let uptime = self.network.clock.uptime();
        let last = self
            .audits
            .0
            .lock()
            .findings
            .get(&index)
            .and_then(|own| own.refusal);
        let is_pausing = last.is_some_and(|(_, end)| uptime < end);
        let lacking = self.writable(items, &looks);
        let mut refused = lacking.len();
        if refused > 0 && !is_pausing {
            for batch in lacking.chunks(BATCH) {
                join_all(batch.iter().map(|(key, draft)| store.put(key, draft))).await;
                store.flush().await;
            }
            looks = look(store, items).await;
            let has_failed = looks.iter().all(|look| matches!(look, Look::Failed));
            if !has_failed {
                refused = self.writable(items, &looks).len();
            }
        }

        let absent = looks
            .iter()
            .filter(|look| matches!(look, Look::Absent))
            .count();
        let needed = store.room_for(items.iter().map(|item| item.size));
        let is_short =
            refused > 0 || (absent > 0 && store.room().is_some_and(|room| needed > room));
        let is_up = items.is_empty() || looks.iter().any(|look| !matches!(look, Look::Failed));
        let mut state = self.audits.0.lock();
        let finding = state.findings.entry(index).or_default();
        finding.is_up = is_up;
        if is_up || is_short {
            finding.concern = is_short.then(|| store.shortage(refused.max(absent), needed));
        }
        if refused > 0 && !is_pausing {
            let pause = RETRY.after(last.map(|(pause, _)| pause));
            finding.refusal = Some((pause, uptime + pause));
        } else if refused == 0 && is_up {
            finding.refusal = None;
        }
        looks
    }

    /// The items that memory has, and that a store would take by these `looks`.
    fn writable<'a>(
        &self,
        items: &'a [Item],
        looks: &[Look],
    ) -> Vec<(&'a RecordKey, &'a Arc<Draft>)> {
        let now = self.now();
        let mut writable = Vec::new();
        for (item, look) in items.iter().zip(looks) {
            let Some(draft) = &item.draft else { continue };
            let is_wanted = match look {
                Look::Absent => true,
                Look::Found(held) if item.is_served_by(held) => {
                    draft.stamp().vouches_for(held, now)
                }
                Look::Found(held) => draft.stamp().replaces(held, now),
                Look::Failed => false,
            };
            // What has been purged meanwhile, or is too old for Redis, is refused with good reason.
            let purges = &self.contents.purges;
            if is_wanted
                && !purges.cover(&item.key.topic(), item.asked)
                && item.asked > purges.horizon(self.network.clock.logical())
                && now < draft.keep_until()
            {
                writable.push((&item.key, draft));
            }
        }
        writable
    }
}

async fn look(store: &Store, items: &[Item]) -> Vec<Look> {
    store
        .look(items.iter().map(|item| item.key).collect())
        .await
}

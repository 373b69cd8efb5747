//! All that this process holds in memory, and the rules for changing it.
//!
//! Every change to one key is made here, under that key's lock: an entry goes in only if no purge or
//! withdrawal covers it and it is later than the one that it replaces.

pub(super) mod budgets;
pub(super) mod documents;
pub(super) mod partition;
pub(super) mod pins;
pub(super) mod placement;
pub(super) mod pressure;
pub(super) mod recent;
pub(super) mod shortcuts;

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicBool},
};

use parking_lot::{Mutex, MutexGuard};

use crate::{
    cache::{
        Entry, Key, Purge, Value,
        entry::{AnyEntry, value::ResizeHook},
        flight::Flights,
        key::{AnyKey, RulesTag, StoredKey, Topic, UpstreamTag},
        memory::{
            budgets::Memory,
            placement::{Placement, Sibling, Slots},
        },
        removal::{
            purge::{PurgeIndex, Purges},
            purged::Purged,
            withdrawals::Withdrawals,
        },
        store::RecordKey,
    },
    clock::{Clock, LogicalTime, Timestamp},
    config::Config,
    upstream::Network,
    work,
};

const LOCKS: usize = 64;

/// Copies are found again across this many changes of an upstream's rules.
const MOST_RULES: usize = 32;

/// The entries in memory, the fetches under way, and what must not come back.
pub struct Contents {
    pub clock: Clock,
    pub memory: Memory,
    pub slots: Slots,
    pub flights: Flights,
    pub purges: Purges,
    pub purged: Purged,
    pub withdrawals: Withdrawals,
    /// The rules that each upstream has entries under within the budget, the last used last.
    rules: Mutex<HashMap<UpstreamTag, Vec<RulesInUse>, foldhash::fast::RandomState>>,
    /// Set when a store may have lost something, or not taken it, so that the next audit comes at once.
    pub is_audit_due: AtomicBool,
    locks: [Mutex<()>; LOCKS],
}

struct RulesInUse {
    rules: RulesTag,
    /// No entry under them is kept longer.
    until: Timestamp,
}

/// What came of offering an entry to memory.
pub enum Admission<V> {
    /// It is in, in place of this entry if there was one.
    Admitted(Option<Arc<Entry<V>>>),
    /// This one is there, and is as late or later.
    Outranked(Arc<Entry<V>>),
    /// It is purged or withdrawn already.
    Void,
}

impl Contents {
    pub fn new(config: &Config, network: &Network) -> Self {
        let has_store = config.cache.dir.is_some() || config.redis.is_some();
        Self {
            clock: network.clock.clone(),
            memory: Memory::new(&config.cache, has_store),
            slots: Slots::default(),
            flights: Flights::new(network.limits.waiting_requests.get()),
            purges: Purges::default(),
            purged: Purged::default(),
            withdrawals: Withdrawals::default(),
            rules: Mutex::default(),
            is_audit_due: AtomicBool::new(false),
            locks: [const { Mutex::new(()) }; LOCKS],
        }
    }

    /// Whether what was asked for at that moment has since been purged or withdrawn.
    pub fn is_void(&self, key: &AnyKey, asked: LogicalTime) -> bool {
        asked < self.withdrawals.last(&key.stored()) || self.purges.cover(&key.topic, asked)
    }

    pub fn admit<V: Value>(
        self: &Arc<Self>,
        key: &Key<V>,
        placement: &Placement<V>,
        entry: &Arc<Entry<V>>,
    ) -> Admission<V> {
        let _lock = self.lock(key);
        let filing = entry.filing();
        let previous = placement.get(&self.memory, key);
        if let Some(previous) = &previous
            && !filing.replaces(&previous.filing())
        {
            return Admission::Outranked(Arc::clone(previous));
        }
        if filing.asked < self.withdrawals.last(&key.stored()) {
            return Admission::Void;
        }
        let is_admitted = self.purges.unless_covered(&key.topic, filing.asked, || {
            if filing.is_absence
                && previous
                    .as_ref()
                    .is_some_and(|previous| previous.value.is_some())
            {
                placement.remove(&self.memory, key);
            }
            placement.put(&self.memory, key, Arc::clone(entry));
        });
        if !is_admitted {
            return Admission::Void;
        }
        if !placement.is_resident() {
            self.note_rules(key, entry.freshness.keep_until);
            if previous.is_none() {
                self.memory
                    .note_arrival(key, filing.is_absence, self.clock.uptime());
            }
            if let Some(value) = &entry.value
                && !previous
                    .as_ref()
                    .is_some_and(|previous| previous.holds(value))
            {
                value.set_resize_hook(self.resize_hook(**key));
            }
        }
        Admission::Admitted(previous)
    }

    /// As if a document that was `asked` for then had been admitted, and evicted at once.
    pub fn pass_through<V>(&self, key: &AnyKey, asked: LogicalTime) -> Admission<V> {
        if self.is_void(key, asked) {
            return Admission::Void;
        }
        self.memory.note_arrival(key, false, self.clock.uptime());
        Admission::Admitted(None)
    }

    fn resize_hook(self: &Arc<Self>, key: AnyKey) -> ResizeHook {
        let contents = Arc::downgrade(self);
        Arc::new(move || {
            if let Some(contents) = contents.upgrade() {
                contents.place_again(&key);
            }
        })
    }

    /// Puts the document of `key` in anew: moka weighs an entry only then, and only then is it pinned.
    pub fn place_again(&self, key: &AnyKey) {
        self.put_back(key, || self.memory.documents.get(key));
    }

    /// Keeps the document of `key` from eviction, if there is room, until [`Self::unpin`] is called.
    pub fn pin(&self, key: &AnyKey, asked: Option<LogicalTime>) {
        let documents = &self.memory.documents;
        self.put_back(key, || {
            let has_room = documents.pins.hold(key.without_form(), asked);
            has_room.then(|| documents.get(key))?
        });
    }

    pub fn unpin(&self, key: &AnyKey) {
        self.put_back(key, || {
            self.memory.documents.pins.release(&key.without_form())
        });
    }

    /// Drops the copy under the `former` rules, if only that of `key` is pinned. After a reload the
    /// reserve would else need its room twice, and evict the copies that it has yet to take over. Stricter
    /// rules keep their copy: they may be another mount's, which would refuse the next one.
    pub fn drop_outgrown<V>(&self, key: &Key<V>, former: RulesTag) {
        if former.scrutiny > key.rules.scrutiny {
            return;
        }
        let pins = &self.memory.documents.pins;
        let former = key.under(former).without_form();
        let _lock = self.lock(key);
        if pins.has_document(&key.without_form()) && !pins.has_document(&former) {
            self.memory.remove(&former);
        }
    }

    /// Whether the record under `key` is kept for an outage.
    pub fn is_reserved(&self, key: &StoredKey) -> bool {
        self.slots.has(key) || self.memory.documents.pins.has_record(key)
    }

    fn put_back(&self, key: &AnyKey, take: impl FnOnce() -> Option<Arc<dyn AnyEntry>>) {
        let _lock = self.lock(key);
        if let Some(entry) = take() {
            self.purges.unless_covered(&key.topic, entry.asked(), || {
                self.memory.put_back(key, entry)
            });
        }
    }

    /// Drops the copies for `key` that were asked for before `at`, under any rules, for good.
    pub fn withdraw<V: Value>(&self, key: &Key<V>, record_key: &RecordKey, at: LogicalTime) {
        let _lock = self.lock(key);
        self.withdrawals.note(record_key, at);
        for rules in self.rules_of(key) {
            let key = key.under(rules);
            let entry = self.memory.get(&key);
            if entry.is_some_and(|entry| entry.provenance.asked < at) {
                self.memory.remove(&key);
            }
        }
        self.slots.withdraw(key, at);
    }

    /// The entries for `key` under other rules, the latest first: those from before a reload, and
    /// those of other mounts. A guard starts from what a guard has passed, if there is any such.
    pub fn siblings<V: Value>(&self, key: &Key<V>, placement: &Placement<V>) -> Vec<Sibling<V>> {
        let mut siblings = Vec::new();
        match placement {
            Placement::Resident(slot) => siblings = slot.inheritance.lock().clone(),
            Placement::Budget(_) => {
                for rules in self.rules_of(key) {
                    if rules != key.rules
                        && let Some(entry) = self.memory.get(&key.under(rules))
                    {
                        siblings.push(Sibling { rules, entry });
                    }
                }
            }
        }
        let is_guarded = |sibling: &Sibling<V>| sibling.rules.scrutiny.is_guarded;
        if key.rules.scrutiny.is_guarded && siblings.iter().any(is_guarded) {
            siblings.retain(is_guarded);
        }
        siblings.sort_by_key(|sibling| std::cmp::Reverse(sibling.entry.provenance.asked));
        siblings
    }

    /// Drops what the purges cover. Returns those that were new, and the number of entries.
    pub async fn purge(self: &Arc<Self>, purges: Vec<Purge>) -> (Vec<Purge>, usize) {
        if purges.is_empty() {
            return (purges, 0);
        }
        let this = Arc::clone(self);
        let purging = work::blocking(move || this.purge_blocking(purges));
        purging.await.unwrap_or_default()
    }

    /// Like [`Self::purge`], on the caller's thread.
    pub fn purge_blocking(&self, purges: Vec<Purge>) -> (Vec<Purge>, usize) {
        let new = self.purges.remember(purges);
        if new.is_empty() {
            return (new, 0);
        }
        for purge in &new {
            self.clock.observe(purge.at);
        }
        let dropped = self.drop_covered(&new);
        (new, dropped)
    }

    fn drop_covered(&self, purges: &[Purge]) -> usize {
        let index = PurgeIndex::of(purges);
        let is_named = |topic: &Topic| index.covers(topic, LogicalTime::ZERO);
        self.flights.close_if(|key| is_named(&key.topic));
        let is_covered = |key: &AnyKey, entry: &dyn AnyEntry, is_resident| {
            let is_covered = index.covers(&key.topic, entry.asked());
            if is_covered {
                self.purged.note(key, entry, is_resident, self.clock.now());
            }
            is_covered
        };
        let fetched = self
            .memory
            .remove_if(|key, entry| is_covered(key, entry, false))
            + self
                .slots
                .clear_if(|key, entry| is_covered(key, entry, true));
        // A build that has begun by now may have read what is gone, and will not be kept.
        self.purges.note_carried_out();
        let computed = self
            .memory
            .remove_if(|_, entry| entry.made_from().iter().any(|key| is_named(&key.topic)));
        fetched + computed
    }

    /// Frees what can no longer be served or revalidated.
    pub fn sweep(&self) {
        let now = self.clock.now();
        self.memory.remove_if(|_, entry| entry.keep_until() < now);
        self.slots.clear_if(|_, entry| entry.keep_until() < now);
        self.slots.sweep();
        self.purged.forget_old(now);
        self.rules.lock().retain(|_, in_use| {
            in_use.retain(|rules| now <= rules.until);
            !in_use.is_empty()
        });
        self.purges.forget_old(self.clock.logical());
        self.withdrawals.forget_old(self.clock.logical());
    }

    fn note_rules(&self, key: &AnyKey, mut until: Timestamp) {
        let rules = key.rules;
        let mut all = self.rules.lock();
        let in_use = all.entry(key.topic.upstream).or_default();
        if let Some(index) = in_use.iter().position(|known| known.rules == rules) {
            until = until.max(in_use.remove(index).until);
        } else if in_use.len() == MOST_RULES {
            in_use.remove(0);
        }
        in_use.push(RulesInUse { rules, until });
    }

    fn rules_of(&self, key: &AnyKey) -> Vec<RulesTag> {
        let all = self.rules.lock();
        let in_use = all.get(&key.topic.upstream).into_iter().flatten();
        in_use.map(|known| known.rules).collect()
    }

    #[expect(clippy::indexing_slicing, reason = "a remainder of the array's length")]
    fn lock(&self, key: &AnyKey) -> MutexGuard<'_, ()> {
        self.locks[key.stripe() % LOCKS].lock()
    }
}

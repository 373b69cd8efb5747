//! Each thread's own way to the entries that it has read lately.
//!
//! moka notes every read in a queue that all threads share. A read by a shortcut does not reach
//! moka, so it writes to nothing but the entry's reference count.

use std::{
    cell::RefCell,
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{
            AtomicU32,
            Ordering::{Acquire, Release},
        },
    },
};

use thread_local::ThreadLocal;

use crate::{
    cache::{entry::AnyEntry, key::AnyKey},
    digest::leading,
    prefetch,
};

/// What fits into a table of 14 MB. Further keys go through moka until a generation ends.
const MOST_PER_THREAD: usize = 112_000;

/// So many that a write seldom costs another key its shortcut.
const STRIPES: usize = 4096;

/// A miss looks for its key three times: at first, when its fill begins, and when that ends. So many
/// keys that were not found are remembered, each until another takes its place.
const MISSES_PER_THREAD: usize = 256;

/// A table of weak pointers for each thread, and the counters that outdate them.
pub struct Shortcuts {
    tables: ThreadLocal<RefCell<Table>>,
    /// A shortcut holds until the generation of its kind or the version of its key's stripe changes.
    generations: Generations<AtomicU32>,
    versions: Box<[AtomicU32; STRIPES]>,
}

/// A count for each memory budget, so that writes within one leave the shortcuts into the other.
#[derive(Clone, Copy, Default, PartialEq)]
struct Generations<T> {
    documents: T,
    absences: T,
}

#[derive(Default)]
#[repr(align(128))]
struct Table {
    generations: Generations<u32>,
    known: HashMap<AnyKey, Shortcut, foldhash::fast::RandomState>,
    misses: Misses,
}

impl Table {
    /// Drops the shortcuts whose generation is not the `current` one.
    fn catch_up(&mut self, current: Generations<u32>) {
        if self.generations == current {
            return;
        }
        let past = std::mem::replace(&mut self.generations, current);
        let is_current = |shortcut: &Shortcut| {
            if shortcut.is_absence {
                past.absences == current.absences
            } else {
                past.documents == current.documents
            }
        };
        // `retain` would leave tombstones, for which a full table doubles its size.
        let all = self.known.drain();
        let kept: Vec<_> = all.filter(|(_, shortcut)| is_current(shortcut)).collect();
        self.known.extend(kept);
    }
}

/// Keys that were not found, each with the version of its stripe at the time. Only a write can
/// change that, so they outlast a generation.
struct Misses(Vec<Option<(AnyKey, u32)>>);

impl Default for Misses {
    fn default() -> Self {
        Self(vec![None; MISSES_PER_THREAD])
    }
}

impl Misses {
    #[expect(
        clippy::indexing_slicing,
        reason = "a remainder of the vector's length"
    )]
    fn place(&mut self, key: &AnyKey) -> &mut Option<(AnyKey, u32)> {
        &mut self.0[key.stripe() % MISSES_PER_THREAD]
    }
}

/// Weak, so that an evicted document is freed.
struct Shortcut {
    entry: Weak<dyn AnyEntry>,
    version: u32,
    is_absence: bool,
}

impl Shortcuts {
    pub fn new() -> Self {
        let versions = Box::new([const { AtomicU32::new(0) }; STRIPES]);
        Self {
            tables: ThreadLocal::new(),
            generations: Generations::default(),
            versions,
        }
    }

    /// What `look_up` gave this thread for `key`, unless that is outdated. Else it is called again.
    pub fn get(
        &self,
        key: &AnyKey,
        look_up: impl FnOnce() -> Option<Arc<dyn AnyEntry>>,
    ) -> Option<Arc<dyn AnyEntry>> {
        prefetch::turn_to(u64::from_le_bytes(leading(&key.topic.subject.0)));
        let table = &mut *self.tables.get_or_default().borrow_mut();
        table.catch_up(Generations {
            documents: self.generations.documents.load(Acquire),
            absences: self.generations.absences.load(Acquire),
        });
        // Like the generations, it is read first, so that a write during the lookup outdates its result.
        let version = self.version(key).load(Acquire);
        if let Some(shortcut) = table.known.get(key)
            && shortcut.version == version
            && let Some(entry) = shortcut.entry.upgrade()
        {
            prefetch::note(shortcut);
            prefetch::note(&*entry);
            return Some(entry);
        }
        let miss = table.misses.place(key);
        if *miss == Some((*key, version)) {
            return None;
        }
        let Some(entry) = look_up() else {
            *miss = Some((*key, version));
            return None;
        };
        let shortcut = Shortcut {
            entry: Arc::downgrade(&entry),
            version,
            is_absence: entry.is_absence(),
        };
        if table.known.len() < MOST_PER_THREAD || table.known.contains_key(key) {
            table.known.insert(*key, shortcut);
        }
        Some(entry)
    }

    /// To be called after each write to `key`. It covers all its forms.
    pub fn outdate(&self, key: &AnyKey) {
        self.version(key).fetch_add(1, Release);
    }

    pub fn outdate_documents(&self) {
        self.generations.documents.fetch_add(1, Release);
    }

    pub fn outdate_absences(&self) {
        self.generations.absences.fetch_add(1, Release);
    }

    pub fn outdate_all(&self) {
        self.outdate_documents();
        self.outdate_absences();
    }

    #[expect(clippy::indexing_slicing, reason = "a remainder of the array's length")]
    fn version(&self, key: &AnyKey) -> &AtomicU32 {
        &self.versions[key.stripe() % STRIPES]
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;
    use crate::cache::{Entry, Freshness, Key, Validators};

    fn key(name: impl ToString) -> Key<()> {
        Key::named(name)
    }

    fn document() -> Arc<dyn AnyEntry> {
        Arc::new(Entry::new(
            Some(Arc::new(())),
            Freshness::NONE,
            Validators::default(),
        ))
    }

    fn entry() -> Arc<dyn AnyEntry> {
        Entry::<()>::vacant()
    }

    fn is_known(shortcuts: &Shortcuts, key: &AnyKey) -> bool {
        shortcuts.get(key, || None).is_some()
    }

    #[test]
    fn a_write_on_another_thread_ends_the_shortcuts_to_its_key_alone() {
        let shortcuts = Shortcuts::new();
        let entry = entry();
        let keys = [key("a"), key("a").in_form(1), key("b")];
        keys.iter()
            .for_each(|key| drop(shortcuts.get(key, || Some(Arc::clone(&entry)))));
        assert_eq!(keys.map(|key| is_known(&shortcuts, &key)), [true; 3]);
        thread::scope(|scope| drop(scope.spawn(|| shortcuts.outdate(&key("a")))));
        assert_eq!(
            keys.map(|key| is_known(&shortcuts, &key)),
            [false, false, true]
        );
    }

    #[test]
    fn a_write_during_the_lookup_leaves_no_shortcut_to_what_it_replaced() {
        let old = entry();
        for write in [Shortcuts::outdate, |shortcuts: &Shortcuts, _: &AnyKey| {
            shortcuts.outdate_all()
        }] {
            let shortcuts = Shortcuts::new();
            shortcuts.get(&key("a"), || {
                Some(Arc::clone(&old)).inspect(|_| write(&shortcuts, &key("a")))
            });
            assert!(!is_known(&shortcuts, &key("a")));
        }
    }

    #[test]
    fn the_shortcuts_to_documents_and_those_to_absences_end_apart() {
        let keys = [key("document"), key("absence")];

        let entries = [document(), entry()];
        let known_after = |outdate: fn(&Shortcuts)| {
            let shortcuts = Shortcuts::new();
            for (key, entry) in keys.iter().zip(&entries) {
                shortcuts.get(key, || Some(Arc::clone(entry)));
            }
            outdate(&shortcuts);
            keys.map(|key| is_known(&shortcuts, &key))
        };
        assert_eq!(known_after(Shortcuts::outdate_documents), [false, true]);
        assert_eq!(known_after(Shortcuts::outdate_absences), [true, false]);
        assert_eq!(known_after(Shortcuts::outdate_all), [false, false]);
    }

    #[test]
    fn a_key_that_was_not_found_is_looked_up_again_only_after_a_write_to_it() {
        let shortcuts = Shortcuts::new();
        assert!(shortcuts.get(&key("a"), || None).is_none());
        assert!(shortcuts.get(&key("a"), || Some(entry())).is_none());
        shortcuts.outdate(&key("a"));
        assert!(shortcuts.get(&key("a"), || Some(entry())).is_some());
    }

    #[test]
    fn shortcuts_keep_nothing_alive_and_are_bounded_in_number() {
        let shortcuts = Shortcuts::new();
        for number in 0..=MOST_PER_THREAD {
            shortcuts.get(&key(number), || Some(entry()));
        }
        assert!(!is_known(&shortcuts, &key(0)));
        assert_eq!(
            shortcuts.tables.get_or_default().borrow().known.len(),
            MOST_PER_THREAD
        );
    }

    #[test]
    fn a_flood_of_absences_beside_many_documents_does_not_grow_the_table() {
        let shortcuts = Shortcuts::new();
        let document = document();
        for number in 0..4 * MOST_PER_THREAD {
            let is_document = number < MOST_PER_THREAD - 2000;
            let found = if is_document {
                Arc::clone(&document)
            } else {
                entry()
            };
            shortcuts.get(&key(number), || Some(found));
            if number % 4000 == 0 {
                shortcuts.outdate_absences();
            }
        }
        assert!(is_known(&shortcuts, &key(0)));
        let capacity = shortcuts.tables.get_or_default().borrow().known.capacity();
        assert!(capacity < MOST_PER_THREAD * 3 / 2, "{capacity}");
    }
}

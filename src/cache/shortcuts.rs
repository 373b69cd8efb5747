//! Each thread's own way to the entries that it has read lately.
//!
//! moka notes every read in a queue that all threads share. A read by a shortcut does not reach
//! moka, so it writes to nothing but the entry's reference count.

use std::{
    any::Any,
    cell::RefCell,
    collections::HashMap,
    hint::black_box,
    sync::{
        Arc, Weak,
        atomic::{
            AtomicU32,
            Ordering::{Acquire, Release},
        },
    },
};

use thread_local::ThreadLocal;

use super::{Key, entry::Item};

/// What fits into a table of 1.5 MB. A thread that needs more starts afresh.
const MOST_PER_THREAD: usize = 14_000;

/// So many that a write seldom costs another key its shortcut.
const STRIPES: usize = 4096;

pub struct Shortcuts {
    tables: ThreadLocal<RefCell<Table>>,
    /// A shortcut holds while the era, and the version of its key's stripe, are those that it was made in.
    era: AtomicU32,
    versions: Box<[AtomicU32; STRIPES]>,
}

#[derive(Default)]
#[repr(align(128))]
struct Table {
    era: u32,
    known: HashMap<Key, Shortcut, foldhash::fast::RandomState>,
}

/// Weak, so that an evicted document is freed.
struct Shortcut {
    item: Weak<dyn Item>,
    value: Option<Weak<dyn Any + Send + Sync>>,
    version: u32,
}

impl Shortcut {
    fn follow(&self) -> Option<Arc<dyn Item>> {
        // The value is needed next. A glance at it now lets the processor wait for both at once.
        black_box(self.value.as_ref().map(Weak::strong_count));
        self.item.upgrade()
    }
}

impl Shortcuts {
    pub fn new() -> Self {
        let versions = Box::new([const { AtomicU32::new(0) }; STRIPES]);
        Self {
            tables: ThreadLocal::new(),
            era: AtomicU32::new(0),
            versions,
        }
    }

    /// What `look_up` gave this thread for `key`, unless that is outdated. Else it is called again.
    pub fn get(
        &self,
        key: &Key,
        look_up: impl FnOnce() -> Option<Arc<dyn Item>>,
    ) -> Option<Arc<dyn Item>> {
        // Read first, so that a write during the lookup outdates its result.
        let (era, version) = (self.era.load(Acquire), self.version(key).load(Acquire));
        let table = &mut *self.tables.get_or_default().borrow_mut();
        if table.era != era || table.known.len() >= MOST_PER_THREAD {
            table.era = era;
            table.known.clear();
        }
        let shortcut = table
            .known
            .get(key)
            .filter(|shortcut| shortcut.version == version);
        shortcut.and_then(Shortcut::follow).or_else(|| {
            let item = look_up()?;
            table.known.insert(
                *key,
                Shortcut {
                    item: Arc::downgrade(&item),
                    value: item.weak_value(),
                    version,
                },
            );
            Some(item)
        })
    }

    /// To be called after each write to `key`. It covers all its forms.
    pub fn outdate(&self, key: &Key) {
        self.version(key).fetch_add(1, Release);
    }

    pub fn outdate_all(&self) {
        self.era.fetch_add(1, Release);
    }

    #[expect(clippy::indexing_slicing, reason = "a remainder of the array's length")]
    fn version(&self, key: &Key) -> &AtomicU32 {
        &self.versions[key.stripe() % STRIPES]
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;
    use crate::cache::{Entry, Namespace, Subject};

    fn key(name: impl ToString) -> Key {
        Namespace::MERGED.key(Subject::of(name.to_string()))
    }

    fn item() -> Arc<dyn Item> {
        Entry::<()>::vacant()
    }

    fn is_known(shortcuts: &Shortcuts, key: &Key) -> bool {
        shortcuts.get(key, || None).is_some()
    }

    #[test]
    fn a_write_on_another_thread_ends_the_shortcuts_to_its_key_alone() {
        let (shortcuts, item) = (Shortcuts::new(), item());
        let keys = [key("a"), key("a").in_form(1), key("b")];
        keys.iter()
            .for_each(|key| drop(shortcuts.get(key, || Some(Arc::clone(&item)))));
        assert_eq!(keys.map(|key| is_known(&shortcuts, &key)), [true; 3]);
        thread::scope(|scope| drop(scope.spawn(|| shortcuts.outdate(&key("a")))));
        assert_eq!(
            keys.map(|key| is_known(&shortcuts, &key)),
            [false, false, true]
        );
    }

    #[test]
    fn a_write_during_the_lookup_leaves_no_shortcut_to_what_it_replaced() {
        let old = item();
        for write in [Shortcuts::outdate, |shortcuts: &Shortcuts, _: &Key| {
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
    fn shortcuts_keep_nothing_alive_and_are_bounded_in_number() {
        let shortcuts = Shortcuts::new();
        for number in 0..=MOST_PER_THREAD {
            shortcuts.get(&key(number), || Some(item()));
        }
        assert!(!is_known(&shortcuts, &key(MOST_PER_THREAD)));
        assert_eq!(shortcuts.tables.get_or_default().borrow().known.len(), 1);
    }
}

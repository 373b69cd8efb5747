//! Telling the log of changes how a value differs from the one that it replaces.

use std::sync::Arc;

use crate::{
    cache::{Value, Weigh},
    report::{ChangeLog, Differences},
    work,
};

/// Adds to the [`Differences`] how two versions of a value differ. None stands for an absence.
type Compare<V> = dyn Fn(Option<&V>, Option<&V>, &mut Differences) + Send + Sync;

/// A value and the one that takes its place. None stands for an absence.
pub struct Transition<'a, V> {
    pub old: Option<&'a Arc<V>>,
    pub new: Option<&'a Arc<V>>,
    pub is_after_purge: bool,
}

impl<'a, V: Value> Transition<'a, V> {
    pub fn between(old: Option<&'a Arc<V>>, new: Option<&'a Arc<V>>) -> Self {
        Self {
            old,
            new,
            is_after_purge: false,
        }
    }

    pub fn is_change(&self) -> bool {
        self.old.map(|own| own.digest()) != self.new.map(|own| own.digest())
    }
}

/// Notes the changes in one kind of value from one upstream.
pub struct Watcher<V> {
    log: Arc<ChangeLog>,
    upstream: String,
    compare: Box<Compare<V>>,
}

impl<V: Weigh> Watcher<V> {
    /// For [`crate::cache::Fetch::on_change`].
    pub fn new(
        log: &Arc<ChangeLog>,
        upstream: String,
        compare: impl Fn(Option<&V>, Option<&V>, &mut Differences) + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            log: Arc::clone(log),
            upstream,
            compare: Box::new(compare),
        })
    }

    /// Large values are compared on another thread, after this has returned.
    pub fn note_change(self: &Arc<Self>, transition: Transition<'_, V>) {
        let Transition {
            old,
            new,
            is_after_purge,
        } = transition;
        let size: usize = old.into_iter().chain(new).map(|own| own.weight()).sum();
        let watcher = Arc::clone(self);
        let old = old.cloned();
        let new = new.cloned();
        let job = move || watcher.record(old.as_deref(), new.as_deref(), is_after_purge);
        if size < work::SMALL_INPUT {
            job();
        } else {
            tokio::spawn(work::by_size(size, job));
        }
    }

    fn record(&self, old: Option<&V>, new: Option<&V>, is_after_purge: bool) {
        let mut differences = Differences::default();
        differences.is_after_purge = is_after_purge;
        (self.compare)(old, new, &mut differences);
        self.log.record(&self.upstream, differences);
    }
}

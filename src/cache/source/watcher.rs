//! Telling the log of changes how a value differs from the one that it replaces.

use std::sync::Arc;

use crate::{
    cache::Weigh,
    report::{ChangeLog, Differences},
    work,
};

/// Adds to the [`Differences`] how two versions of a value differ. None stands for an absence.
type Compare<V> = dyn Fn(Option<&V>, Option<&V>, &mut Differences) + Send + Sync;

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
    pub fn note_change(self: &Arc<Self>, old: Option<&Arc<V>>, new: Option<&Arc<V>>) {
        let size: usize = old.into_iter().chain(new).map(|own| own.weight()).sum();
        let watcher = Arc::clone(self);
        let old = old.cloned();
        let new = new.cloned();
        let job = move || watcher.record(old.as_deref(), new.as_deref());
        if size < work::SMALL_INPUT {
            job();
        } else {
            tokio::spawn(work::by_size(size, job));
        }
    }

    fn record(&self, old: Option<&V>, new: Option<&V>) {
        let mut differences = Differences::default();
        (self.compare)(old, new, &mut differences);
        self.log.record(&self.upstream, differences);
    }
}

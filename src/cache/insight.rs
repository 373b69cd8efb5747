//! What the cache can tell an operator about a copy, and about how it has changed.

use std::sync::Arc;

use super::{Answer, Cache, Fetch, Resident, Value, Weigh};
use crate::{
    report::{Date, Description, Differences, Evidence, Expiry, Inspection, Part, Perishable},
    work,
};

/// Adds to the [`Differences`] how two versions of a value differ. None stands for an absence.
pub trait Compare<V>: Fn(Option<&V>, Option<&V>, &mut Differences) + Send + Sync + 'static {}

impl<V, F> Compare<V> for F where
    F: Fn(Option<&V>, Option<&V>, &mut Differences) + Send + Sync + 'static
{
}

impl Cache {
    /// To be called after a reload, which may have changed how long stale copies last.
    pub fn forget_ends_of_stale_copies(&self) {
        self.stale.forget_ends();
    }

    /// A function for [`Fetch::on_change`], which notes in the log of changes what `compare` finds.
    pub fn watcher<V: Weigh, C: Compare<V>>(
        &self,
        upstream: String,
        compare: C,
    ) -> impl Fn(Option<&Arc<V>>, Option<&Arc<V>>) + use<V, C> {
        let log = Arc::clone(&self.changes);
        let record = Arc::new(move |old: Option<&V>, new: Option<&V>| {
            let mut differences = Differences::default();
            compare(old, new, &mut differences);
            log.record(&upstream, differences);
        });
        move |old, new| {
            let size: usize = old.into_iter().chain(new).map(|own| own.weight()).sum();
            let record = Arc::clone(&record);
            let old = old.cloned();
            let new = new.cloned();
            let job = move || record(old.as_deref(), new.as_deref());
            if size < work::SMALL_INPUT {
                job();
            } else {
                tokio::spawn(work::offload(job));
            }
        }
    }
}

impl<V: Value> Answer<V> {
    /// Its upstream's part, if the value is the entity itself.
    pub fn inspection(&self, describe: impl FnOnce(&V) -> Description) -> Inspection {
        let freshness = &self.entry().freshness;
        let value = self.value();
        let evidence = Evidence {
            fetched: Some(Date(self.validated())),
            fresh_until: Date::unless_never(freshness.fresh_until),
            usable_until: value.and(Date::unless_never(freshness.usable_until())),
            expires: value.and_then(|value| Date::unless_never(value.expiry())),
            verified_by: None,
        };
        let failure = self.failure.as_ref();
        Inspection {
            part: value.map_or(Part::NotFound, |_| Part::Answered),
            reason: failure.map(|failure| format!("a stale copy stands in: {failure}")),
            evidence,
            entity: value.map(|value| describe(value)),
        }
    }
}

impl<F: Weigh> Resident<Fetch<F>> {
    /// The end of the last good document, if that has one. It may lie in the past.
    pub fn expiry(&self, kind: Perishable) -> Option<Expiry> {
        let end = Date::unless_never(self.last_known()?.expiry())?;
        let fresh = self.fresh();
        let is_current = self.last_failure().is_none();
        Some(Expiry {
            confirmed: fresh.filter(|_| is_current).map(|copy| copy.validated()),
            ..Expiry::new(kind, self.source().origin().name(), end.0)
        })
    }
}

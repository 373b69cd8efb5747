//! What the cache can tell an operator about a copy.

use super::{Answer, Fetch, Resident, Value, Weigh};
use crate::report::{Date, Description, Evidence, Expiry, Inspection, Part, Perishable};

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

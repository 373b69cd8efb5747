//! Whether a store works, for the status page and the log.

use parking_lot::Mutex;
use serde::Serialize;

use crate::text::printable;

/// One store's row in `/status`.
#[derive(Debug, Serialize)]
pub struct StoreReport {
    pub kind: &'static str,
    pub location: String,
    pub up: bool,
    pub last_error: Option<String>,
}

/// An outage is one warning in the log, and its end one more line.
pub struct Condition {
    kind: &'static str,
    location: String,
    outage: Mutex<Option<Outage>>,
}

struct Outage {
    error: String,
    is_logged: bool,
}

impl Condition {
    pub fn new(kind: &'static str, location: impl ToString) -> Self {
        Self {
            kind,
            location: location.to_string(),
            outage: Mutex::default(),
        }
    }

    /// The store is out of use, but may be back before that is worth a line in the log.
    pub fn set_in_doubt(&self, error: &str) {
        self.outage.lock().get_or_insert_with(|| Outage {
            error: printable(error),
            is_logged: false,
        });
    }

    pub fn set_down(&self, error: &str) {
        let error = printable(error);
        let mut outage = self.outage.lock();
        if !outage.as_ref().is_some_and(|outage| outage.is_logged) {
            tracing::warn!(
                store = self.location,
                error,
                "the {} store is down; going on without it",
                self.kind
            );
        }
        *outage = Some(Outage {
            error,
            is_logged: true,
        });
    }

    pub fn set_up(&self) {
        if self
            .outage
            .lock()
            .take()
            .is_some_and(|outage| outage.is_logged)
        {
            tracing::info!(store = self.location, "the {} store is back", self.kind);
        }
    }

    pub fn report(&self) -> StoreReport {
        let last_error = self
            .outage
            .lock()
            .as_ref()
            .map(|outage| outage.error.clone());
        StoreReport {
            kind: self.kind,
            location: self.location.clone(),
            up: last_error.is_none(),
            last_error,
        }
    }
}

//! How much of what is to be preloaded could be served in an outage.

use bytesize::ByteSize;
use serde::Serialize;

use super::{Concern, Trouble};

/// The state of one upstream's reserve. Each wanted item is held, pending or missing.
#[derive(Debug, Default, Serialize)]
pub struct Coverage {
    pub upstream: String,
    pub wanted: usize,
    /// Those with a copy that could be served now.
    pub held: usize,
    /// Those whose turn has not come yet.
    pub pending: usize,
    /// Those that the upstream lacks or has failed to give, and those that have been lost.
    pub missing: usize,
    /// What all of them take in memory, estimated while some are pending.
    pub bytes: usize,
    /// False if memory has no room for that, and there is no store.
    pub fits: bool,
    /// The `cache.memory` that it would fit into then.
    #[serde(skip)]
    memory_needed: usize,
    pub last_error: Option<String>,
    /// Why it is not known which items are wanted, if it is not.
    pub index_error: Option<String>,
}

impl Coverage {
    pub fn new(upstream: &str) -> Self {
        Self {
            upstream: upstream.into(),
            ..Self::default()
        }
    }

    pub fn note_memory_needed(&mut self, needed: Option<usize>) {
        self.fits = needed.is_none();
        self.memory_needed = needed.unwrap_or(0);
    }

    /// Progress is no concern: only what will not mend by waiting is.
    pub fn concern(&self) -> Option<Concern> {
        if !self.fits {
            let size = ByteSize(self.memory_needed as u64);
            let cause = format!(
                "the reserve does not fit in memory, and there is no store: it needs a cache.memory of {size}"
            );
            return Some(self.warning(cause, "raise cache.memory, or set cache.dir"));
        }
        if let Some(error) = &self.index_error {
            let cause = format!("the patterns of preload have no names to match: {error}");
            let remedy = "if the responder has no entities, give preload whole entityIDs";
            return Some(self.warning(cause, remedy));
        }
        if self.missing == 0 {
            return None;
        }
        let mut cause = format!(
            "{} of {} preloaded entities have no copy",
            self.missing, self.wanted
        );
        if let Some(error) = &self.last_error {
            cause += &format!(": {error}");
        }
        let remedy = "they would fail in an outage; check that the responder has them, and that the stores work";
        Some(self.warning(cause, remedy))
    }

    fn warning(&self, cause: String, remedy: &'static str) -> Concern {
        Concern::warning(Trouble::ReserveIncomplete, &self.upstream, cause, remedy)
    }
}

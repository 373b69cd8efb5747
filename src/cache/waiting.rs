//! A client without a fresh entry: how long it waits for the fetch, and when it takes a stale copy.

use std::{sync::Arc, time::Duration};

use arc_swap::Guard;

use super::{Answer, Cache, Entry, Key, Source, flight::Progress, placement::Placement};
use crate::{
    clock::Timestamp,
    reply::Outcome,
    upstream::{Cause, Failure},
};

/// How long to wait for an upstream that said 404 when it was last asked.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    Fully,
    /// As long as with a stale copy in hand. Then the answer is [`Cause::Slow`].
    Briefly,
}

impl Cache {
    pub(super) async fn await_fill<S: Source>(
        self: &Arc<Self>,
        key: &Key,
        placement: Placement<S::Value>,
        source: Arc<S>,
        mut copy: Option<Arc<Entry<S::Value>>>,
        wait: Wait,
    ) -> Result<Answer<S::Value>, Failure> {
        let mut flight = match self.fill(key, placement, source, copy.clone()) {
            Ok(flight) => flight,
            Err(failure) => return self.stand_in(key, copy, failure),
        };
        loop {
            // Counted from the start of the fetch, so that a long one holds up only its first clients.
            let deadline = copy
                .as_ref()
                .and_then(|copy| patience(copy, self.now(), wait))
                .and_then(|patience| flight.started.checked_add(patience));
            match flight.next(deadline).await {
                Progress::Done(entry, outcome) => {
                    return Ok(Answer::new(Guard::from_inner(entry), outcome));
                }
                Progress::Recovered(entry) => copy = Some(entry),
                Progress::Failed(failure) => return self.stand_in(key, copy, failure),
                Progress::Pending => match &copy {
                    Some(absence) if absence.value.is_none() => {
                        return Err(Failure::new(Cause::Slow, "it is slow to answer"));
                    }
                    // The copy may have become too old during the wait.
                    Some(copy) if patience(copy, self.now(), wait).is_some() => {
                        return Ok(self.serve_stale(key, Arc::clone(copy)));
                    }
                    _ => {}
                },
            }
        }
    }

    /// Serves `copy` in place of `failure`, if it may.
    fn stand_in<V>(
        &self,
        key: &Key,
        copy: Option<Arc<Entry<V>>>,
        failure: Failure,
    ) -> Result<Answer<V>, Failure> {
        let Some(copy) = copy.filter(|copy| copy.stands_in_for(&failure, self.now())) else {
            return Err(failure);
        };
        let mut answer = self.serve_stale(key, copy);
        answer.failure = Some(failure);
        Ok(answer)
    }

    fn serve_stale<V>(&self, key: &Key, copy: Arc<Entry<V>>) -> Answer<V> {
        self.stale.note(key, copy.freshness.fresh_until, self.now());
        Answer::new(Guard::from_inner(copy), Outcome::Stale)
    }
}

/// How long a client with this expired `copy` waits for its revalidation. None means to the end.
fn patience<V>(copy: &Entry<V>, now: Timestamp, wait: Wait) -> Option<Duration> {
    let freshness = &copy.freshness;
    match copy.value {
        None => (wait == Wait::Briefly).then_some(freshness.slow_wait),
        Some(_) if now < freshness.while_revalidate_until => Some(Duration::ZERO),
        Some(_) => (now < freshness.slow_until).then_some(freshness.slow_wait),
    }
}

//! A client without a fresh entry: how long it waits for the fetch, and when it takes a stale copy.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::Guard;

use crate::{
    cache::{Answer, Cache, Entry, Key, Source, flight::Progress, memory::placement::Placement},
    reply::Outcome,
    upstream::{Cause, Failure},
};

/// How often a client with an old copy looks whether its upstream has been found to be out.
const OUTAGE_POLL: Duration = Duration::from_millis(100);

/// How long to wait for an upstream that said 404 when it was last asked.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    Fully,
    /// As long as with a stale copy in hand. Then the answer is [`Cause::Slow`].
    Briefly,
}

/// How long a client waits for the fetch.
enum Patience {
    /// This long from the start of the fetch, so that a long one holds up only its first clients.
    Limited(Duration),
    /// It has a copy, but one so old that it is served only if the upstream is out.
    UntilOutage,
    Unlimited,
}

impl Cache {
    pub(in crate::cache) async fn await_fill<S: Source>(
        self: &Arc<Self>,
        key: &Key<S::Value>,
        placement: Placement<S::Value>,
        source: Arc<S>,
        mut copy: Option<Arc<Entry<S::Value>>>,
        wait: Wait,
    ) -> Result<Answer<S::Value>, Failure> {
        let mut flight = match self.fill(key, placement, Arc::clone(&source), copy.clone()) {
            Ok(flight) => flight,
            Err(failure) => {
                return self
                    .stand_in(key, copy, failure)
                    .map(|answer| self.note_stale(key, answer));
            }
        };
        loop {
            let deadline = match self.patience(copy.as_deref(), &*source, wait) {
                Patience::Limited(patience) if flight.started.elapsed() >= patience => {
                    if let Some(answer) = self.stop_waiting(key, copy.take()) {
                        return answer;
                    }
                    None
                }
                Patience::Limited(patience) => flight.started.checked_add(patience),
                Patience::UntilOutage => Instant::now().checked_add(OUTAGE_POLL),
                Patience::Unlimited => None,
            };
            match flight.next(deadline).await {
                Progress::Pending => {}
                Progress::Recovered(entry) => copy = Some(entry),
                Progress::Done(entry, outcome) => {
                    return Ok(Answer::new(Guard::from_inner(entry), outcome));
                }
                Progress::Failed(failure, recovered) => {
                    let answer = self.stand_in(key, recovered.or(copy), failure)?;
                    return Ok(self.note_stale(key, answer));
                }
            }
        }
    }

    fn patience<S: Source>(
        &self,
        copy: Option<&Entry<S::Value>>,
        source: &S,
        wait: Wait,
    ) -> Patience {
        let Some(copy) = copy else {
            return Patience::Unlimited;
        };
        let freshness = &copy.freshness;
        let now = self.now();
        match copy.value {
            None if wait == Wait::Briefly => Patience::Limited(freshness.slow_wait),
            _ if !copy.is_usable(now) => Patience::Unlimited,
            _ if freshness.is_before(freshness.while_revalidate_until, now) => {
                Patience::Limited(Duration::ZERO)
            }
            _ if freshness.is_before(freshness.slow_until, now)
                || copy.setback().is_some()
                || source.is_ailing() =>
            {
                Patience::Limited(freshness.slow_wait)
            }
            _ => Patience::UntilOutage,
        }
    }

    /// What a client gets whose patience has run out. None if its copy has been dropped meanwhile.
    fn stop_waiting<V>(
        &self,
        key: &Key<V>,
        copy: Option<Arc<Entry<V>>>,
    ) -> Option<Result<Answer<V>, Failure>> {
        let copy = self.unless_void(key, copy)?;
        Some(match copy.value {
            Some(_) => {
                tracing::debug!("serving a stale copy while the fetch goes on");
                let answer = Answer::new(Guard::from_inner(copy), Outcome::Stale);
                Ok(self.note_stale(key, answer))
            }
            None => Err(Failure::new(Cause::Slow, "it is slow to answer")),
        })
    }

    /// Gives `copy` in place of `failure`, if it may stand in for that.
    pub(in crate::cache) fn stand_in<V>(
        &self,
        key: &Key<V>,
        copy: Option<Arc<Entry<V>>>,
        failure: Failure,
    ) -> Result<Answer<V>, Failure> {
        let copy = self.unless_void(key, copy);
        let Some(copy) = copy.filter(|copy| copy.stands_in_for(&failure, self.now())) else {
            return Err(failure);
        };
        tracing::debug!(error = failure.to_string(), "serving a stale copy");
        let mut answer = Answer::as_it_is(copy, self.now());
        answer.failure = Some(failure);
        Ok(answer)
    }

    fn unless_void<V>(&self, key: &Key<V>, copy: Option<Arc<Entry<V>>>) -> Option<Arc<Entry<V>>> {
        copy.filter(|copy| !self.contents.is_void(key, copy.provenance.asked))
    }

    /// Tells the status page that a client gets this stale `answer`.
    fn note_stale<V>(&self, key: &Key<V>, answer: Answer<V>) -> Answer<V> {
        self.stale.note(key, &answer.entry().freshness, self.now());
        answer
    }
}

//! The second half of a fill: asking the source, and acting on what it says.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use super::Fill;
use crate::{
    backoff::Backoff,
    cache::{
        Entry, Source, Transition,
        flight::{Progress, Reporter},
        memory::Admission,
    },
    clock::LogicalTime,
    reply::{Outcome, Storable},
    upstream::{Cause, Failure},
};

/// How long clients wait for this replica's own try, after they have waited out another's time-out.
const SECOND_TRY: Duration = Duration::from_millis(500);

/// The pauses between tries to replace an entry, and between those of a large download.
const RETRY: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(5),
};
const BULK_RETRY: Backoff = Backoff {
    longest: Duration::from_secs(60),
    ..RETRY
};

/// Each try downloads the version that is held back again.
const LONGEST_WHILE_HELD_BACK: Duration = Duration::from_mins(15);

impl<S: Source> Fill<S> {
    pub(super) async fn fetch(mut self, reporter: Reporter<Entry<S::Value>>) {
        let asked = self.cache.network.clock.logical();
        self.drop_void_copy();
        let loaded = self.load(&reporter).await;
        self.drop_void_copy();
        let loaded = loaded.and_then(|entry| self.guard(entry));
        let _writing = self.cache.writes.token();
        let is_withdrawn = self.is_withdrawn(&loaded);
        if is_withdrawn {
            self.cache
                .contents
                .withdraw(&self.key, &self.record_key, asked);
        } else if self.may_deny_unseen_copy(&loaded) {
            self.cache
                .contents
                .withdrawals
                .presume(&self.record_key, asked);
        }
        match loaded {
            Ok(entry) if entry.freshness.storable == Storable::Yes => {
                return self.keep(entry, asked, reporter).await;
            }
            Ok(entry) => {
                self.placement.note_uncacheable();
                reporter.finish(Progress::Done(Arc::new(entry), Outcome::Bypass));
            }
            Err(failure) => {
                if self.copy.is_none() && !failure.is_refusal() {
                    self.search_stores().await;
                }
                reporter.finish(self.failed(failure));
            }
        }
        if is_withdrawn {
            self.cache.write_withdrawal(&self.record_key, asked).await;
        } else {
            self.write_copy().await;
        }
    }

    /// Asks the source. Clients that have waited out another replica's time-out are let go early,
    /// while the request goes on.
    async fn load(
        &mut self,
        reporter: &Reporter<Entry<S::Value>>,
    ) -> Result<Entry<S::Value>, Failure> {
        let source = Arc::clone(&self.source);
        let copy = self.copy.clone();
        let started = Instant::now();
        let mut loading = pin!(source.load(copy.as_deref()));
        if let Some(timeout) = self.others_timeout {
            let left = timeout.saturating_sub(self.started.elapsed());
            if let Ok(loaded) = tokio::time::timeout(left.max(SECOND_TRY), &mut loading).await {
                return loaded;
            }
            let name = source.upstream().map_or("", |upstream| upstream.name());
            let failure = Failure::new(Cause::Timeout, "it has timed out on another replica");
            reporter.announce(self.failed(failure.of(name)));
        }
        let loaded = loading.await;
        if loaded
            .as_ref()
            .is_err_and(|failure| matches!(failure.cause, Cause::Timeout))
            && let Some(lease) = self.lease.take()
        {
            lease.end_with_timeout(started.elapsed());
        }
        loaded
    }

    /// Whether the upstream has said that a copy must not be used again. That includes one which only
    /// other rules accept.
    fn is_withdrawn(&self, loaded: &Result<Entry<S::Value>, Failure>) -> bool {
        let has_refused_document =
            self.refused.asked > LogicalTime::ZERO && !self.refused.is_absence;
        match (loaded, &self.copy) {
            (Ok(entry), None) => {
                entry.value.is_none() && has_refused_document && self.refused.form == self.key.form
            }
            (Ok(entry), Some(copy)) => {
                let is_removed = entry.value.is_none() && copy.value.is_some();
                is_removed || entry.freshness.storable != Storable::Yes
            }
            (Err(failure), None) => has_refused_document && self.is_denial(failure),
            (Err(failure), Some(_)) => self.is_denial(failure),
        }
    }

    /// Whether the upstream has denied what a store that is down may hold.
    fn may_deny_unseen_copy(&self, loaded: &Result<Entry<S::Value>, Failure>) -> bool {
        self.missed_a_store
            && loaded
                .as_ref()
                .is_err_and(|failure| self.is_denial(failure))
    }

    /// Not even a 401 or a 403 takes away a last good copy that is always kept.
    fn is_denial(&self, failure: &Failure) -> bool {
        let is_always_kept = self
            .source
            .upstream()
            .is_none_or(|upstream| upstream.lifetimes().keep_last_good);
        failure.is_denial() && !is_always_kept
    }

    async fn keep(
        mut self,
        mut entry: Entry<S::Value>,
        asked: LogicalTime,
        reporter: Reporter<Entry<S::Value>>,
    ) {
        entry.provenance.asked = asked;
        entry.provenance.form = match &self.copy {
            // A document is revalidated in the form that fetched it.
            Some(copy) if entry.is_asked_like(copy) => copy.provenance.form,
            _ => self.key.form,
        };
        let entry = Arc::new(entry);
        let outcome = match &self.copy {
            None => Outcome::Miss,
            Some(copy) if copy.digest() == entry.digest() => Outcome::Revalidated,
            Some(_) => Outcome::Replaced,
        };
        let is_worth_writing = outcome != Outcome::Revalidated || self.is_worth_rewriting(&entry);
        let is_admitted = matches!(self.admit(&entry), Admission::Admitted(_));
        // The withdrawal has emptied its place, so this change has not been told yet.
        if let Some(removed) = self.copy.as_ref().and_then(|copy| copy.value.as_ref())
            && entry.value.is_none()
            && is_admitted
        {
            self.source
                .note_change(Transition::between(Some(removed), None));
        }
        reporter.finish(Progress::Done(Arc::clone(&entry), outcome));
        if is_admitted && is_worth_writing {
            self.copy = Some(entry);
            self.stores_lacking_copy = self.cache.stores.len();
            self.write_copy().await;
        }
    }

    /// An unchanged local file is written once a day, which keeps its record from expiring.
    fn is_worth_rewriting(&self, entry: &Entry<S::Value>) -> bool {
        let day = |entry: &Entry<S::Value>| entry.freshness.received.seconds() / 86_400;
        !self.source.is_local() || self.copy.as_deref().map(day) != Some(day(entry))
    }

    /// Starts the pause before the next try, but only where that costs no client an answer that it
    /// could have had soon: beside a usable copy, or in place of a large download.
    fn failed(&self, failure: Failure) -> Progress<Entry<S::Value>> {
        let now = self.cache.now();
        if let Some(current) = self
            .placement
            .occupant(&self.cache.contents.memory, &self.key)
            && (self.placement.is_resident() || current.stands_in_for(&failure, now))
        {
            let is_download = self.source.is_bulk() && !self.source.is_local();
            let can_wait = current.is_usable(now) || failure.is_bad_document();
            let backoff = if is_download && failure.held_back().is_some() {
                let left = current.freshness.usable_until().since(now);
                Backoff {
                    longest: (left / 2).clamp(RETRY.first, LONGEST_WHILE_HELD_BACK),
                    ..RETRY
                }
            } else if is_download && can_wait {
                BULK_RETRY
            } else {
                RETRY
            };
            current.record_failure(&failure, self.cache.network.clock.uptime(), backoff);
        }
        Progress::Failed(failure, self.copy.clone())
    }

    fn drop_void_copy(&mut self) {
        let contents = &self.cache.contents;
        self.copy
            .take_if(|copy| contents.is_void(&self.key, copy.provenance.asked));
    }
}

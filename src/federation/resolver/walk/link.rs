//! Checking one link for a walk: when it may begin, how long it may take, and how current it must be.

use std::time::Instant;

use tokio::sync::SemaphorePermit;

use super::{Walk, superior::Superior};
use crate::{
    federation::{
        entity::{About, Need},
        resolver::reader::{Fault, Vouched},
    },
    upstream::Failure,
};

/// The links that begin in one round of the walk's pace, if their documents are in memory.
pub const LINKS_PER_ROUND: usize = 4;

/// Any other link has a round to itself, since it takes two fetches and two signature checks.
const COST_OF_NEW_LINK: u32 = LINKS_PER_ROUND as u32;

/// An entity counts once more against `max_entities` for each this many bytes in its chain.
const BYTES_PER_ENTITY: usize = 64 * 1024;

impl Walk<'_> {
    /// Waits for its turn, and counts the setbacks of the link.
    pub(super) async fn check_link(
        &self,
        superior: &Superior,
        subject: &str,
    ) -> Result<Vouched, Fault> {
        let [mut of_branch, _of_walk] = self.permits(superior).await;
        // A subordinate of the anchor is a branch of its own, so only its statement counts as the anchor's.
        let for_statement = of_branch.take_if(|_| superior.is_anchor());
        self.await_turn(superior, subject).await;

        // It is counted beforehand, since the walk may end meanwhile.
        let setbacks = self.history(superior, subject).setbacks.saturating_add(1);
        self.found
            .lock()
            .set_setbacks(superior.id(), subject, setbacks);
        let started = Instant::now();
        let vouched = self.judge_link(superior, subject, for_statement).await?;
        if started.elapsed() < self.limits.patience() {
            self.found.lock().set_setbacks(superior.id(), subject, 0);
        }
        if !superior.charge(vouched.chain.size() / BYTES_PER_ENTITY) {
            return Err(Fault::Outage(self.too_many(superior)));
        }
        Ok(vouched)
    }

    /// Reads the link from copies, and again from current documents if much depends on it.
    async fn judge_link(
        &self,
        superior: &Superior,
        subject: &str,
        for_statement: Option<SemaphorePermit<'_>>,
    ) -> Result<Vouched, Fault> {
        // Nothing but its statement tells when an entity that is not listed has left.
        let need = if self.history(superior, subject).is_unlisted {
            Need::Current
        } else {
            self.reader.need()
        };
        let first = self
            .read_link_in_time(superior, subject, need, for_statement)
            .await;
        let mut result = first.unwrap_or_else(|| {
            Err(Fault::Outage(Failure::timeout(
                "its share of resolver.walk_timeout",
                self.limits.patience(),
            )))
        });
        // Old copies will do for a leaf. What a whole branch hangs on must be current, and so must what
        // breaks a link: after a change of keys, an old copy does not agree with a new one.
        let is_decisive = match &result {
            Ok(vouched) => !vouched.is_leaf(),
            Err(fault) => matches!(fault, Fault::Broken(_)),
        };
        if is_decisive
            && (need == Need::Reserve || self.reader.tally().has_new_keys)
            && let Some(current) = self
                .read_link_in_time(superior, subject, Need::Current, None)
                .await
        {
            result = current;
        }
        result
    }

    async fn await_turn(&self, superior: &Superior, subject: &str) {
        let Vouched { entity, chain, .. } = &superior.vouched;
        let is_held = entity.holds_statement(&chain.configuration.parsed, About::subject(subject));
        let cost = if is_held { 1 } else { COST_OF_NEW_LINK };
        self.pace.turn(cost).await;
    }

    /// None if it takes too long. A link that held in the last walk gets no limit: it has copies, which
    /// stand in for a slow server.
    async fn read_link_in_time(
        &self,
        superior: &Superior,
        subject: &str,
        need: Need,
        for_statement: Option<SemaphorePermit<'_>>,
    ) -> Option<Result<Vouched, Fault>> {
        let reading = self.read_link(superior, subject, need, for_statement);
        if !self.history(superior, subject).is_unproven {
            return Some(reading.await);
        }
        let result = tokio::time::timeout(self.limits.patience(), reading).await;
        result.inspect_err(|_| self.reader.note_outage()).ok()
    }

    async fn read_link(
        &self,
        superior: &Superior,
        subject: &str,
        need: Need,
        for_statement: Option<SemaphorePermit<'_>>,
    ) -> Result<Vouched, Fault> {
        let verified = Box::pin(self.reader.vouch(&superior.vouched, subject, need)).await?;
        drop(for_statement);
        self.found.lock().note_vouched(&verified.entity);
        Box::pin(self.reader.complete(verified)).await
    }
}

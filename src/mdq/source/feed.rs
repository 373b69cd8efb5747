//! One document with many entities, at a URL or in a file, that is kept loaded.
//!
//! While it is expired or broken, it stands in the way of only the entities that it is known to
//! hold. Those are the ones in the last document that passed its check, however old.

use std::sync::Arc;

use super::{Found, Held, Inventory, Presence, at_hand};
use crate::{
    cache::{Answer, Cache, Fetch, Namespace, Resident, Source, Subject, Wait},
    clock::Timestamp,
    mdq::{
        admit::{Metadata, Outline},
        request::Wanted,
    },
    reply::{Outcome, Validity},
    report::Holding,
    upstream::{Cause, Failure},
};

/// An aggregate, or one file of a folder.
pub struct Feed {
    pub resident: Resident<Fetch<Outline>>,
    cache: Arc<Cache>,
}

impl Feed {
    pub fn new(fetch: Fetch<Outline>, namespace: &Namespace<Metadata>, cache: &Arc<Cache>) -> Self {
        Self {
            resident: Resident::new(cache, Wanted::All.key(namespace), fetch),
            cache: Arc::clone(cache),
        }
    }

    /// `kind` is its name in the log.
    pub async fn keep_fresh(&self, kind: &str) {
        self.resident.keep_fresh(kind).await;
        // One with a short lifetime is left to its clients, and those do not ask while it is out.
        if self.outage().is_some() {
            let _ = self.resident.refresh().await;
        }
    }

    pub async fn look_up(&self, hash: &Subject, wait: Wait) -> Result<Presence, Failure> {
        let now = self.cache.now();
        match self.resident.fresh_at(now) {
            Some(answer) => self.presence_at(answer, hash, now),
            None => Box::pin(self.look_up_stale(hash, wait)).await,
        }
    }

    /// A stale copy can show that an entity exists, but not that it does not.
    async fn look_up_stale(&self, hash: &Subject, wait: Wait) -> Result<Presence, Failure> {
        let answer = match self.get().await {
            Ok(answer) => answer,
            Err(failure) => return self.despite(failure, hash),
        };
        let outline = &answer.required()?.parsed;
        let is_stale = answer.validity().outcome == Outcome::Stale;
        if !is_stale || outline.claims(hash) {
            return self.presence(answer, hash);
        }
        match (answer.failure, wait) {
            (Some(failure), _) => self.despite(failure, hash),
            (None, Wait::Briefly) => {
                Err(Failure::new(Cause::Slow, "it is slow to answer").of(&self.name()))
            }
            (None, Wait::Fully) => match self.resident.refresh().await {
                Ok(answer) => self.presence(answer, hash),
                Err(failure) => self.despite(failure, hash),
            },
        }
    }

    /// What it says of an entity that it cannot give because of `failure`.
    ///
    /// A server that is down may have gained the entity since. A document that has merely expired
    /// has not, and a typing mistake in a file must not cost every other entity its 404.
    fn despite(&self, failure: Failure, hash: &Subject) -> Result<Presence, Failure> {
        let is_known =
            self.is_local() || matches!(failure.cause, Cause::Expired | Cause::HeldBack(_));
        match self.resident.last_known() {
            Some(document) if is_known && !document.parsed.claims(hash) => {
                Ok(Presence::without(&document, hash, self.while_failing()))
            }
            _ => Err(failure),
        }
    }

    /// Whether it is known not to hold the entity. False if it has never been seen.
    pub fn lacked(&self, hash: &Subject) -> bool {
        let document = self.resident.last_known();
        document.is_some_and(|document| !document.parsed.claims(hash))
    }

    /// Once it has expired, its entities leave a merge. That is no failure of the merge.
    pub async fn inventory(&self) -> Result<Inventory, Failure> {
        let result = self.get().await;
        let now = self.cache.now();
        match result {
            Ok(answer) => Ok(Inventory {
                validated: self.validated(&answer),
                ..Inventory::of_answer(&answer, now)
            }),
            Err(failure) => match self.resident.last_known() {
                Some(document) if document.bounds.expiry <= now => {
                    let held = Held::new(document, Some(&failure));
                    Ok(Inventory::of(held, self.while_failing(), now))
                }
                _ => Err(failure),
            },
        }
    }

    /// What keeps the proxy from being ready: a local file that it has never been able to read.
    ///
    /// A bad signature does not count. Such a file is a copy of someone else's feed, and their
    /// faults must not take the proxy out of service.
    pub fn not_ready(&self) -> Option<Failure> {
        let failure = self.resident.last_failure()?;
        let is_unreadable =
            self.is_local() && matches!(failure.cause, Cause::Invalid | Cause::Unrelated);
        (is_unreadable && self.resident.last_known().is_none()).then_some(failure)
    }

    pub fn holding(&self) -> Holding {
        let count = |document: &Metadata| document.parsed.entities().len();
        self.resident.report("aggregate", &self.name(), count)
    }

    pub fn fresh(&self) -> Option<Answer<Metadata>> {
        self.resident.fresh()
    }

    pub fn name(&self) -> String {
        self.resident.source().origin().name()
    }

    pub fn is_local(&self) -> bool {
        self.resident.source().is_local()
    }

    /// Every lookup of the mount passes here, so none waits for a feed that is known to fail.
    /// [`Self::keep_fresh`] tries it again.
    async fn get(&self) -> Result<Answer<Metadata>, Failure> {
        match self.outage() {
            Some(failure) => Err(failure),
            None => self.resident.get().await,
        }
    }

    /// Its last failure, if there is no usable copy.
    fn outage(&self) -> Option<Failure> {
        match self.resident.peek() {
            Some(_) => None,
            None => self.resident.last_failure(),
        }
    }

    fn presence(&self, answer: Answer<Metadata>, hash: &Subject) -> Result<Presence, Failure> {
        self.presence_at(answer, hash, self.cache.now())
    }

    fn presence_at(
        &self,
        answer: Answer<Metadata>,
        hash: &Subject,
        now: Timestamp,
    ) -> Result<Presence, Failure> {
        let document = answer.required()?;
        let outline = &document.parsed;
        let Some(position) = outline.find(hash, now) else {
            return Ok(Presence::without(document, hash, answer.validity()));
        };
        let validity = answer.validity();
        let found = Found {
            position,
            is_whole: outline.is_one_signed_entity(),
            validated: self.validated(&answer),
            answer,
        };
        Ok(Presence::Has(found, validity))
    }

    /// A local file's last good copy stays what the operator wants for as long as the file is broken.
    fn validated(&self, answer: &Answer<Metadata>) -> Timestamp {
        if self.is_local() {
            self.cache.now()
        } else {
            answer.validated()
        }
    }

    /// How long an answer holds that rests on what it was last known to hold.
    fn while_failing(&self) -> Validity {
        let lifetimes = self.resident.source().origin().lifetimes();
        at_hand(self.cache.now(), lifetimes.negative)
    }
}

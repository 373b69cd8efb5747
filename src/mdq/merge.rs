//! Several upstreams' entities as one list, in which each stands as a lookup would give it.

use std::{collections::HashSet, sync::Arc};

use futures_util::future::join_all;

use super::{
    Mdq,
    check::Metadata,
    provider::{Kind, Provider},
    wanted::Wanted,
    word::Stock,
    xml::Member,
};
use crate::{
    cache::Bounds,
    clock::Timestamp,
    digest::Fingerprint,
    reply::Validity,
    upstream::{Cause, Failure},
};

const NO_AGGREGATE: &str = "it offers no aggregate; set omit_from_entities to do without it";

/// The inputs of a merge. Making one costs a few steps per upstream; its members are worked out
/// only when a result has to be built.
pub struct Merge {
    /// In order of priority, each with the fingerprint of its upstream's rules.
    stocks: Vec<([u8; 24], Stock)>,
    /// Whether a lower upstream may speak for an entity of an expired aggregate, or a faulty one.
    pass_over: bool,
    now: Timestamp,
}

impl Mdq {
    /// All that `entities` covers. Clients delete what an aggregate omits, so it is complete or it
    /// is an error. A sole responder's 404 is an empty merge, since `entities` passes that on.
    pub(super) async fn merge_all(&self) -> Result<Merge, Failure> {
        let has_several = self.covering(&Wanted::All).count() > 1;
        self.merge_stocks(has_several).await
    }

    /// What collections and discovery choose from. A responder without `entities` still has
    /// entities, so even as the only upstream it is an error and not an empty list.
    pub(super) async fn merge_to_choose_from(&self) -> Result<Merge, Failure> {
        self.merge_stocks(true).await
    }

    async fn merge_stocks(&self, needs_aggregates: bool) -> Result<Merge, Failure> {
        let providers: Vec<_> = self.covering(&Wanted::All).collect();
        let stocks = join_all(providers.iter().copied().map(Provider::stock)).await;
        let mut merge = self.empty_merge();
        for (provider, stock) in providers.iter().zip(stocks) {
            let stock = stock?;
            let is_404 = matches!(provider.kind, Kind::Responder(_)) && stock.documents.is_empty();
            if is_404 && needs_aggregates {
                return Err(Failure::invalid(NO_AGGREGATE).of(&provider.name));
            }
            merge.add(provider, stock);
        }
        if merge.is_empty() {
            merge.require_unexpired(|_| true)?;
        }
        Ok(merge)
    }

    pub(super) fn empty_merge(&self) -> Merge {
        Merge {
            stocks: Vec::new(),
            pass_over: self.pass_over,
            now: self.cache.now(),
        }
    }
}

impl Merge {
    /// Adds a `stock` below those so far.
    pub fn add(&mut self, provider: &Provider, stock: Stock) {
        self.stocks.push((provider.namespace.fingerprint(), stock));
    }

    /// Changes whenever the members do.
    pub fn fingerprint(&self, purpose: &str) -> Fingerprint {
        let mut fingerprint = Fingerprint::new(purpose)
            .with_number(self.pass_over.into())
            .with_number(self.next_expiry().map_or(0, Timestamp::micros));
        for (rules, stock) in &self.stocks {
            fingerprint = fingerprint.with(rules).with(stock.digest);
        }
        fingerprint
    }

    /// It holds while each upstream's word does, and until the next entity expires.
    pub fn validity(&self) -> Validity {
        let validities = self.stocks().map(|stock| stock.validity);
        let validity = validities.fold(Validity::NEUTRAL, Validity::and);
        validity.until(self.next_expiry().unwrap_or(Timestamp::NEVER))
    }

    /// When the upstream that has been silent the longest last confirmed its entities.
    pub fn validated(&self) -> Timestamp {
        let times = self.stocks().map(|stock| stock.validated);
        times.fold(self.now, Timestamp::min)
    }

    /// Fails if an aggregate that has expired holds a member that `is_wanted`. A list that is empty
    /// for that reason is an outage, not an absence.
    pub fn require_unexpired(
        &self,
        mut is_wanted: impl FnMut(Member<'_>) -> bool,
    ) -> Result<(), Failure> {
        let mut expired = self.documents().filter(|each| self.has_expired(each));
        match expired.find(|each| each.parsed.members().any(&mut is_wanted)) {
            Some(document) => {
                let problem = format!("the aggregate expired at {}", document.bounds.expiry);
                Err(Failure::new(Cause::Expired, problem))
            }
            None => Ok(()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.next_expiry().is_none()
    }

    /// Its only document, if it has no other and that has not expired.
    pub fn sole_document(&self) -> Option<&Arc<Metadata>> {
        let mut documents = self.documents();
        let first = documents.next().filter(|first| !self.has_expired(first))?;
        documents.next().is_none().then_some(first)
    }

    /// Each entityID once, from the highest upstream that has it.
    pub fn members(&self) -> Vec<Member<'_>> {
        let mut taken = HashSet::new();
        let mut members = Vec::new();
        for stock in self.stocks() {
            for member in stock
                .documents
                .iter()
                .flat_map(|each| each.parsed.members())
            {
                if self.now < member.entity.bounds.expiry && taken.insert(member.entity.hash) {
                    members.push(member);
                }
            }
            if self.pass_over {
                continue;
            }
            taken.extend(stock.faulty);
            for document in stock.documents.iter() {
                let outline = &document.parsed;
                taken.extend(outline.faulty().map(|entity| entity.hash));
                if self.has_expired(document) {
                    taken.extend(outline.entities().iter().map(|entity| entity.hash));
                }
            }
        }
        members
    }

    /// Whether `members` are the unexpired entities of `document`, with none replaced or missing.
    pub fn is_all_of(&self, members: &[Member<'_>], document: &Metadata) -> bool {
        let outline = &document.parsed;
        let entities = outline.entities().iter();
        let live: HashSet<_> = entities
            .filter(|entity| self.now < entity.bounds.expiry)
            .map(|entity| entity.hash)
            .collect();
        let is_own = |member: &Member<'_>| std::ptr::eq(member.outline, outline);
        members.len() == live.len() && members.iter().all(is_own)
    }

    /// Those of the aggregates that it is made from, other than the expired ones.
    pub fn bounds(&self) -> Bounds {
        let live = self.documents().filter(|each| !self.has_expired(each));
        live.map(|document| document.parsed.bounds)
            .fold(Bounds::NONE, Bounds::and)
    }

    fn next_expiry(&self) -> Option<Timestamp> {
        self.stocks().filter_map(|stock| stock.next_expiry).min()
    }

    fn has_expired(&self, document: &Metadata) -> bool {
        document.bounds.expiry <= self.now
    }

    fn stocks(&self) -> impl Iterator<Item = &Stock> {
        self.stocks.iter().map(|(_, stock)| stock)
    }

    fn documents(&self) -> impl Iterator<Item = &Arc<Metadata>> {
        self.stocks().flat_map(|stock| stock.documents.iter())
    }
}

//! All entities at once: each stands in the version that a lookup would give.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures_util::future::join_all;

use super::rule::{Ruling, Standing};
use crate::{
    cache::{Subject, Value},
    clock::Timestamp,
    digest::Fingerprint,
    mdq::{
        Mdq,
        admit::{Entity, Member, Metadata, Rules},
        request::Wanted,
        source::{Held, Inventory, Kind, Provider, at_hand},
    },
    reply::Validity,
    upstream::{Cause, Failure},
};

/// The inputs of a merge. Making one costs a few steps per upstream; its members are worked out
/// only when a result has to be built.
pub struct Merge {
    /// In order of priority.
    layers: Vec<Layer>,
    pass_over: bool,
    now: Timestamp,
}

/// What one upstream brings to a merge.
struct Layer {
    /// The fingerprint of the rules that admitted it.
    rules: [u8; 24],
    inventory: Inventory,
    /// An entity beside those in the inventory, of which a lookup has found that it does not count.
    left_out: Option<(Subject, Standing)>,
    /// None unless it is an optional upstream without a usable copy.
    outage: Option<Outage>,
}

/// Tells which entities an upstream that is down may have.
struct Outage {
    failure: Failure,
    rules: Arc<Rules>,
    last_known: Option<Arc<Metadata>>,
}

/// Where a member stands in any merge that has the same [fingerprint](Merge::fingerprint). Unlike
/// the member, it keeps no document alive.
#[derive(Clone, Copy)]
pub struct Pick {
    pub layer: usize,
    document: u32,
    position: u32,
}

/// An entity whose version counts.
#[derive(Clone, Copy)]
pub struct Choice<'a> {
    pub pick: Pick,
    pub member: Member<'a>,
}

impl Mdq {
    /// All that `entities` covers. Clients delete what an aggregate omits, so it is complete or it
    /// is an error. A sole responder's 404 is an empty merge, since `entities` passes that on.
    pub(in crate::mdq) async fn merge_all(&self) -> Result<Merge, Failure> {
        let has_several = self.covering(&Wanted::All).count() > 1;
        self.merge_inventories(has_several).await
    }

    /// What collections and discovery choose from. A responder without `entities` still has
    /// entities, so even as the only upstream it is an error and not an empty list.
    pub(in crate::mdq) async fn merge_to_choose_from(&self) -> Result<Merge, Failure> {
        self.merge_inventories(true).await
    }

    async fn merge_inventories(&self, needs_aggregates: bool) -> Result<Merge, Failure> {
        let providers: Vec<_> = self.covering(&Wanted::All).collect();
        let inventories = join_all(providers.iter().copied().map(Provider::inventory)).await;
        let mut merge = self.empty_merge();
        for (provider, inventory) in providers.iter().zip(inventories) {
            let is_responder = matches!(provider.kind, Kind::Responder(_));
            match inventory {
                Ok(inventory)
                    if !(needs_aggregates && is_responder && inventory.documents.is_empty()) =>
                {
                    merge.add(provider, inventory)
                }
                Ok(_) => {
                    let problem = "it offers no aggregate; set omit_from_entities to do without it";
                    merge.do_without(provider, Failure::invalid(problem).of(&provider.name))?;
                }
                Err(failure) if providers.len() > 1 && !provider.is_optional => {
                    let message =
                        format!("{failure}; optional = true would let merges go on without it");
                    return Err(Failure::new(failure.cause, message));
                }
                Err(failure) => merge.do_without(provider, failure)?,
            }
        }
        if merge.is_empty() {
            merge.require_unexpired(|_| true)?;
        }
        Ok(merge)
    }

    pub(in crate::mdq) fn empty_merge(&self) -> Merge {
        Merge {
            layers: Vec::new(),
            pass_over: self.pass_over,
            now: self.cache.now(),
        }
    }
}

impl Merge {
    /// Adds an `inventory` below those so far.
    pub fn add(&mut self, provider: &Provider, inventory: Inventory) {
        self.layers.push(Layer {
            rules: provider.namespace.fingerprint(),
            inventory,
            left_out: None,
            outage: None,
        });
    }

    /// Notes that `provider` has no inventory to add. It fails unless that upstream is optional.
    pub fn do_without(&mut self, provider: &Provider, failure: Failure) -> Result<(), Failure> {
        if !provider.is_optional {
            return Err(failure);
        }
        let last_known = match &provider.kind {
            Kind::Aggregate(feed) => feed.resident.last_known(),
            Kind::Responder(_) | Kind::Folder(_) => None,
        };
        let outage = Outage {
            failure,
            rules: Arc::clone(&provider.rules),
            last_known,
        };
        self.layers.push(Layer {
            rules: provider.namespace.fingerprint(),
            inventory: Inventory::empty(at_hand(self.now, Duration::ZERO)),
            left_out: None,
            outage: Some(outage),
        });
        Ok(())
    }

    /// Adds how an upstream stands toward one entity that it does not give.
    pub(super) fn add_standing(&mut self, hash: Subject, standing: Standing, validity: Validity) {
        self.layers.push(Layer {
            rules: Default::default(),
            inventory: Inventory::empty(validity),
            left_out: Some((hash, standing)),
            outage: None,
        });
    }

    /// Changes whenever the members may have.
    pub fn fingerprint(&self, purpose: &str) -> Fingerprint {
        let mut fingerprint = Fingerprint::new(purpose)
            .with_number(self.pass_over.into())
            .with_number(self.next_expiry().map_or(0, Timestamp::micros));
        for layer in &self.layers {
            fingerprint = fingerprint.with(layer.rules).with(layer.inventory.digest);
            if let Some((hash, standing)) = layer.left_out {
                fingerprint = fingerprint.with(hash.0).with([standing as u8]);
            }
            if let Some(Outage {
                failure,
                last_known,
                ..
            }) = &layer.outage
            {
                let standing = Standing::of_failure(failure);
                fingerprint = fingerprint
                    .with([standing as u8])
                    .with_all(last_known.iter().map(|known| known.digest()));
            }
        }
        fingerprint
    }

    /// It holds while each upstream's answer does, and until the next entity expires.
    pub fn validity(&self) -> Validity {
        let validities = self.inventories().map(|each| each.validity);
        let validity = validities.fold(Validity::NEUTRAL, Validity::and);
        validity.until(self.next_expiry().unwrap_or(Timestamp::NEVER))
    }

    /// When the upstream of this `layer` last confirmed its entities.
    pub fn validated(&self, layer: usize) -> Timestamp {
        let layer = self.layers.get(layer);
        layer.map_or(self.now, |layer| layer.inventory.validated)
    }

    /// Fails if an upstream is down, or an aggregate that has expired holds a member that `is_wanted`.
    /// A list that is empty for such a reason is an outage, not an absence.
    pub fn require_unexpired(
        &self,
        mut is_wanted: impl FnMut(Member<'_>) -> bool,
    ) -> Result<(), Failure> {
        if let Some(outage) = self.outages().next() {
            return Err(outage.failure.clone());
        }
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
        let is_sole = documents.next().is_none() && self.outages().next().is_none();
        is_sole.then_some(first)
    }

    /// Each entityID once, from the upstream whose version the rule takes.
    pub fn choose(&self) -> Vec<Choice<'_>> {
        let mut settled = HashSet::new();
        let mut chosen = Vec::new();
        let mut blocking: Vec<&Outage> = Vec::new();
        for (index, layer) in self.layers.iter().enumerate() {
            blocking.extend(layer.outage.iter().filter(|own| {
                Standing::of_failure(&own.failure).ruling(self.pass_over) == Ruling::Block
            }));
            // Within one upstream, a good version counts wherever a bad one stands.
            let mut standings = Vec::from_iter(layer.left_out);
            for (document, held) in (0..).zip(layer.inventory.documents.iter()) {
                let outline = &held.document.parsed;
                for (position, member) in (0..).zip(outline.members()) {
                    let hash = member.entity.hash;
                    if self.now >= member.entity.bounds.expiry {
                        standings.push((hash, standing_in(held, Standing::Expired)));
                    } else if !blocking.iter().any(|own| own.may_have(member.entity))
                        && settled.insert(hash)
                    {
                        let pick = Pick {
                            layer: index,
                            document,
                            position,
                        };
                        chosen.push(Choice { pick, member });
                    }
                }
                for entity in outline.left_out() {
                    let own = Standing::of_reason(&entity.reason);
                    standings.push((entity.hash, standing_in(held, own)));
                }
            }
            standings.retain(|(_, standing)| standing.ruling(self.pass_over) == Ruling::Block);
            settled.extend(standings.iter().map(|(hash, _)| hash));
        }
        chosen
    }

    pub fn member(&self, pick: Pick) -> Option<Member<'_>> {
        let (document, position) = self.locate(pick)?;
        document.parsed.member(position)
    }

    /// The document that holds a member, and its position there.
    pub fn locate(&self, pick: Pick) -> Option<(&Arc<Metadata>, usize)> {
        let documents = &self.layers.get(pick.layer)?.inventory.documents;
        let held = documents.get(pick.document as usize)?;
        Some((&held.document, pick.position as usize))
    }

    /// Whether the `chosen` are the unexpired entities of `document`, with none replaced or missing.
    pub fn is_all_of(&self, chosen: &[Choice<'_>], document: &Metadata) -> bool {
        let outline = &document.parsed;
        let entities = outline.entities().iter();
        let live: HashSet<_> = entities
            .filter(|entity| self.now < entity.bounds.expiry)
            .map(|entity| entity.hash)
            .collect();
        let is_own = |choice: &Choice<'_>| std::ptr::eq(choice.member.outline, outline);
        chosen.len() == live.len() && chosen.iter().all(is_own)
    }

    fn next_expiry(&self) -> Option<Timestamp> {
        self.inventories().filter_map(|each| each.next_expiry).min()
    }

    fn has_expired(&self, document: &Metadata) -> bool {
        document.bounds.expiry <= self.now
    }

    fn outages(&self) -> impl Iterator<Item = &Outage> {
        self.layers.iter().flat_map(|layer| &layer.outage)
    }

    fn inventories(&self) -> impl Iterator<Item = &Inventory> {
        self.layers.iter().map(|layer| &layer.inventory)
    }

    fn documents(&self) -> impl Iterator<Item = &Arc<Metadata>> {
        let held = self.inventories().flat_map(|each| each.documents.iter());
        held.map(|held| &held.document)
    }
}

impl Outage {
    fn may_have(&self, entity: &Entity) -> bool {
        let mut known = self.last_known.iter();
        self.rules.rules_out(entity.id.as_bytes()).is_none()
            && known.all(|document| document.parsed.claims(&entity.hash))
    }
}

/// The standing toward an entity that does not count, which has this one of its `own`.
fn standing_in(held: &Held, own: Standing) -> Standing {
    if held.is_untrusted && own != Standing::Excludes {
        Standing::Untrusted
    } else {
        own
    }
}

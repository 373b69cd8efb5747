//! The collections that responders offer. One lists what any of them lists, and each entity stands in
//! the version that a lookup gives, so higher upstreams have a say even if they lack the collection.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures_util::future::join_all;

use super::{Merge, Pick, lookup::standing, rule::Standing};
use crate::{
    base_url::Segment,
    cache::{Keep, Subject, Value, Wait, Weigh},
    mdq::{
        Mdq,
        admit::{Entity, Metadata},
        publish::{Aggregate, KEEP_MADE, Publisher},
        request::Wanted,
        source::{Inventory, Kind, Presence, Provider, at_hand},
    },
    reply::Validity,
    upstream::Failure,
    work,
};

/// How many entities of a collection are looked up at a time, where each has to be.
const LOOKUPS_AT_ONCE: usize = 8;

/// What a collection of responders comes to.
pub enum Offered {
    /// None of its entities counts.
    Nothing,
    /// It is exactly the document that holds this member.
    Unchanged(Pick),
    One(Pick),
    Many(Arc<Aggregate>),
}

/// The choosing of one collection's members.
struct Job {
    lists: Vec<Arc<Metadata>>,
    merge: Arc<Merge>,
    publisher: Arc<Publisher>,
    /// Whether there is only one list, and it may be served as it is.
    may_pass: bool,
    is_path: bool,
}

impl Mdq {
    /// The collection that is `wanted`, and the merge whose members it names.
    pub(in crate::mdq) async fn offered(
        &self,
        wanted: &Wanted<'_>,
    ) -> Result<(Arc<Offered>, Arc<Merge>), Failure> {
        let now = self.cache.now();
        let asked = self
            .providers
            .iter()
            .map(|each| each.collection(wanted, now));
        let offers: Vec<_> = join_all(asked)
            .await
            .into_iter()
            .collect::<Result<_, _>>()?;
        let mut merge = self.empty_merge();
        for (position, (provider, offer)) in self.providers.iter().zip(&offers).enumerate() {
            merge.add(provider, offer.clone());
            let below = lists(offers.get(position + 1..).unwrap_or_default());
            self.add_versions(&mut merge, provider, &below).await?;
        }
        let merge = Arc::new(merge);
        let lists = lists(&offers);
        if lists.is_empty() {
            return Ok((Arc::new(Offered::Nothing), merge));
        }
        let job = Job {
            may_pass: matches!(&lists[..], [only] if self.publisher.may_pass_whole(only)),
            is_path: matches!(wanted, Wanted::Path(_)),
            merge: Arc::clone(&merge),
            publisher: Arc::clone(&self.publisher),
            lists,
        };
        let inputs = merge
            .fingerprint("offered")
            .with(self.publisher.digest)
            .with([u8::from(job.may_pass), u8::from(job.is_path)])
            .with_all(job.lists.iter().map(|list| list.digest()));
        let build = || async {
            let offered = work::bulk(move || job.run()).await??;
            Ok((offered, Keep::For(KEEP_MADE)))
        };
        let offered = self.offered.get_or_build(inputs, build).await?;
        Ok((offered.value, merge))
    }

    /// Adds how a `provider` stands toward the entities in lower upstreams' `lists`.
    async fn add_versions(
        &self,
        merge: &mut Merge,
        provider: &Provider,
        lists: &[Arc<Metadata>],
    ) -> Result<(), Failure> {
        if lists.is_empty() {
            return Ok(());
        }
        let is_responder = matches!(provider.kind, Kind::Responder(_));
        if !(is_responder && provider.omit_from_entities)
            && let Ok(inventory) = provider.inventory().await
            && !(is_responder && inventory.documents.is_empty())
        {
            merge.add(provider, inventory);
            return Ok(());
        }
        let entities = lists.iter().flat_map(|list| list.parsed.entities());
        let mut all: Vec<_> = entities.map(wanted).collect();
        all.retain(|wanted| provider.rules_out(wanted).is_none());
        for batch in all.chunks(LOOKUPS_AT_ONCE) {
            let lookups = batch.iter().map(|each| provider.look_up(each, Wait::Fully));
            for (wanted, presence) in batch.iter().zip(join_all(lookups).await) {
                let now = self.cache.now();
                let standing = standing(provider, wanted, &presence);
                let validity = match presence {
                    Ok(Presence::Has(found, _)) => {
                        merge.add(provider, Inventory::of_answer(&found.answer, now));
                        continue;
                    }
                    Ok(Presence::Lacks(validity) | Presence::LeftOut(validity, _)) => validity,
                    Ok(Presence::Collection) => Validity::NEUTRAL,
                    Err(_) if standing == Standing::Lacks => at_hand(now, Duration::ZERO),
                    // A collection is whole or an error.
                    Err(failure) => return Err(failure),
                };
                merge.add_standing(wanted.subject(), standing, validity);
            }
        }
        Ok(())
    }
}

impl Job {
    fn run(&self) -> Result<Offered, Failure> {
        let entities = self.lists.iter().flat_map(|list| list.parsed.entities());
        let listed: HashSet<Subject> = entities.map(|entity| entity.hash).collect();
        let mut chosen = self.merge.choose();
        chosen.retain(|choice| listed.contains(&choice.member.entity.hash));
        let Some(first) = chosen.first() else {
            self.merge
                .require_unexpired(|member| listed.contains(&member.entity.hash))?;
            return Ok(Offered::Nothing);
        };
        if self.may_pass
            && self
                .lists
                .iter()
                .all(|list| self.merge.is_all_of(&chosen, list))
        {
            return Ok(Offered::Unchanged(first.pick));
        }
        // The SAML profile wants one entity as the root element. Under a tag it stays wrapped, or a
        // client could take it for the entity of that name.
        if self.is_path && chosen.len() == 1 {
            return Ok(Offered::One(first.pick));
        }
        self.publisher.lay_out(&chosen, None).map(Offered::Many)
    }
}

impl Weigh for Offered {
    fn weight(&self) -> usize {
        match self {
            Self::Many(aggregate) => aggregate.weight(),
            Self::Nothing | Self::Unchanged(_) | Self::One(_) => size_of::<Self>(),
        }
    }
}

/// The documents of these `offers`.
fn lists(offers: &[Inventory]) -> Vec<Arc<Metadata>> {
    let held = offers.iter().flat_map(|offer| offer.documents.iter());
    held.map(|held| Arc::clone(&held.document)).collect()
}

fn wanted(entity: &Entity) -> Wanted<'_> {
    match Segment::new(entity.id.as_bytes()) {
        Ok(name) => Wanted::Name(name, entity.hash),
        Err(_) => Wanted::Hash(entity.hash),
    }
}

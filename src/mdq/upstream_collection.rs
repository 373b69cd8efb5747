//! The collections that responders offer, under the rules of `entities`.

use std::{collections::HashSet, sync::Arc};

use futures_util::future::join_all;

use super::{
    Mdq,
    accept::refusal,
    check::Metadata,
    collection::{Composed, nothing_here},
    merge::Merge,
    provider::{Kind, Provider},
    publish::KEEP_COMPOSED,
    wanted::Wanted,
    word::{Stock, Word},
    xml::{Composer, Entity},
};
use crate::{
    base_url::Segment,
    cache::{Keep, Subject, Value, Wait},
    reply::{Call, Problem, Reply, Validity},
    upstream::Failure,
    work,
};

/// How many entities of a collection are looked up at a time, where each has to be.
const LOOKUPS_AT_ONCE: usize = 8;

impl Mdq {
    /// A collection that responders offer. It lists what any of them lists, and each entity stands
    /// in the version that a lookup gives, so higher upstreams have a say even if they lack it.
    pub(super) async fn upstream_collection(
        &self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
    ) -> Result<Reply, Problem> {
        let providers = self.providers.iter();
        let asked = providers.map(|provider| provider.collection(wanted, call.now()));
        let offers: Result<Vec<_>, _> = join_all(asked).await.into_iter().collect();
        let offers = offers.map_err(refusal)?;
        let mut merge = self.empty_merge();
        for (position, (provider, offer)) in self.providers.iter().zip(&offers).enumerate() {
            merge.add(provider, offer.clone());
            let below = lists(offers.get(position + 1..).unwrap_or_default());
            for stock in self.versions(provider, &below).await? {
                merge.add(provider, stock);
            }
        }
        let lists = lists(&offers);
        let unchanged = match &lists[..] {
            [] => return Err(nothing_here(merge.validity())),
            [only] if self.may_pass_whole(only) => Some(Arc::clone(only)),
            _ => None,
        };

        let digests = lists.iter().map(|list| list.digest());
        let inputs = merge.fingerprint(&wanted.path()).with_all(digests);
        let composer = self.composer(inputs.clone(), merge.validated())?;
        let validity = merge.validity().until(composer.not_after);
        let inputs = inputs.with(composer.inputs);
        let is_path = matches!(wanted, Wanted::Path(_));
        let may_pass = unchanged.is_some();

        let build = || async move {
            let job = move || compose(&lists, &merge, &composer, may_pass, is_path);
            Ok((work::bulk(job).await??, Keep::For(KEEP_COMPOSED)))
        };
        let composed = self
            .upstream_collections
            .get_or_build(inputs, build)
            .await?;
        match (&*composed.value, unchanged) {
            (Composed::Unchanged, Some(list)) => self.pass_on(call, &list, validity).await,
            (composed, _) => composed.reply(call, validity).await,
        }
    }

    /// The documents that hold a `provider`'s versions of the entities in lower upstreams' `lists`.
    async fn versions(
        &self,
        provider: &Provider,
        lists: &[Arc<Metadata>],
    ) -> Result<Vec<Stock>, Failure> {
        if lists.is_empty() {
            return Ok(Vec::new());
        }
        let is_responder = matches!(provider.kind, Kind::Responder(_));
        if !(is_responder && provider.omit_from_entities)
            && let Ok(stock) = provider.stock().await
            && !(is_responder && stock.documents.is_empty())
        {
            return Ok(vec![stock]);
        }
        let entities = lists.iter().flat_map(|list| list.parsed.entities());
        let entities: Vec<_> = entities.collect();
        let mut stocks = Vec::new();
        for batch in entities.chunks(LOOKUPS_AT_ONCE) {
            let lookups = batch.iter().map(|entity| self.version(provider, entity));
            for stock in join_all(lookups).await {
                stocks.push(stock?);
            }
        }
        Ok(stocks)
    }

    /// Looks one `entity` up at a `provider` that cannot give all of them at once.
    async fn version(&self, provider: &Provider, entity: &Entity) -> Result<Stock, Failure> {
        let wanted = match Segment::new(entity.id.as_bytes()) {
            Ok(name) => Wanted::Name(name, entity.hash),
            Err(_) => Wanted::Hash(entity.hash),
        };
        if provider.rules_out(&wanted).is_some() {
            return Ok(Stock::empty(Validity::NEUTRAL));
        }
        match provider.look_up(&wanted, Wait::Fully).await {
            Ok(Word::Has(found)) => Ok(Stock::of_answer(&found.answer, self.cache.now())),
            Ok(Word::LeftOut(validity, reason)) if reason.is_fault() => {
                Ok(Stock::of_faulty(entity.hash, validity))
            }
            Ok(Word::Lacks(validity) | Word::LeftOut(validity, _)) => Ok(Stock::empty(validity)),
            Ok(Word::Collection) => Ok(Stock::empty(Validity::NEUTRAL)),
            Err(failure) => provider.stock_despite(failure, &wanted, self.cache.now()),
        }
    }
}

/// The documents of these `offers`.
fn lists(offers: &[Stock]) -> Vec<Arc<Metadata>> {
    let documents = offers.iter().flat_map(|offer| offer.documents.iter());
    documents.cloned().collect()
}

/// The members of a `merge` that any of the `lists` has. `may_pass` says whether there is only
/// one list, and it may be served as it is.
fn compose(
    lists: &[Arc<Metadata>],
    merge: &Merge,
    composer: &Composer,
    may_pass: bool,
    is_path: bool,
) -> Result<Composed, Failure> {
    let entities = lists.iter().flat_map(|list| list.parsed.entities());
    let listed: HashSet<Subject> = entities.map(|entity| entity.hash).collect();
    let mut members = merge.members();
    members.retain(|member| listed.contains(&member.entity.hash));
    if members.is_empty() {
        merge.require_unexpired(|member| listed.contains(&member.entity.hash))?;
    }
    if let [list] = lists
        && may_pass
        && merge.is_all_of(&members, list)
    {
        return Ok(Composed::Unchanged);
    }
    match members[..] {
        // The SAML profile wants one entity as the root element. Under a tag it stays wrapped, or a
        // client could take it for the entity of that name.
        [only] if is_path => Ok(Composed::made(composer.entity(only)?)),
        _ => Composed::of(&members, merge, composer),
    }
}

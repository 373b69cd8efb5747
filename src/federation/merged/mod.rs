//! `list` and `list_extended`: the listings of several upstreams, served as one.
//!
//! A request for a page of `list_extended` goes through these steps:
//!
//! 1. `query` parses it. The filters and claims that only an upstream can supply are its
//!    `Selection`. The position, the limit and the time filters are judged here.
//! 2. If that selection is new and would start a crawl, the client pays for it.
//! 3. `snapshot` gets each upstream's listing for the selection from the cache, which crawls the
//!    upstream if it has no fresh copy. For a filtered request it also gets the unfiltered
//!    listings, which say who owns each entity and who is revoked.
//! 4. The digests of those listings and the query make a cache key. If a page is cached under it,
//!    that is the answer.
//! 5. Otherwise `page` builds it: `merge` yields the rows in order, and the statements that the
//!    page needs are verified, or fetched where the listing has none that holds.
//!
//! `list` takes the same steps, but its one page has only identifiers, and none that is revoked.

mod merge;
mod page;
mod query;
mod snapshot;

use std::sync::Arc;

use serde::Serializer;

use self::{
    merge::Merge,
    page::{KEEP_RENDERED, PageBuilder, RenderedPage},
    query::PageQuery,
    snapshot::{Snapshot, narrow},
};
use super::{
    crawl::{Crawl, Selection},
    entity::Entity,
    member::Member,
    parameters::Parameters,
    wire::{JSON, declare_partial, unavailable},
};
use crate::{
    budget::Budget,
    cache::{Cache, Computed, Keep},
    config::FederationMount,
    digest::Digest,
    reply::{Call, Problem, Reply, Representation},
    upstream::Failure,
    work,
};

/// How many distinct selections are remembered as paid for.
const MOST_PAID_SELECTIONS: u64 = 1000;

/// Answers the listing requests of one mount, from all of its upstreams or from one.
pub struct Merger {
    cache: Arc<Cache>,
    lists: Computed<Representation>,
    pages: Computed<RenderedPage>,
    page_size: usize,
    custom_filters: Vec<String>,
    allows_partial: bool,
    crawl_budget: Budget,
    paid_selections: moka::sync::Cache<Digest, ()>,
}

impl Merger {
    pub fn new(config: &FederationMount, cache: &Arc<Cache>) -> Self {
        Self {
            cache: Arc::clone(cache),
            lists: Computed::new(cache),
            pages: Computed::new(cache),
            page_size: config.page_size.get(),
            custom_filters: config.custom_filters.0.clone(),
            allows_partial: config.partial_listings,
            crawl_budget: Budget::new(config.crawl_budget, &cache.network.clock),
            paid_selections: moka::sync::Cache::builder()
                .max_capacity(MOST_PAID_SELECTIONS)
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build(),
        }
    }

    /// The identifiers that `members` list and have not revoked, as one JSON array.
    pub async fn list(&self, call: &Call<'_>, members: &[Member]) -> Result<Reply, Problem> {
        let selection = self.plain_selection(call)?;
        let snapshot = self.snapshot(call, members, &selection).await?;
        self.send_list(call, snapshot).await
    }

    /// The plain list of `entity`, which takes one request even if it has an extended listing too.
    pub async fn own_list(&self, call: &Call<'_>, entity: &Arc<Entity>) -> Result<Reply, Problem> {
        let mut selection = self.plain_selection(call)?;
        selection.prefers_plain = true;
        let crawl = Crawl::new(entity, selection.clone());
        if !selection.filters.is_empty() && !crawl.is_at_hand() {
            self.pay_for(call, &selection)?;
        }
        self.send_list(call, Snapshot::of(crawl).await?).await
    }

    fn plain_selection(&self, call: &Call<'_>) -> Result<Selection, Problem> {
        let parameters = Parameters(call.query());
        for name in ["updated_after", "updated_before"] {
            if parameters.first(name).is_some() {
                let problem =
                    Problem::bad_request(format!("only the extended listing takes {name}"));
                return Err(problem.coded("unsupported_parameter"));
            }
        }
        Selection::parse(parameters, &self.custom_filters)
    }

    async fn send_list(&self, call: &Call<'_>, snapshot: Snapshot) -> Result<Reply, Problem> {
        let merge = snapshot.merge;
        let rendering = self
            .lists
            .get_or_build(snapshot.inputs.with("list"), || async move {
                let list = work::bulk(move || render_list(&merge)).await??;
                Ok((list, Keep::For(KEEP_RENDERED)))
            });
        let list = rendering.await?.value;
        let reply = call.found(&list, snapshot.validity, None).await;
        Ok(declare_partial(reply, &snapshot.missing))
    }

    /// One page of the extended listing of `members`.
    pub async fn list_extended(
        &self,
        call: &Call<'_>,
        members: &[Member],
    ) -> Result<Reply, Problem> {
        let parameters = Parameters(call.query());
        let query = PageQuery::parse(parameters, &self.custom_filters, self.page_size)?;
        let snapshot = self.snapshot(call, members, &query.selection).await?;
        // In a partial listing, it may be an entity of an upstream that is missing.
        let is_complete = snapshot.missing.is_empty();
        if query.from_must_exist && is_complete && !snapshot.merge.contains(&query.from) {
            let problem = Problem::bad_request("from_entity_id is not in this listing");
            return Err(problem.coded("entity_id_not_found"));
        }

        // A key that an issuer withdraws takes the pages with its statements along.
        let signing_keys = members.iter().filter_map(Member::known_keys);
        let inputs = snapshot.inputs.with(query.fingerprint().finish());
        let inputs = inputs.with_all(signing_keys);
        let merge = snapshot.merge;
        let rendering = self.pages.get_or_build(inputs, || {
            let builder = PageBuilder {
                anchors: members
                    .iter()
                    .map(|member| Arc::clone(&member.entity))
                    .collect(),
                merge,
                query,
                now: call.now(),
                nesting: self.cache.network.limits.nesting,
            };
            builder.build()
        });
        let page = rendering.await.map_err(unavailable)?;
        let validity = snapshot.validity.and(page.validity(page.value.validity));
        let reply = call.found(&page.value.body, validity, None).await;
        Ok(declare_partial(reply, &snapshot.missing))
    }

    async fn snapshot(
        &self,
        call: &Call<'_>,
        members: &[Member],
        selection: &Selection,
    ) -> Result<Snapshot, Problem> {
        let mut needs_crawl = false;
        for member in members {
            let narrowed = narrow(selection, member)?;
            needs_crawl |=
                !narrowed.is_everyone() && !Crawl::new(&member.entity, narrowed).is_at_hand();
        }
        if needs_crawl {
            self.pay_for(call, selection)?;
        }
        Snapshot::take(members, selection, self.allows_partial).await
    }

    /// A new selection costs the upstreams a crawl each. It is paid for once, and refreshed for free.
    fn pay_for(&self, call: &Call<'_>, selection: &Selection) -> Result<(), Problem> {
        let name = selection.fingerprint().finish();
        if self.paid_selections.get(&name).is_none() {
            call.pay("crawl_budget", &self.crawl_budget)?;
            self.paid_selections.insert(name, ());
        }
        Ok(())
    }
}

fn render_list(merge: &Merge) -> Result<Representation, Failure> {
    let rows = merge
        .rows_from("")
        .filter(|merged| !merge.is_revoked(merged));
    let identifiers = rows.map(|merged| merged.row.id);
    let mut body = Vec::new();
    serde_json::Serializer::new(&mut body)
        .collect_seq(identifiers)
        .map_err(Failure::invalid)?;
    Ok(Representation::made(body, JSON))
}

/// For the fuzzer: no query and no listing may cause a panic.
#[cfg(fuzzing)]
pub fn exercise(query: &str, listings: Vec<super::crawl::Listing>) {
    let _ = PageQuery::parse(Parameters(query), &[], 1000);
    let shares = listings.into_iter().map(|listing| merge::Share {
        selected: Some(listing.into()),
        everyone: None,
    });
    let _ = render_list(&Merge(shares.collect()));
}

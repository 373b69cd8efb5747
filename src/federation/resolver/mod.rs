//! The resolver: holding the whole tree below each upstream, and resolving trust chains for clients.
//!
//! A `Walker` walks down from one upstream as a trust anchor. The walk leaves every list, statement
//! and configuration in the cache, and gives a `Tree` of who lists whom. To resolve an entity, a
//! `Resolution` takes its paths from the tree, and a `Reader` gets the documents along each from the
//! cache, which revalidates them by their lifetimes. A `Chain` validates them. After each walk every
//! entity is resolved once, which gives the `Catalogue` that `collection` pages through.
//!
//! | Modules | Job |
//! |---|---|
//! | `resolve`, `collection`, `identity` | The endpoints |
//! | `survey`, `explain` | What the operator is told |
//! | `walker`, `catalogue`, `walk`, `pace`, `scout` | Walking, when to walk again, and searching in between |
//! | `tree`, `sites`, `new_key_sets`, `doubt` | What is known: who lies below whom, who answers where, and what may be missing |
//! | `resolution`, `reader`, `mark_status`, `once` | Choosing a chain, and getting its documents |
//! | `older_forms` | What older drafts and national profiles write differently |
//! | `chain`, `trust_mark`, `claims`, `constraints`, `policy`, `operators` | The rules. They fetch nothing. |

mod catalogue;
mod chain;
mod claims;
mod collection;
mod constraints;
mod doubt;
mod explain;
mod identity;
mod mark_status;
mod new_key_sets;
mod older_forms;
mod once;
mod operators;
mod pace;
mod policy;
mod reader;
mod resolution;
mod resolve;
mod scout;
mod sites;
mod survey;
mod tree;
mod trust_mark;
mod walk;
mod walker;

use std::sync::Arc;

use http::StatusCode;

#[cfg(fuzzing)]
pub use self::policy::exercise;
pub use self::walker::Walked;
use self::{identity::Identity, sites::Sites, walk::WalkLimits, walker::Walker};
use super::{
    endpoints::{Address, WELL_KNOWN},
    member::Member,
    parameters::Parameters,
    stand_in::Role,
};
use crate::{
    budget::Budget,
    cache::Cache,
    config::{ConfigError, FederationMount},
    reply::{Call, Problem, Reply},
    report::{Holding, Inspection, Part, Survey, TrustChain},
    upstream::{Failure, Hosts},
};

/// What `resolver` adds to a mount.
pub struct Resolver {
    identity: Arc<Identity>,
    /// For asking superiors about subjects that no list has.
    budget: Budget,
    /// One for each upstream, in their order.
    walkers: Vec<Arc<Walker>>,
    page_size: usize,
}

impl Resolver {
    /// None if the mount has no `resolver`.
    pub fn new(
        config: &FederationMount,
        members: &[Member],
        cache: &Arc<Cache>,
    ) -> Result<Option<Self>, ConfigError> {
        let Some(settings) = &config.resolver else {
            return Ok(None);
        };
        let identity = Arc::new(Identity::new(settings, cache)?);
        let limits = WalkLimits {
            depth: settings.max_depth.get(),
            entities: settings.max_entities.get(),
            timeout: settings.walk_timeout.0,
        };
        let upstreams: Vec<_> = members
            .iter()
            .map(|member| &*member.entity.upstream)
            .collect();
        let mut walkers = Vec::new();
        for member in members {
            let hosts = Hosts::new(&member.entity.upstream, &upstreams);
            walkers.push(Arc::new(Walker::new(
                member.clone(),
                hosts,
                Arc::clone(&identity),
                limits,
            )));
        }
        Ok(Some(Self {
            identity,
            budget: Budget::new(config.crawl_budget, &cache.network.clock),
            walkers,
            page_size: config.page_size.get(),
        }))
    }

    /// Takes over the trees of the resolver before a reload.
    pub fn inherit(&self, previous: &Self) {
        for walker in &self.walkers {
            if let Some(old) = previous.walker_of(&walker.anchor.entity.id) {
                walker.inherit(old);
            }
        }
    }

    pub async fn configuration(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        // It would pass for the anchor's, and lack that one's keys and constraints.
        if self.walker_of(&self.identity.id).is_some() {
            let reason = "this resolver signs as its anchor, which publishes its own configuration";
            return Err(Problem::new(StatusCode::NOT_FOUND, reason));
        }
        let (own, validity) = self.identity.configuration(call.now()).await?;
        Ok(call.found(&own, validity, None).await)
    }

    pub async fn resolve(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        let parameters = Parameters(call.query());
        let mut walkers: Vec<&Arc<Walker>> = Vec::new();
        let mut anchors = older_forms::parameter(parameters, "trust_anchor").peekable();
        if anchors.peek().is_none() {
            return Err(missing_anchor());
        }
        for walker in anchors.filter_map(|anchor| self.walker_of(&anchor)) {
            if !walkers.iter().any(|other| Arc::ptr_eq(other, walker)) {
                walkers.push(walker);
            }
        }
        if walkers.is_empty() {
            return Err(unknown_anchor());
        }
        resolve::answer(call, &self.budget, &walkers).await
    }

    /// The resolver is no trust anchor itself, so `trust_anchor` may be left out only if there is one upstream.
    pub async fn collection(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        let named = older_forms::parameter(Parameters(call.query()), "trust_anchor").next();
        let walker = match (named, self.walkers.as_slice()) {
            (Some(anchor), _) => self.walker_of(&anchor).ok_or_else(unknown_anchor)?,
            (None, [only]) => only,
            (None, _) => return Err(missing_anchor()),
        };
        collection::answer(call, walker, self.page_size).await
    }

    /// Whether `address` is at the host of its own identifier.
    pub fn is_own_host(&self, address: Address<'_>) -> bool {
        address.is_at_host_of(self.identity.base.url())
    }

    fn walker_of(&self, anchor: &str) -> Option<&Arc<Walker>> {
        self.walkers
            .iter()
            .find(|walker| *walker.anchor.entity.id == *anchor)
    }

    /// For a URL of an entity that a walk has found. `below_mount` is the rest of the path, if a mount
    /// lies there too.
    pub fn role(&self, address: Address<'_>, below_mount: Option<&str>) -> Option<Role> {
        self.walkers.iter().find_map(|walker| {
            let walked = walker.latest();
            let walked = walked.as_ref()?;
            let key_sets = walked.catalogue.iter().map(|own| &own.key_sets);
            let site = Sites::best(address, [&walked.tree.sites].into_iter().chain(key_sets))?;
            let entity = walked
                .tree
                .entity(&site.id, &walker.anchor.entity, &walker.hosts)
                .ok()?;
            // An entity can advertise any URL, but must not take a mount's requests with that.
            let is_own_host = address.is_at_host_of(entity.base.url())
                && entity.base != self.identity.base
                && entity.location().is_none();
            if below_mount.is_some() && !is_own_host {
                return None;
            }
            Some(Role::of_entity(entity, site.endpoint.as_deref().cloned()))
        })
    }

    /// For a key set that no walk has seen yet.
    pub fn role_of_new_key_set(&self, address: Address<'_>) -> Option<Role> {
        let mut walkers = self.walkers.iter();
        let (owner, key_set) = walkers.find_map(|walker| walker.new_key_sets.at(address))?;
        Some(Role::of_entity(owner, Some(key_set)))
    }

    /// For what looks like a request for a statement, while a tree may lack its issuer. A 404 would
    /// tell the client that the subject is revoked.
    pub fn role_in_doubt(&self, address: Address<'_>) -> Option<Role> {
        if !address.path().ends_with(WELL_KNOWN)
            && Parameters(address.query()).first("sub").is_none()
        {
            return None;
        }
        let failure = self
            .walkers
            .iter()
            .find_map(|walker| match &*walker.latest() {
                Some(walked) => doubt::about_strangers(&walked.tree),
                None => Some(walker.still_walking()),
            });
        failure.map(Role::in_doubt)
    }

    /// Walks down from the upstream at `rank` if that is due.
    pub async fn keep_fresh(&self, rank: usize) {
        if let Some(walker) = self.walkers.get(rank) {
            let now = walker.anchor.entity.cache.network.clock.uptime();
            tokio::join!(walker.keep_fresh(), self.identity.signer.key.watch(now));
        }
    }

    /// What `subject` resolves to under the upstream at `rank`.
    pub async fn inspect(&self, subject: &str, rank: usize) -> Result<Inspection, Failure> {
        match self.walkers.get(rank) {
            Some(walker) => Box::pin(explain::inspect(walker, subject)).await,
            None => Ok(Inspection::bare(Part::OutOfScope, None)),
        }
    }

    pub async fn trust_chains(&self, subject: &str) -> Vec<TrustChain> {
        let mut chains = Vec::new();
        for walker in &self.walkers {
            chains.extend(Box::pin(explain::chains(walker, subject)).await);
        }
        chains
    }

    /// The latest walk from each upstream that has had one.
    pub fn walks(&self) -> Vec<Arc<Walked>> {
        self.walkers
            .iter()
            .filter_map(|walker| walker.latest().clone())
            .collect()
    }

    pub fn holdings(&self) -> impl Iterator<Item = Holding> {
        self.walkers.iter().map(|walker| survey::holding(walker))
    }

    pub fn survey(&self, survey: &mut Survey) {
        survey.concerns.extend(self.identity.signer.key.concern());
        for walker in &self.walkers {
            survey::survey(walker, survey);
        }
    }
}

fn missing_anchor() -> Problem {
    Problem::bad_request("the parameter trust_anchor is missing")
}

fn unknown_anchor() -> Problem {
    Problem::new(
        StatusCode::NOT_FOUND,
        "trust_anchor names none of the upstreams",
    )
    .coded("invalid_trust_anchor")
}

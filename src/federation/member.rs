//! One upstream of a mount, with its listings.

use std::sync::Arc;

use http::StatusCode;

use super::{
    configured::Configured,
    crawl::{Crawl, Listing, Selection},
    endpoints::{Endpoints, Kind},
    entity::Entity,
    parameters::Parameters,
};
use crate::{
    cache::{Answer, Cache, Resident},
    config::{ConfigError, FederationUpstream, UpstreamSettings},
    digest::Digest,
    reply::Problem,
    report::Holding,
    upstream::Failure,
};

/// One upstream of the mount. It *owns* an entity if it is the highest upstream that lists it.
#[derive(Clone)]
pub struct Member {
    pub entity: Arc<Entity>,
    /// Its unfiltered listing, which is loaded at the start and kept fresh.
    pub everyone: Arc<Resident<Crawl>>,
}

impl Member {
    pub fn new(
        config: &FederationUpstream,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let entity = Entity::upstream(config, defaults, cache)?;
        let crawl = Crawl::new(&entity, Selection::default());
        let everyone = Arc::new(Resident::new(cache, crawl.key(), crawl));
        Ok(Self { entity, everyone })
    }

    /// The one of `members` that the parameter `iss` names, or all of them if there is none.
    pub fn named_by_iss<'a>(
        members: &'a [Self],
        parameters: Parameters<'_>,
    ) -> Result<&'a [Self], Problem> {
        let Some(issuer) = parameters.first("iss") else {
            return Ok(members);
        };
        match members.iter().find(|member| *member.entity.id == issuer) {
            Some(member) => Ok(std::slice::from_ref(member)),
            None => {
                let problem =
                    Problem::new(StatusCode::NOT_FOUND, "iss names none of the upstreams");
                Err(problem.coded("invalid_issuer"))
            }
        }
    }

    pub fn name(&self) -> &str {
        self.entity.name()
    }

    /// Its endpoints as last seen. None until its configuration has been seen for the first time.
    pub fn known_endpoints(&self) -> Option<Arc<Endpoints>> {
        self.entity.configured()?.known_endpoints().clone()
    }

    pub fn known_keys(&self) -> Option<Digest> {
        self.entity.configured().and_then(Configured::known_keys)
    }

    /// Whether it had subordinates, but no extended listing, when last seen.
    pub fn is_plain(&self) -> bool {
        let endpoints = self.known_endpoints();
        endpoints.is_some_and(|known| known.get(Kind::ExtendedList).is_none() && !known.is_leaf())
    }

    /// Whether its listing may have revoked entities. Only an extended listing keeps those.
    pub fn may_list_revoked(&self) -> bool {
        let endpoints = self.known_endpoints();
        endpoints.is_none_or(|known| known.get(Kind::ExtendedList).is_some())
    }

    /// As far as that is known without asking.
    pub fn has_revoked(&self, subject: &str) -> bool {
        let answer = self.everyone.peek();
        let listing = answer.as_ref().and_then(Answer::value);
        listing
            .and_then(|own| own.index.find(subject))
            .is_some_and(|row| row.is_revoked())
    }

    /// Whether its listing cannot be kept, so that each use of it is a crawl.
    pub fn forces_crawls(&self) -> bool {
        self.everyone.is_uncacheable() || self.everyone.source().forces_crawls()
    }

    /// Its listing for `selection`. Any but the unfiltered one is crawled when it is first asked
    /// for, and lives within the memory budget.
    pub async fn listing(&self, selection: Selection) -> Result<Answer<Listing>, Failure> {
        if selection.is_everyone() {
            return self.everyone.get().await;
        }
        Crawl::new(&self.entity, selection).get().await
    }

    pub async fn keep_fresh(&self) {
        if let Some(configured) = self.entity.configured() {
            configured.keep_fresh().await;
        }
        self.everyone.keep_fresh("listing").await;
    }

    pub fn holdings(&self) -> Vec<Holding> {
        let configured = self.entity.configured();
        let configuration = configured.and_then(|configured| configured.holding(self.name()));
        let mut listing = self
            .everyone
            .report("listing", self.name(), |listing| listing.index.len());
        listing.crawl_progress = self.everyone.source().progress();
        configuration.into_iter().chain([listing]).collect()
    }
}

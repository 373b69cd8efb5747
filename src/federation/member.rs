//! One upstream of a mount, with its listings.

use std::sync::Arc;

use super::{
    anchor::Anchor,
    crawl::{Crawl, Listing, Selection},
};
use crate::{
    cache::{Answer, Cache, Resident, Wait},
    config::{ConfigError, FederationUpstream, UpstreamSettings},
    report::Holding,
    upstream::Failure,
};

/// One upstream of the mount. It *owns* an entity if it is the highest upstream that lists it.
pub struct Member {
    pub anchor: Arc<Anchor>,
    /// Its unfiltered listing, which is loaded at the start and kept fresh.
    pub everyone: Resident<Crawl>,
}

impl Member {
    pub fn new(
        config: &FederationUpstream,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let anchor = Arc::new(Anchor::new(config, defaults, cache)?);
        let crawl = Crawl::new(&anchor, Selection::default());
        let everyone = Resident::new(cache, crawl.key(), crawl);
        Ok(Self { anchor, everyone })
    }

    /// Its listing for `selection`. Any but the unfiltered one is crawled when it is first asked
    /// for, and lives within the memory budget.
    pub async fn listing(&self, selection: Selection) -> Result<Answer<Listing>, Failure> {
        if selection.is_everyone() {
            return self.everyone.get().await;
        }
        let crawl = Crawl::new(&self.anchor, selection);
        let cache = &self.anchor.cache;
        cache.get(&crawl.key(), Wait::Fully, || crawl).await
    }

    /// Whether [`Self::listing`] would start a crawl that the client has to pay for.
    pub fn needs_crawl(&self, selection: &Selection) -> bool {
        if selection.is_everyone() {
            return false;
        }
        let key = Crawl::new(&self.anchor, selection.clone()).key();
        !self.anchor.cache.is_fresh_or_coming::<Listing>(&key)
    }

    pub async fn keep_fresh(&self) {
        self.anchor.keep_fresh().await;
        self.everyone.keep_fresh("listing").await;
    }

    pub fn holdings(&self) -> Vec<Holding> {
        let mut listing = self
            .everyone
            .report("listing", self.anchor.name(), |listing| listing.index.len());
        listing.crawl_progress = self.everyone.source().progress();
        self.anchor.holding().into_iter().chain([listing]).collect()
    }
}

//! An upstream that speaks MDQ, and is asked for one entity at a time.

use std::sync::Arc;

use super::{Found, Inventory, Presence};
use crate::{
    cache::{Answer, Cache, Fetch, FormerKey, Key, Namespace, Origin, Resident, Wait, Watcher},
    config::MdqUpstream,
    mdq::{
        admit::{Metadata, Outline, Rules},
        report::changes,
        request::Wanted,
    },
    report::Holding,
    upstream::{Failure, Upstream},
};

/// An MDQ responder.
pub struct Responder {
    pub upstream: Arc<Upstream>,
    /// Its `entities`.
    pub all: Resident<Fetch<Outline>>,
    /// Whether it may be asked for media types that cannot be checked.
    pub gives_unchecked_types: bool,
    pub rules: Arc<Rules>,
    pub cache: Arc<Cache>,
    namespace: Namespace<Metadata>,
    pub former_key: FormerKey,
    entity_watcher: Arc<Watcher<Metadata>>,
}

impl Responder {
    pub fn new(
        config: &MdqUpstream,
        upstream: Arc<Upstream>,
        namespace: Namespace<Metadata>,
        former_key: FormerKey,
        rules: &Arc<Rules>,
        cache: &Arc<Cache>,
    ) -> Self {
        let origin = Origin::Upstream(Arc::clone(&upstream));
        let watcher = Watcher::new(&cache.changes, origin.name(), changes::of_feed);
        let entity_watcher = Watcher::new(&cache.changes, origin.name(), changes::of_entity);
        let all = rules
            .ask(cache, origin, &Wanted::All)
            .on_change(watcher)
            .formerly(Wanted::All.former_key(former_key));
        Self {
            upstream,
            all: Resident::new(cache, Wanted::All.key(&namespace), all),
            gives_unchecked_types: config.allow_unchecked_types || !config.is_checked(),
            namespace,
            former_key,
            entity_watcher,
            rules: Arc::clone(rules),
            cache: Arc::clone(cache),
        }
    }

    pub fn key(&self, wanted: &Wanted<'_>) -> Key<Metadata> {
        wanted.key(&self.namespace)
    }

    pub fn fetch(&self, wanted: &Wanted<'_>) -> Fetch<Outline> {
        let origin = Origin::Upstream(Arc::clone(&self.upstream));
        self.rules
            .ask(&self.cache, origin, wanted)
            .on_change(Arc::clone(&self.entity_watcher))
            .formerly(wanted.former_key(self.former_key))
    }

    pub async fn get(&self, wanted: &Wanted<'_>, wait: Wait) -> Result<Answer<Metadata>, Failure> {
        let key = self.key(wanted);
        let source = || self.fetch(wanted).only_to_serve();
        self.cache.get(&key, wait, source).await
    }

    pub async fn look_up(&self, wanted: &Wanted<'_>, wait: Wait) -> Result<Presence, Failure> {
        let answer = self.get(wanted, wait).await?;
        let Some(document) = answer.value() else {
            return Ok(Presence::Lacks(answer.validity()));
        };
        let outline = &document.parsed;
        Ok(match (outline.size(), outline.entities().len()) {
            (1, 1) => {
                let validity = answer.validity();
                let found = Found {
                    position: 0,
                    is_whole: true,
                    validated: answer.validated(),
                    answer,
                };
                Presence::Has(found, validity)
            }
            (1, _) => Presence::without(document, &wanted.subject(), answer.validity()),
            _ => Presence::Collection,
        })
    }

    /// Whether its last answer for what is `wanted` was a 404, or nothing that counts.
    pub fn lacked(&self, wanted: &Wanted<'_>) -> bool {
        let key = self.key(wanted);
        let Some(entry) = self.cache.peek(&key) else {
            return false;
        };
        let has_nothing = entry.value.as_ref().is_none_or(|document| {
            let outline = &document.parsed;
            outline.entities().is_empty() && outline.faulty().next().is_none()
        });
        has_nothing && self.cache.now() < entry.freshness.keep_until
    }

    /// Its `entities`, which has no documents if that is a 404.
    pub async fn inventory(&self) -> Result<Inventory, Failure> {
        let answer = self.all.get().await?;
        Ok(Inventory::of_answer(&answer, self.cache.now()))
    }

    /// None until its `entities` has been asked for.
    pub fn holding(&self) -> Option<Holding> {
        let count = |document: &Metadata| document.parsed.entities().len();
        let holding = self.all.report("aggregate", self.upstream.name(), count);
        (holding.bytes > 0).then_some(holding)
    }
}

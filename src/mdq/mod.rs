//! The SAML Metadata Query protocol: `entities` and `entities/<identifier>` over several upstreams.
//!
//! An [`Mdq`] is one mount. Its unit is the entity: a document is only how entities travel. Every
//! answer takes the same way, and each step has one folder.
//!
//! | | |
//! |---|---|
//! | `request` | What is asked, and in which media type |
//! | `source` | Responders, feeds, folders and preloading |
//! | `admit` | One pass that reads, verifies and selects, and yields entities with digests of their own |
//! | `choose` | The one rule for whose version of an entity counts |
//! | `publish` | One entity, a merge or discovery's JSON, as bytes |
//! | `export` | The same as files |
//! | `report` | Explanations, probes, the status and changes |
//! | `xml` | The one reader, and the canonical form |

mod admit;
mod choose;
mod export;
mod publish;
mod report;
mod request;
mod source;
mod xml;

use std::sync::Arc;

use futures_util::future::join_all;

pub use self::export::ExportFile;
use self::{
    choose::{Collection, Offered},
    publish::{Publisher, discovery::Discovery},
    request::Wanted,
    source::{Preload, Provider},
};
use crate::{
    base_url::Segment,
    cache::{Cache, Computed, Memo, Subject},
    config::{ConfigError, MdqCollection, MdqMount, UpstreamSettings},
    reply::Representation,
    report::{Coverage, Holding},
    search::Finder,
    upstream::Failure,
};

/// One `[[mdq]]` mount.
pub struct Mdq {
    /// Its host and path.
    name: String,
    cache: Arc<Cache>,
    /// In order of priority.
    providers: Vec<Provider>,
    publisher: Arc<Publisher>,
    /// The collections that its responders offer.
    offered: Computed<Offered>,
    /// The lists that its responders give in JSON, merged.
    merged_json: Computed<Representation>,
    /// Whether a lower upstream may answer for an entity of a higher one that is down, faulty or expired.
    pass_over: bool,
    /// `entities`, where it has to be composed here.
    everything: Arc<Collection>,
    collections: Vec<Arc<Collection>>,
    discovery: Option<Discovery>,
    /// Built when the status page is searched.
    finder: Memo<Finder>,
}

impl Mdq {
    pub fn new(
        config: &MdqMount,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let publisher = Publisher::new(config, cache)?;
        let providers: Vec<_> = config
            .upstream
            .iter()
            .map(|upstream| Provider::new(upstream, defaults, &publisher, cache))
            .collect::<Result<_, _>>()?;
        let collections = config
            .collection
            .iter()
            .map(|own| Collection::new(own, &config.publish));
        Ok(Self {
            cache: Arc::clone(cache),
            offered: Computed::new(cache),
            merged_json: Computed::new(cache),
            providers,
            name: config.point().to_string(),
            pass_over: config.pass_over.unwrap_or(!publisher.signs()),
            everything: Arc::new(Collection::new(&MdqCollection::default(), &config.publish)),
            collections: collections.map(Arc::new).collect(),
            discovery: config.discovery.then(|| Discovery::new(cache)),
            finder: Memo::default(),
            publisher: Arc::new(publisher),
        })
    }

    /// Loads or refreshes its aggregates where that is due.
    pub async fn keep_fresh(&self) {
        let now = self.cache.network.clock.uptime();
        let watching = self.publisher.key().map(|key| key.watch(now));
        tokio::join!(
            join_all(self.providers.iter().map(Provider::keep_fresh)),
            join_all(watching)
        );
    }

    /// Preloads entities and keeps the discovery index. It runs for as long as the mount is in
    /// force, and nothing waits for it.
    pub async fn work_ahead(&self) {
        let preloads = self.providers.iter().flat_map(|each| &each.preload);
        let indexing = self.discovery.iter().map(|own| self.keep_indexed(own));
        tokio::join!(join_all(preloads.map(Preload::run)), join_all(indexing));
    }

    pub fn reserves(&self) -> Vec<Coverage> {
        let providers = self.providers.iter();
        providers
            .filter_map(|each| Some(each.preload.as_ref()?.coverage(&each.name)))
            .collect()
    }

    /// Why the proxy should not be given clients yet, if there is a reason.
    pub fn not_ready(&self) -> Option<Failure> {
        self.providers.iter().find_map(Provider::not_ready)
    }

    pub fn holdings(&self) -> Vec<Holding> {
        let is_merged = self.covering(&Wanted::All).count() > 1;
        self.providers
            .iter()
            .filter_map(|provider| provider.holding_in(is_merged))
            .chain(self.discovery.as_ref().and_then(Discovery::holding))
            .collect()
    }

    pub fn upstreams(&self) -> Vec<String> {
        let names = self.providers.iter().map(|provider| provider.name.clone());
        names.collect()
    }

    /// Those of its upstreams that give all their entities in one piece.
    fn feeds(&self) -> impl Iterator<Item = &Provider> {
        self.providers.iter().filter(|provider| provider.is_feed())
    }

    pub fn is_feed(&self, upstream: &str) -> bool {
        self.feeds().any(|feed| feed.name == upstream)
    }

    /// Loads the feed of this name again. Returns what fails.
    pub async fn refresh(&self, upstream: &str) -> Vec<Failure> {
        let named = self.feeds().filter(|feed| feed.name == upstream);
        join_all(named.map(Provider::load_anew)).await.concat()
    }

    /// What the cache files an entityID, its hash or a collection's path under.
    pub fn subjects(identifier: &str) -> Vec<Subject> {
        match Segment::new(identifier.as_bytes()) {
            Ok(identifier) => vec![Wanted::identified(identifier).subject()],
            Err(_) => Vec::new(),
        }
    }

    /// The configured collection that is `wanted`, if it is one. It hides an upstream's of that name.
    fn collection_named(&self, wanted: &Wanted<'_>) -> Option<&Arc<Collection>> {
        let mut collections = self.collections.iter();
        collections.find(|collection| collection.hash == wanted.subject())
    }

    /// The upstreams that are asked for what is `wanted`, in order of priority.
    fn covering<'a>(&'a self, wanted: &Wanted<'_>) -> impl Iterator<Item = &'a Provider> {
        self.providers
            .iter()
            .filter(move |provider| provider.rules_out(wanted).is_none())
    }
}

#[cfg(fuzzing)]
pub use self::admit::fuzzing;

//! Asking one entity, through the cache, for its configuration and its subordinate statements.
//!
//! An [`Entity`] knows where it lives, how to send it a request, and its configuration. `statements`
//! gets what it says about its subordinates, and `rollover` follows a change of its keys.

mod location;
mod rollover;
mod statements;

use std::sync::Arc;

use http::HeaderValue;
use parking_lot::RwLock;
use url::Url;

use self::rollover::KeyRefreshes;
pub use self::{location::Location, rollover::has_bad_signature, statements::About};
use super::{
    configuration::{Configuration, Owner},
    configured::Configured,
    endpoints::{Endpoint, Endpoints, Kind, WELL_KNOWN},
    readable,
    statement::MEDIA_TYPE,
};
use crate::{
    base_url::BaseUrl,
    cache::{
        Answer, Cache, Document, Fetch, Key, Namespace, Source, Subject, Wait, Watcher, Weigh,
    },
    config::{ConfigError, FederationUpstream, UpstreamSettings},
    digest::{Digest, Fingerprint},
    report::Differences,
    upstream::{Failure, Hosts, Reach, Request, Target, Upstream},
};

/// An entity that the mount may contact. It holds no document itself, so it is cheap to make.
pub struct Entity {
    pub id: Arc<str>,
    /// Its identifier as a URL.
    pub base: BaseUrl,
    pub cache: Arc<Cache>,
    /// The server at `base`.
    pub upstream: Arc<Upstream>,
    pub namespace: Namespace<Document<Configuration>>,
    /// Shared by an upstream and all the entities that are known through it.
    key_refreshes: KeyRefreshes,
    introduction: Introduction,
    /// The digest of the keys that it last had, and the namespace of its statements under those.
    statements: RwLock<Option<(Digest, Namespace<Document<()>>)>>,
}

/// How the mount came to know an entity.
enum Introduction {
    /// The operator has named it as an upstream.
    Configured(Box<Configured>),
    /// It lives under the host of an upstream, and a client has asked for it there.
    Hosted,
    /// A verified superior has vouched for it, in a statement that may point as far as `reach`.
    Discovered {
        /// The server of the upstream below which it lies.
        anchor: Arc<Upstream>,
        hosts: Arc<Hosts>,
        reach: Reach,
        location: Option<Arc<Location>>,
    },
}

/// How current a document has to be.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// Fresh, as for a client.
    Current,
    /// Any copy will do that can still stand in for long enough.
    Reserve,
    /// Confirmed just now. The caller must bound the rate.
    Revalidated,
}

impl Entity {
    pub fn upstream(
        config: &FederationUpstream,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Arc<Self>, ConfigError> {
        let Some(id) = &config.entity_id else {
            return Err(ConfigError::new(
                "[[federation.upstream]]",
                "expected an entity_id",
            ));
        };
        let url = id.base.url().clone();
        let upstream = Upstream::configured(&cache.network, config.over(defaults), url, []);
        let configured = Configured::new(config, id, &upstream, cache)?;
        Ok(Arc::new(Self {
            id: id.text.as_str().into(),
            base: id.base.clone(),
            cache: Arc::clone(cache),
            upstream,
            namespace: configured.namespace,
            key_refreshes: KeyRefreshes::default(),
            statements: RwLock::default(),
            introduction: Introduction::Configured(Box::new(configured)),
        }))
    }

    /// The entity that may live at `path` on this one's host. None if no identifier has such a path.
    pub fn hosted(&self, path: &str) -> Option<Arc<Self>> {
        let mut url = self.base.url().clone();
        url.set_path(&format!("{path}/"));
        // Dot segments would give one entity many names.
        if url.path().strip_suffix('/') != Some(path) {
            return None;
        }
        let id = url.as_str().strip_suffix('/')?;
        Some(Arc::new(Self {
            id: id.into(),
            base: id.parse().ok()?,
            cache: Arc::clone(&self.cache),
            key_refreshes: self.key_refreshes.clone(),
            upstream: Arc::clone(&self.upstream),
            namespace: self.namespace.variant(Fingerprint::new("hosted").with(id)),
            statements: RwLock::default(),
            introduction: Introduction::Hosted,
        }))
    }

    /// The entity `id` in the tree below this one, for which a superior has vouched.
    pub fn discovered(
        &self,
        id: &str,
        reach: Reach,
        location: Option<Arc<Location>>,
        hosts: &Arc<Hosts>,
    ) -> Result<Arc<Self>, Failure> {
        let base: Option<BaseUrl> = id.parse().ok();
        let Some(base) = base.filter(|base| base.is_https() || !self.base.is_https()) else {
            return Err(Failure::invalid("its subject is no entity identifier"));
        };
        let mut name = Fingerprint::new("discovered").with(id);
        if let Some(location) = location.as_deref() {
            if matches!(location, Location::At(url) if base.is_https() && url.scheme() != "https") {
                return Err(Failure::invalid("its ec_location is not https"));
            }
            // What one superior says must not replace the documents in another's chain.
            name = name.with(location.as_bytes());
        }
        Ok(Arc::new(Self {
            id: id.into(),
            cache: Arc::clone(&self.cache),
            key_refreshes: self.key_refreshes.clone(),
            upstream: hosts.get(base.url(), reach),
            base,
            namespace: self.namespace.variant(name),
            statements: RwLock::default(),
            introduction: Introduction::Discovered {
                anchor: Arc::clone(&self.upstream),
                hosts: Arc::clone(hosts),
                reach,
                location,
            },
        }))
    }

    /// How far its own URL, and so those that it names, may point.
    pub fn reach(&self) -> Reach {
        match self.introduction {
            Introduction::Discovered { reach, .. } => reach,
            _ => Reach::Anywhere,
        }
    }

    /// The name of its server in logs and on the status page.
    pub fn name(&self) -> &str {
        self.upstream.name()
    }

    /// None unless it is an upstream.
    pub fn configured(&self) -> Option<&Configured> {
        match &self.introduction {
            Introduction::Configured(configured) => Some(configured),
            _ => None,
        }
    }

    /// None if its configuration is at the well-known URL.
    pub fn location(&self) -> Option<&Arc<Location>> {
        match &self.introduction {
            Introduction::Discovered { location, .. } => location.as_ref(),
            _ => None,
        }
    }

    /// Notes changes in its documents under the name of its upstream. None if no superior vouches for it.
    pub fn watcher<V: Weigh>(
        &self,
        compare: fn(Option<&V>, Option<&V>, &mut Differences),
    ) -> Option<Arc<Watcher<V>>> {
        let name = match &self.introduction {
            Introduction::Configured(_) => self.name(),
            Introduction::Discovered { anchor, .. } => anchor.name(),
            Introduction::Hosted => return None,
        };
        Some(Watcher::new(&self.cache.changes, name.into(), compare))
    }

    /// One of its documents, from the cache.
    pub async fn get<S: Source>(
        &self,
        key: &Key<S::Value>,
        need: Need,
        source: impl FnOnce() -> S,
    ) -> Result<Answer<S::Value>, Failure> {
        match need {
            Need::Current => self.cache.get(key, Wait::Fully, source).await,
            Need::Reserve => Box::pin(self.cache.reserve(key, source())).await,
            Need::Revalidated => Box::pin(self.cache.refresh(key, source())).await,
        }
    }

    /// Its entity configuration, verified. That of an upstream is always current.
    pub async fn configuration(
        &self,
        need: Need,
    ) -> Result<Answer<Document<Configuration>>, Failure> {
        if let Some(configured) = self.configured() {
            return configured.configuration.get().await;
        }
        if let Some(Location::Given(body)) = self.location().map(Arc::as_ref) {
            let (now, nesting) = (self.cache.now(), self.cache.network.limits.nesting);
            let check = |payload: &_| self.owner().check(payload, now, nesting);
            // No server is involved, so whatever is wrong with it is no outage.
            return Answer::enclosed(body.clone(), self.reach(), now, check)
                .map_err(Failure::invalid);
        }
        self.get(&self.configuration_key(), need, || {
            self.fetch_configuration()
        })
        .await
    }

    fn configuration_key(&self) -> Key<Document<Configuration>> {
        self.namespace.key(Subject::of(&*self.id))
    }

    fn fetch_configuration(&self) -> Fetch<Configuration> {
        let endpoint = self.configuration_endpoint();
        let (upstream, request) = self.request(&endpoint, endpoint.url.clone(), MEDIA_TYPE);
        let fetch = self.owner().fetch(&self.cache, &upstream, request);
        match self.watcher(readable::changes) {
            Some(watcher) => fetch.on_change(watcher),
            None => fetch,
        }
    }

    fn owner(&self) -> Owner {
        match self.introduction {
            Introduction::Hosted => Owner::At(self.base.clone()),
            _ => Owner::Named {
                id: Arc::clone(&self.id),
                pinned: None,
            },
        }
    }

    pub fn configuration_endpoint(&self) -> Endpoint {
        let mut url = self.base.url().clone();
        url.set_path(&format!("{}{WELL_KNOWN}", self.base.url().path()));
        if let Some(Location::At(elsewhere)) = self.location().map(Arc::as_ref) {
            url = elsewhere.clone();
        }
        Endpoint {
            kind: Kind::Other,
            url,
            reach: Reach::Anywhere,
        }
    }

    /// The keys and endpoints that count for it now.
    pub async fn in_force(&self) -> Result<Configuration, Failure> {
        match self.configured() {
            Some(configured) => configured.in_force().await,
            None => Ok(self
                .configuration(Need::Current)
                .await?
                .required()?
                .parsed
                .clone()),
        }
    }

    pub async fn endpoints(&self) -> Result<Arc<Endpoints>, Failure> {
        match self.configured() {
            Some(configured) => configured.endpoints().await,
            None => Ok(self.in_force().await?.endpoints),
        }
    }

    /// The request for `url`, which is that of `endpoint` with its parameters, and whom to send it to.
    pub fn request(
        &self,
        endpoint: &Endpoint,
        url: Url,
        accept: HeaderValue,
    ) -> (Arc<Upstream>, Request) {
        let reach = endpoint.reach.min(self.reach());
        let upstream = match &self.introduction {
            Introduction::Discovered { hosts, .. } => hosts.get(&url, reach),
            _ => Arc::clone(&self.upstream),
        };
        let mut request = Request::get(Target::At(Box::new(url), reach), accept);
        // One entity's 5xx says little about a server that hosts many.
        request.is_custom = self.configured().is_none();
        (upstream, request)
    }
}

//! What sets an upstream apart from other entities: the operator has named it, may have pinned its
//! keys or given its endpoints, and its configuration is always held.

use std::sync::Arc;

use arc_swap::{ArcSwapOption, Guard};

use super::{
    configuration::{Configuration, Owner},
    endpoints::{Endpoint, Endpoints, Kind, WELL_KNOWN},
    jws::Keys,
    readable,
    statement::MEDIA_TYPE,
};
use crate::{
    cache::{
        Cache, Document, Fetch, FormerKey, Namespace, Origin, Resident, Scrutiny, Subject, Watcher,
    },
    config::{ConfigError, EntityId, FederationUpstream, TextFile},
    digest::{Digest, Fingerprint},
    report::Holding,
    upstream::{Failure, Reach, Request, Target, Upstream},
};

/// The keys and endpoints of an upstream.
pub struct Configured {
    id: Arc<str>,
    pub namespace: Namespace<Document<Configuration>>,
    pub former_key: FormerKey,
    pub configuration: Resident<Fetch<Configuration>>,
    /// The endpoints that the operator gave, which replace the advertised ones.
    given_endpoints: Option<Arc<Endpoints>>,
    pinned_keys: Option<Arc<Keys>>,
    /// The endpoints as last seen, even if the configuration has since expired or was not stored.
    known_endpoints: ArcSwapOption<Endpoints>,
}

impl Configured {
    pub fn new(
        config: &FederationUpstream,
        id: &EntityId,
        upstream: &Arc<Upstream>,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let pinned_keys = config.jwks.as_ref().map(read_keys).transpose()?;
        let given_endpoints = given_endpoints(config).map(Arc::new);

        let (namespace, former_key) = namespace(config, id, upstream, pinned_keys.as_deref());

        let id: Arc<str> = id.text.as_str().into();
        let owner = Owner::Named {
            id: Arc::clone(&id),
            pinned: pinned_keys.clone(),
        };
        let request = Request::get(Target::Below(WELL_KNOWN.into()), MEDIA_TYPE);
        let fetch = owner
            .fetch(cache, upstream, request)
            .required()
            .formerly(former_key);
        let fetch = fetch.on_change(Watcher::new(
            &cache.changes,
            upstream.name().into(),
            readable::changes,
        ));
        let configured = Self {
            configuration: Resident::new(cache, namespace.key(Subject::of(&*id)), fetch),
            id,
            namespace,
            former_key,
            known_endpoints: ArcSwapOption::new(given_endpoints.clone()),
            given_endpoints,
            pinned_keys,
        };
        // After a reload, the configuration is at hand already.
        configured.remember_current_endpoints();
        Ok(configured)
    }

    /// Whether its endpoints come from its configuration, and not from the operator.
    pub fn advertises_endpoints(&self) -> bool {
        self.given_endpoints.is_none()
    }

    /// Whether its keys or its endpoints come from its configuration.
    pub fn uses_configuration(&self) -> bool {
        self.advertises_endpoints() || self.pinned_keys.is_none()
    }

    /// Fails if keys are pinned, and no configuration that they sign is to be had.
    ///
    /// A listing is not signed. It is trusted because such a configuration named its endpoint.
    pub async fn confirm_pinned_keys(&self) -> Result<(), Failure> {
        if self.pinned_keys.is_some() {
            self.endpoints().await?;
        }
        Ok(())
    }

    pub async fn keep_fresh(&self) {
        if self.advertises_endpoints() {
            self.configuration.keep_fresh("entity configuration").await;
            self.remember_current_endpoints();
        }
    }

    pub fn holding(&self, name: &str) -> Option<Holding> {
        self.advertises_endpoints().then(|| {
            self.configuration
                .report("entity configuration", name, |_| 1)
        })
    }

    pub fn given_endpoints(&self) -> Option<&Arc<Endpoints>> {
        self.given_endpoints.as_ref()
    }

    /// None until its configuration has been seen for the first time.
    pub fn known_endpoints(&self) -> Guard<Option<Arc<Endpoints>>> {
        self.known_endpoints.load()
    }

    /// The digest of the keys in its configuration, if that is at hand.
    pub fn known_keys(&self) -> Option<Digest> {
        Some(self.configuration.peek()?.value()?.parsed.keys.digest)
    }

    pub async fn endpoints(&self) -> Result<Arc<Endpoints>, Failure> {
        match &self.given_endpoints {
            Some(endpoints) => Ok(Arc::clone(endpoints)),
            None => Ok(self.in_force().await?.endpoints),
        }
    }

    /// Its keys and endpoints: those of its configuration, unless the operator has replaced them.
    pub async fn in_force(&self) -> Result<Configuration, Failure> {
        if let (Some(endpoints), Some(keys)) = (&self.given_endpoints, &self.pinned_keys) {
            return Ok(Configuration {
                id: Arc::clone(&self.id),
                keys: Arc::clone(keys),
                endpoints: Arc::clone(endpoints),
            });
        }
        let answer = self.configuration.get().await?;
        let mut configuration = answer.required()?.parsed.clone();
        self.remember(&configuration.endpoints);
        if let Some(given) = &self.given_endpoints {
            configuration.endpoints = Arc::clone(given);
        }
        Ok(configuration)
    }

    fn remember_current_endpoints(&self) {
        if let Some(answer) = self.configuration.peek()
            && let Some(document) = answer.value()
        {
            self.remember(&document.parsed.endpoints);
        }
    }

    fn remember(&self, endpoints: &Arc<Endpoints>) {
        let known = self.known_endpoints.load();
        let is_known = known
            .as_ref()
            .is_some_and(|known| Arc::ptr_eq(known, endpoints));
        if self.advertises_endpoints() && !is_known {
            self.known_endpoints.store(Some(Arc::clone(endpoints)));
        }
    }
}

fn namespace(
    config: &FederationUpstream,
    id: &EntityId,
    upstream: &Arc<Upstream>,
    pinned: Option<&Keys>,
) -> (Namespace<Document<Configuration>>, FormerKey) {
    let given_urls = [
        &config.list_endpoint,
        &config.extended_list_endpoint,
        &config.fetch_endpoint,
    ];
    let given_urls = given_urls.map(|url| url.as_ref().map_or("", |url| url.0.as_str()));
    let kind = Fingerprint::new("federation").with(&id.text);
    let origin = Origin::Upstream(Arc::clone(upstream));
    let classic_keys = pinned.map(|keys| keys.classic_digest);
    let former_key = FormerKey::federation(&origin, kind.clone(), classic_keys, given_urls);
    let namespace = Namespace::of(&origin, kind.with_all(given_urls))
        .checked_by(Fingerprint::new("pins").with_all(pinned.map(|keys| keys.digest)))
        .under(Scrutiny {
            has_pinned_keys: pinned.is_some(),
            is_guarded: false,
        });
    (namespace, former_key)
}

fn given_endpoints(config: &FederationUpstream) -> Option<Endpoints> {
    let given = [
        (Kind::List, &config.list_endpoint),
        (Kind::ExtendedList, &config.extended_list_endpoint),
        (Kind::Fetch, &config.fetch_endpoint),
    ];
    let mut all = Vec::new();
    for (kind, url) in given {
        if let Some(url) = url {
            all.push(Endpoint {
                kind,
                url: url.0.clone(),
                reach: Reach::Anywhere,
            });
        }
    }
    (!all.is_empty()).then_some(Endpoints {
        all,
        allow_origin: None,
    })
}

fn read_keys(file: &TextFile) -> Result<Arc<Keys>, ConfigError> {
    let set = serde_json::from_str(&file.text)
        .map_err(|error| file.mistake(format!("expected a JWK set: {error}")))?;
    Keys::read(&set).map(Arc::new).ok_or_else(|| {
        file.mistake("expected a JWK set with an RSA, EC or Ed25519 signing key under \"keys\"")
    })
}

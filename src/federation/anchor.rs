//! One upstream: its configuration, its keys and its subordinate statements.

use std::{sync::Arc, time::Duration};

use arc_swap::{ArcSwapOption, Guard};
use tokio::sync::Mutex;
use url::Url;

use super::{
    configuration::{Configuration, Endpoints, WELL_KNOWN},
    jws::Keys,
    statement::{self, Expected, MEDIA_TYPE},
};
use crate::{
    cache::{Answer, Cache, Document, Fetch, Namespace, Origin, Resident, Subject, Wait},
    clock::Timestamp,
    config::{ConfigError, FederationUpstream, TextFile, UpstreamSettings},
    digest::{Digest, Fingerprint},
    report::Holding,
    upstream::{Cause, Failure, Reach, Request, Target, Upstream},
};

/// Statements under unknown keys make us refresh the configuration at most this often.
const KEY_REFRESH_INTERVAL: Duration = Duration::from_secs(10);

/// A trust anchor or intermediate that the operator has named as an upstream.
pub struct Anchor {
    pub id: String,
    pub cache: Arc<Cache>,
    pub upstream: Arc<Upstream>,
    pub namespace: Namespace,
    pub configuration_url: Url,
    pub configuration: Resident<Fetch<Configuration>>,
    /// The endpoints that the operator gave, which replace the advertised ones.
    given_endpoints: Option<Arc<Endpoints>>,
    pinned_keys: Option<Arc<Keys>>,
    /// The endpoints as last seen, even if the configuration has since expired or was not stored.
    known_endpoints: ArcSwapOption<Endpoints>,
    next_key_refresh: Mutex<Timestamp>,
}

impl Anchor {
    pub fn new(
        config: &FederationUpstream,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let id = config
            .entity_id
            .as_ref()
            .ok_or_else(|| mistake("expected an entity_id"))?;
        let base = id.base.url();
        let settings = config.over(defaults);
        let upstream = Upstream::configured(&cache.network, settings, base.clone(), []);
        let pinned_keys = config.jwks.as_ref().map(read_keys).transpose()?;
        let given_endpoints = given_endpoints(config).map(Arc::new);

        let given_urls = [
            &config.list_endpoint,
            &config.extended_list_endpoint,
            &config.fetch_endpoint,
        ];
        let given_urls = given_urls.map(|url| url.as_ref().map_or("", |url| url.0.as_str()));
        let pins = pinned_keys.as_ref().map(|keys| keys.digest);
        let kind = Fingerprint::new("federation").with(&id.text);
        let format_1 = kind
            .clone()
            .with(upstream.fingerprint())
            .with_all(pins)
            .with_all(given_urls);
        let namespace = Namespace::of(
            &Origin::Upstream(Arc::clone(&upstream)),
            kind.with_all(given_urls),
        )
        .checked_by(Fingerprint::new("pins").with_all(pins))
        .formerly(format_1.finish());

        let key = namespace.key(Subject::of(&id.text));
        let fetch = fetch_configuration(cache, &upstream, id.text.clone(), pinned_keys.clone());
        let anchor = Self {
            id: id.text.clone(),
            cache: Arc::clone(cache),
            upstream,
            namespace,
            configuration_url: base.join(WELL_KNOWN).map_err(mistake)?,
            configuration: Resident::new(cache, key, fetch.required()),
            known_endpoints: ArcSwapOption::new(given_endpoints.clone()),
            given_endpoints,
            pinned_keys,
            next_key_refresh: Mutex::default(),
        };
        // After a reload, the configuration is at hand already.
        anchor.remember_current_endpoints();
        Ok(anchor)
    }

    pub fn name(&self) -> &str {
        self.upstream.name()
    }

    /// Whether its endpoints come from its configuration, and not from the operator.
    pub fn advertises_endpoints(&self) -> bool {
        self.given_endpoints.is_none()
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

    pub fn holding(&self) -> Option<Holding> {
        self.advertises_endpoints().then(|| {
            self.configuration
                .report("entity configuration", self.name(), |_| 1)
        })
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

    pub fn known_endpoints(&self) -> Guard<Option<Arc<Endpoints>>> {
        self.known_endpoints.load()
    }

    /// Whether it had no extended listing when last seen.
    pub fn is_plain(&self) -> bool {
        self.known_endpoints()
            .as_ref()
            .is_some_and(|endpoints| endpoints.extended_list.is_none())
    }

    pub async fn endpoints(&self) -> Result<Arc<Endpoints>, Failure> {
        match &self.given_endpoints {
            Some(endpoints) => Ok(Arc::clone(endpoints)),
            None => Ok(self.in_force().await?.endpoints),
        }
    }

    /// The digest of the keys in its configuration, if that is at hand.
    pub fn known_keys(&self) -> Option<Digest> {
        Some(self.configuration.peek()?.value()?.parsed.keys.digest)
    }

    pub async fn keys(&self) -> Result<Arc<Keys>, Failure> {
        Ok(self.in_force().await?.keys)
    }

    /// Its keys and endpoints: those of its configuration, unless the operator has replaced them.
    async fn in_force(&self) -> Result<Configuration, Failure> {
        if let (Some(endpoints), Some(keys)) = (&self.given_endpoints, &self.pinned_keys) {
            return Ok(Configuration {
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

    /// The verified statement about `subject`.
    pub async fn statement(&self, subject: &str) -> Result<Answer<Document<()>>, Failure> {
        let configuration = self.in_force().await?;
        let result = self.statement_under(&configuration, subject).await;
        let failure = match &result {
            Ok(answer) => answer.failure.as_ref(),
            Err(failure) => Some(failure),
        };
        if failure.is_some_and(|failure| matches!(failure.cause, Cause::UnknownKey)) {
            Box::pin(self.refresh_keys()).await;
            if let Ok(renewed) = self.in_force().await
                && renewed.keys.digest != configuration.keys.digest
            {
                return self.statement_under(&renewed, subject).await;
            }
        }
        result
    }

    /// After a rollover, the issuer's configuration has a key that our copy lacks.
    async fn refresh_keys(&self) {
        let uses_configuration = self.advertises_endpoints() || self.pinned_keys.is_none();
        let mut next = self.next_key_refresh.lock().await;
        if uses_configuration && self.cache.now() >= *next {
            let _ = self.configuration.refresh().await;
            *next = self.cache.now() + KEY_REFRESH_INTERVAL;
        }
    }

    async fn statement_under(
        &self,
        configuration: &Configuration,
        subject: &str,
    ) -> Result<Answer<Document<()>>, Failure> {
        let Configuration { keys, endpoints } = configuration;
        let Some(endpoint) = &endpoints.fetch else {
            return Err(Failure::invalid("it has no fetch endpoint").of(self.name()));
        };
        // A key that the issuer withdraws takes the statements that it signed along.
        let statements = self
            .namespace
            .variant_verified_by(Fingerprint::new("statement"), keys.digest);
        let key = statements.key(Subject::of(subject));
        let source = || self.fetch_statement(endpoint, configuration, subject);
        self.cache.get(&key, Wait::Fully, source).await
    }

    fn fetch_statement(
        &self,
        endpoint: &Url,
        configuration: &Configuration,
        subject: &str,
    ) -> Fetch<()> {
        let mut url = endpoint.clone();
        url.query_pairs_mut().append_pair("sub", subject);
        let target = Target::At(Box::new(url), configuration.endpoints.reach);
        let request = Request::get(target, MEDIA_TYPE);
        let origin = Origin::Upstream(Arc::clone(&self.upstream));

        let issuer = self.id.clone();
        let subject = subject.to_owned();
        let keys = Arc::clone(&configuration.keys);
        let nesting = self.cache.network.limits.nesting;
        Fetch::new(&self.cache.network, origin, request, move |payload, now| {
            let expected = Expected {
                issuer: &issuer,
                subject: &subject,
                now,
                nesting,
            };
            let expiry = expected.verify(statement::text(&payload.body), &keys)?;
            Ok(Some(statement::checked((), expiry)))
        })
    }
}

fn fetch_configuration(
    cache: &Cache,
    upstream: &Arc<Upstream>,
    id: String,
    pinned_keys: Option<Arc<Keys>>,
) -> Fetch<Configuration> {
    let origin = Origin::Upstream(Arc::clone(upstream));
    let request = Request::get(Target::Below(WELL_KNOWN.into()), MEDIA_TYPE);
    let nesting = cache.network.limits.nesting;
    Fetch::new(&cache.network, origin, request, move |payload, now| {
        let expected = Expected {
            issuer: &id,
            subject: &id,
            now,
            nesting,
        };
        Configuration::check(payload, &expected, pinned_keys.as_ref()).map(Some)
    })
}

fn given_endpoints(config: &FederationUpstream) -> Option<Endpoints> {
    if config.list_endpoint.is_none() && config.extended_list_endpoint.is_none() {
        return None;
    }
    Some(Endpoints {
        list: config.list_endpoint.clone().map(|url| url.0),
        extended_list: config.extended_list_endpoint.clone().map(|url| url.0),
        fetch: config.fetch_endpoint.clone().map(|url| url.0),
        others: Vec::new(),
        reach: Reach::Anywhere,
    })
}

fn read_keys(file: &TextFile) -> Result<Arc<Keys>, ConfigError> {
    let set = serde_json::from_str(&file.text)
        .map_err(|error| file.mistake(format!("expected a JWK set: {error}")))?;
    Keys::read(&set).map(Arc::new).ok_or_else(|| {
        file.mistake("expected a JWK set with an RSA or EC signing key under \"keys\"")
    })
}

fn mistake(problem: impl ToString) -> ConfigError {
    ConfigError::new("[[federation.upstream]]", problem.to_string())
}

//! Asking one entity, through the cache, for its configuration and its subordinate statements.

use std::{sync::Arc, time::Duration};

use http::HeaderValue;
use url::Url;

use super::{
    configuration::{Configuration, Owner},
    configured::Configured,
    endpoints::{Endpoint, Endpoints, Kind, WELL_KNOWN},
    readable,
    statement::{self, Expected, MEDIA_TYPE},
};
use crate::{
    base_url::BaseUrl,
    cache::{Answer, Cache, Document, Fetch, Key, Namespace, Origin, Source, Subject, Wait},
    config::{ConfigError, FederationUpstream, UpstreamSettings},
    digest::Fingerprint,
    upstream::{Cause, Failure, Hosts, Reach, Request, Target, Upstream},
};

/// Bad signatures make us refresh their issuer's configuration at most this often.
const KEY_REFRESH_INTERVAL: Duration = Duration::from_secs(10);

/// An entity that the mount may contact. It holds no document itself, so it is cheap to make.
pub struct Entity {
    pub id: Arc<str>,
    /// Its identifier as a URL.
    pub base: BaseUrl,
    pub cache: Arc<Cache>,
    /// The server at `base`.
    pub upstream: Arc<Upstream>,
    pub namespace: Namespace,
    introduction: Introduction,
}

/// How the mount came to know an entity.
enum Introduction {
    /// The operator has named it as an upstream.
    Configured(Box<Configured>),
    /// It lives under the host of an upstream, and a client has asked for it there.
    Hosted,
    /// A verified superior has vouched for it, in a statement that may point as far as `reach`.
    Discovered { hosts: Arc<Hosts>, reach: Reach },
}

/// How current a document has to be.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// Fresh, as for a client.
    Current,
    /// Any copy will do that can still stand in for long enough.
    Reserve,
}

/// What is asked of a fetch endpoint.
#[derive(Clone, Copy)]
pub struct About<'a> {
    pub subject: &'a str,
    /// The `aud` that some anchors take, and put into the statement.
    pub audience: Option<&'a str>,
}

impl<'a> About<'a> {
    pub fn subject(subject: &'a str) -> Self {
        Self {
            subject,
            audience: None,
        }
    }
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
            upstream: Arc::clone(&self.upstream),
            namespace: self.namespace.variant(Fingerprint::new("hosted").with(id)),
            introduction: Introduction::Hosted,
        }))
    }

    /// The entity `id` in the tree below this one, for which a superior has vouched.
    pub fn discovered(
        &self,
        id: &str,
        reach: Reach,
        hosts: &Arc<Hosts>,
    ) -> Result<Arc<Self>, Failure> {
        let base: Option<BaseUrl> = id.parse().ok();
        let Some(base) = base.filter(|base| base.is_https() || !self.base.is_https()) else {
            return Err(Failure::invalid("its subject is no entity identifier"));
        };
        Ok(Arc::new(Self {
            id: id.into(),
            cache: Arc::clone(&self.cache),
            upstream: hosts.get(base.url(), reach),
            base,
            namespace: self
                .namespace
                .variant(Fingerprint::new("discovered").with(id)),
            introduction: Introduction::Discovered {
                hosts: Arc::clone(hosts),
                reach,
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

    /// One of its documents, from the cache.
    pub async fn get<S: Source>(
        &self,
        key: &Key,
        need: Need,
        source: impl FnOnce() -> S,
    ) -> Result<Answer<S::Value>, Failure> {
        match need {
            Need::Current => self.cache.get(key, Wait::Fully, source).await,
            Need::Reserve => Box::pin(self.cache.reserve(key, source(), async {})).await,
        }
    }

    /// Its entity configuration, verified. That of an upstream is always current.
    pub async fn configuration(
        &self,
        need: Need,
    ) -> Result<Answer<Document<Configuration>>, Failure> {
        match self.configured() {
            Some(configured) => configured.configuration.get().await,
            None => {
                self.get(&self.configuration_key(), need, || {
                    self.fetch_configuration()
                })
                .await
            }
        }
    }

    /// Revalidates the expired copies of its configuration and of its statement about `subordinate`, both at once.
    pub async fn revalidate_copies(&self, subordinate: Option<&str>) {
        let copy = self
            .cache
            .peek::<Document<Configuration>>(&self.configuration_key());
        let Some(document) = copy.and_then(|copy| copy.value.clone()) else {
            return;
        };
        let statement = async {
            let about = About::subject(subordinate?);
            self.cache
                .peek::<Document<()>>(&self.statement_key(&document.parsed, about))?;
            self.statement_under(&document.parsed, about, Need::Current)
                .await
                .ok()
        };
        let _ = tokio::join!(self.configuration(Need::Current), statement);
    }

    fn configuration_key(&self) -> Key {
        self.namespace.key(Subject::of(&*self.id))
    }

    fn fetch_configuration(&self) -> Fetch<Configuration> {
        let endpoint = self.configuration_endpoint();
        let (upstream, request) = self.request(&endpoint, endpoint.url.clone(), MEDIA_TYPE);
        let owner = match self.introduction {
            Introduction::Hosted => Owner::At(self.base.clone()),
            _ => Owner::Named {
                id: Arc::clone(&self.id),
                pinned: None,
            },
        };
        owner.fetch(&self.cache, &upstream, request)
    }

    pub fn configuration_endpoint(&self) -> Endpoint {
        let mut url = self.base.url().clone();
        url.set_path(&format!("{}{WELL_KNOWN}", self.base.url().path()));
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

    /// Its statement about a subordinate, verified. The subject must not be the entity itself.
    pub async fn statement(
        self: &Arc<Self>,
        about: About<'_>,
    ) -> Result<Answer<Document<()>>, Failure> {
        self.with_current_keys(|configuration| async move {
            self.statement_under(&configuration, about, Need::Current)
                .await
        })
        .await
    }

    /// Runs `ask`, which gets something that this entity signs. If the signature is bad, the entity may
    /// have a key that our copy of its configuration lacks, under a new `kid` or an old one. The copy
    /// is then refreshed, and `ask` is run again.
    pub async fn with_current_keys<V, F>(
        self: &Arc<Self>,
        ask: impl Fn(Configuration) -> F,
    ) -> Result<Answer<V>, Failure>
    where
        F: Future<Output = Result<Answer<V>, Failure>>,
    {
        let configuration = self.in_force().await?;
        let keys = configuration.keys.digest;
        let result = ask(configuration).await;
        if has_bad_signature(&result) {
            Box::pin(self.refresh_keys()).await;
            if let Ok(renewed) = self.in_force().await
                && renewed.keys.digest != keys
            {
                return Box::pin(ask(renewed)).await;
            }
        }
        result
    }

    /// The cache keeps a note of the refresh for as long as no other may follow.
    pub async fn refresh_keys(self: &Arc<Self>) {
        let note = self.namespace.derived(Fingerprint::new("key refresh"));
        let entity = Arc::clone(self);
        let refresh = async move {
            entity.refresh_configuration().await;
            Ok(((), entity.cache.now() + KEY_REFRESH_INTERVAL))
        };
        let _ = self
            .cache
            .derive(&note.key(Subject::of(&*self.id)), || refresh)
            .await;
    }

    /// A failure shows in the next use of the configuration.
    async fn refresh_configuration(&self) {
        let _ = match self.configured() {
            Some(configured) if !configured.uses_configuration() => return,
            Some(configured) => configured.configuration.refresh().await,
            None => {
                self.cache
                    .refresh(&self.configuration_key(), self.fetch_configuration())
                    .await
            }
        };
    }

    /// Its statement, verified under the keys of just this `configuration`.
    pub async fn statement_under(
        &self,
        configuration: &Configuration,
        about: About<'_>,
        need: Need,
    ) -> Result<Answer<Document<()>>, Failure> {
        let Some(endpoint) = configuration.endpoints.get(Kind::Fetch) else {
            return Err(Failure::invalid("it has no fetch endpoint").of(self.name()));
        };
        let source = || {
            let fetch = self.fetch_statement(endpoint, configuration, about);
            if self.configured().is_none() || about.audience.is_some() {
                return fetch;
            }
            fetch.on_change(self.cache.watcher(self.name().into(), readable::changes))
        };
        self.get(&self.statement_key(configuration, about), need, source)
            .await
    }

    /// A key that the issuer withdraws takes the statements that it signed along.
    fn statement_key(&self, configuration: &Configuration, about: About<'_>) -> Key {
        let kind = match about.audience {
            None => Fingerprint::new("statement"),
            Some(audience) => Fingerprint::new("statement for").with(audience),
        };
        let keys = &configuration.keys;
        let format_1 = self
            .namespace
            .variant(kind.clone().with(keys.digest_in_format_1));
        let statements = self
            .namespace
            .variant_verified_by(kind, keys.digest)
            .formerly_like(&format_1);
        statements.key(Subject::of(about.subject))
    }

    fn fetch_statement(
        &self,
        endpoint: &Endpoint,
        configuration: &Configuration,
        about: About<'_>,
    ) -> Fetch<()> {
        let mut url = endpoint.url.clone();
        url.query_pairs_mut().append_pair("sub", about.subject);
        // Older drafts demand `iss`, and later ones must ignore it.
        if !endpoint.url.query_pairs().any(|(name, _)| name == "iss") {
            url.query_pairs_mut().append_pair("iss", &configuration.id);
        }
        if let Some(audience) = about.audience {
            url.query_pairs_mut().append_pair("aud", audience);
        }
        let (upstream, mut request) = self.request(endpoint, url, MEDIA_TYPE);
        request.is_custom |= about.audience.is_some();

        let issuer = configuration.clone();
        let subject = about.subject.to_owned();
        let network = &self.cache.network;
        let nesting = network.limits.nesting;
        Fetch::new(
            network,
            Origin::Upstream(upstream),
            request,
            move |payload, now| {
                let expected = Expected {
                    issuer: &issuer.id,
                    subject: &subject,
                    now,
                    nesting,
                };
                let expiry = expected.verify(statement::text(&payload.body), &issuer.keys)?;
                Ok(Some(statement::checked((), expiry)))
            },
        )
    }
}

/// Whether the upstream's latest answer was refused for its signature, be there a copy or not.
pub fn has_bad_signature<V>(result: &Result<Answer<V>, Failure>) -> bool {
    let failure = match result {
        Ok(answer) => answer.failure.as_ref(),
        Err(failure) => Some(failure),
    };
    failure.is_some_and(|failure| matches!(failure.cause, Cause::UnknownKey | Cause::Untrusted))
}

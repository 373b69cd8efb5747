//! One upstream: its configuration, its keys and its subordinate statements.

use std::{sync::Arc, time::Duration};

use arc_swap::{ArcSwapOption, Guard};
use tokio::sync::Mutex;
use url::Url;

use super::{
    jws::Keys,
    statement::{self, Configuration, Endpoints, Expected, MEDIA_TYPE},
};
use crate::{
    cache::{Answer, Cache, Document, Fetch, Namespace, Origin, Resident, Subject, Wait},
    clock::Timestamp,
    config::{ConfigError, FederationUpstream, TextFile, UpstreamSettings},
    digest::{Digest, Fingerprint},
    report::Holding,
    upstream::{Cause, Failure, Reach, Request, Target, Upstream},
};

const WELL_KNOWN: &str = ".well-known/openid-federation";

/// Statements under unknown keys make us refresh the configuration at most this often.
const KEY_REFRESH_INTERVAL: Duration = Duration::from_secs(10);

pub struct Anchor {
    pub id: String,
    pub cache: Arc<Cache>,
    pub upstream: Arc<Upstream>,
    pub namespace: Namespace,
    pub configuration_url: Url,
    pub configuration: Resident<Fetch<Configuration>>,
    /// The endpoints that the operator gave, which replace the advertised ones.
    direct: Option<Arc<Endpoints>>,
    pinned: Option<Arc<Keys>>,
    /// The endpoints as last seen, even if the configuration has since expired or was not to be stored.
    known: ArcSwapOption<Endpoints>,
    next_key_refresh: Mutex<Timestamp>,
}

impl Anchor {
    pub fn new(
        config: &FederationUpstream,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let mistake = |problem: &dyn ToString| {
            ConfigError::new("[[federation.upstream]]", problem.to_string())
        };
        let id = config
            .entity_id
            .as_ref()
            .ok_or_else(|| mistake(&"expected an entity_id"))?;
        let upstream = Upstream::configured(
            &cache.network,
            config.over(defaults),
            id.base.url().clone(),
            [],
        );
        let pinned = config.jwks.as_ref().map(read_keys).transpose()?;
        let [list, extended_list, fetch] = [
            &config.list_endpoint,
            &config.extended_list_endpoint,
            &config.fetch_endpoint,
        ]
        .map(|url| url.as_ref().map(|url| url.0.clone()));
        let rules = Fingerprint::new("federation")
            .with(&id.text)
            .with(upstream.fingerprint())
            .with_all(pinned.iter().map(|keys| keys.digest))
            .with_all(
                [&list, &extended_list, &fetch].map(|url| url.as_ref().map_or("", Url::as_str)),
            );
        let namespace = Namespace::new(upstream.name(), rules.finish());
        let direct = (list.is_some() || extended_list.is_some()).then(|| {
            Arc::new(Endpoints {
                list,
                extended_list,
                fetch,
                others: Vec::new(),
                reach: Reach::Anywhere,
            })
        });

        let (issuer, trusted, nesting) = (
            id.text.clone(),
            pinned.clone(),
            cache.network.limits.nesting,
        );
        let request = Request::get(Target::Below(WELL_KNOWN.into()), MEDIA_TYPE);
        let fetch = Fetch::new(
            &cache.network,
            Origin::Upstream(Arc::clone(&upstream)),
            request,
            move |payload, now| {
                Configuration::check(
                    payload,
                    &Expected {
                        issuer: &issuer,
                        subject: &issuer,
                        now,
                        nesting,
                    },
                    trusted.as_ref(),
                )
            },
        );
        let anchor = Self {
            configuration: Resident::new(
                cache,
                namespace.key(Subject::of(&id.text)),
                fetch.required(),
            ),
            configuration_url: id
                .base
                .url()
                .join(WELL_KNOWN)
                .map_err(|error| mistake(&error))?,
            known: ArcSwapOption::new(direct.clone()),
            id: id.text.clone(),
            cache: Arc::clone(cache),
            next_key_refresh: Mutex::default(),
            upstream,
            namespace,
            direct,
            pinned,
        };
        anchor
            .configuration
            .peek()
            .inspect(|answer| anchor.remember(answer));
        Ok(anchor)
    }

    pub fn name(&self) -> &str {
        self.upstream.name()
    }

    pub fn is_discovered(&self) -> bool {
        self.direct.is_none()
    }

    pub async fn keep_fresh(&self) {
        if self.is_discovered() {
            self.configuration.keep_fresh("entity configuration").await;
            self.configuration
                .peek()
                .inspect(|answer| self.remember(answer));
        }
    }

    pub fn holding(&self) -> Option<Holding> {
        self.is_discovered().then(|| {
            self.configuration
                .report("entity configuration", self.name(), |_| 1)
        })
    }

    fn remember(&self, answer: &Answer<Document<Configuration>>) {
        if let Some(endpoints) = answer
            .value()
            .filter(|_| self.is_discovered())
            .map(|document| &document.parsed.endpoints)
            && self
                .known
                .load()
                .as_ref()
                .is_none_or(|known| !Arc::ptr_eq(known, endpoints))
        {
            self.known.store(Some(Arc::clone(endpoints)));
        }
    }

    pub fn known_endpoints(&self) -> Guard<Option<Arc<Endpoints>>> {
        self.known.load()
    }

    /// Whether it had no extended listing when last seen.
    pub fn is_plain(&self) -> bool {
        self.known
            .load()
            .as_ref()
            .is_some_and(|endpoints| endpoints.extended_list.is_none())
    }

    pub async fn endpoints(&self) -> Result<Arc<Endpoints>, Failure> {
        match &self.direct {
            Some(endpoints) => Ok(Arc::clone(endpoints)),
            None => Ok(self.parsed().await?.endpoints),
        }
    }

    /// The digest of the keys in its configuration, as far as that is at hand.
    pub fn known_keys(&self) -> Option<Digest> {
        Some(self.configuration.peek()?.value()?.parsed.keys.digest)
    }

    pub async fn keys(&self) -> Result<Arc<Keys>, Failure> {
        Ok(self.parsed().await?.keys)
    }

    async fn parsed(&self) -> Result<Configuration, Failure> {
        if let (Some(endpoints), Some(keys)) = (&self.direct, &self.pinned) {
            return Ok(Configuration {
                keys: Arc::clone(keys),
                endpoints: Arc::clone(endpoints),
            });
        }
        let answer = self.configuration.get().await?;
        self.remember(&answer);
        let Configuration { keys, endpoints } = &answer.required()?.parsed;
        Ok(Configuration {
            keys: Arc::clone(keys),
            endpoints: Arc::clone(self.direct.as_ref().unwrap_or(endpoints)),
        })
    }

    /// The verified statement about `subject`.
    pub async fn statement(&self, subject: &str) -> Result<Answer<Document<()>>, Failure> {
        let parsed = self.parsed().await?;
        let result = self.statement_under(&parsed, subject).await;
        let failure = result
            .as_ref()
            .map_or_else(Some, |answer| answer.failure.as_ref());
        if failure.is_some_and(|failure| matches!(failure.cause, Cause::UnknownKey)) {
            Box::pin(self.refresh_keys()).await;
            if let Some(new) = self
                .parsed()
                .await
                .ok()
                .filter(|new| new.keys.digest != parsed.keys.digest)
            {
                return self.statement_under(&new, subject).await;
            }
        }
        result
    }

    /// After a rollover, the issuer's configuration has a key that our copy lacks.
    async fn refresh_keys(&self) {
        let mut next = self.next_key_refresh.lock().await;
        if self.cache.now() >= *next && (self.is_discovered() || self.pinned.is_none()) {
            let _ = self.configuration.refresh().await;
            *next = self.cache.now() + KEY_REFRESH_INTERVAL;
        }
    }

    async fn statement_under(
        &self,
        parsed: &Configuration,
        subject: &str,
    ) -> Result<Answer<Document<()>>, Failure> {
        let Configuration { keys, endpoints } = parsed;
        let endpoint = endpoints
            .fetch
            .as_ref()
            .ok_or_else(|| Failure::invalid("it has no fetch endpoint").of(self.name()))?;
        // A key that the issuer withdraws takes the statements that it signed along.
        let key = self
            .namespace
            .variant(Fingerprint::new("statement").with(keys.digest))
            .key(Subject::of(subject));
        let fetch = || {
            let mut url = endpoint.clone();
            url.query_pairs_mut().append_pair("sub", subject);
            let request = Request::get(Target::At(Box::new(url), endpoints.reach), MEDIA_TYPE);
            let (issuer, subject, keys) = (self.id.clone(), subject.to_owned(), Arc::clone(keys));
            let nesting = self.cache.network.limits.nesting;
            Fetch::new(
                &self.cache.network,
                Origin::Upstream(Arc::clone(&self.upstream)),
                request,
                move |payload, now| {
                    let expected = Expected {
                        issuer: &issuer,
                        subject: &subject,
                        now,
                        nesting,
                    };
                    Ok(statement::checked(
                        (),
                        expected.verify(statement::text(&payload.body), &keys)?,
                    ))
                },
            )
        };
        self.cache.get(&key, Wait::Fully, fetch).await
    }
}

fn read_keys(file: &TextFile) -> Result<Arc<Keys>, ConfigError> {
    let set = serde_json::from_str(&file.text)
        .map_err(|error| file.mistake(format!("expected a JWK set: {error}")))?;
    Keys::read(&set).map(Arc::new).ok_or_else(|| {
        file.mistake("expected a JWK set with an RSA or EC signing key under \"keys\"")
    })
}

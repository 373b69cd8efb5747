//! One server of an upstream, and whether a request may go to it now.

use std::{ops::Deref, sync::Arc};

use tokio::{
    sync::{AcquireError, Semaphore, SemaphorePermit},
    time::timeout,
};
use url::{Position, Url};

use super::{
    Cause, Client, Failure, Purpose, Reach, Request, Response, Target,
    auth::Login,
    health::Health,
    identity::{Grants, identity},
    trip::{Errors, Trip},
};
use crate::{
    budget::{Budget, Spent},
    config::UpstreamSettings,
    digest::{Digest, Fingerprint},
};

/// One server of an upstream, with the limits on how it is asked. Clones share those limits.
#[derive(Clone)]
pub struct Mirror(pub(super) Arc<MirrorState>);

impl Deref for Mirror {
    type Target = MirrorState;

    fn deref(&self) -> &MirrorState {
        &self.0
    }
}

/// What the clones of a [`Mirror`] share.
pub struct MirrorState {
    pub(super) url: Url,
    /// Which addresses `url` may lead to.
    pub(super) reach: Reach,
    pub(super) client: Arc<Client>,
    pub(super) health: Arc<Health>,
    admission: Admission,
    grants: Grants,
    /// Whether it is in the status report, and with it the servers that it redirects to.
    is_listed: bool,
}

/// What a request needs before it may go to a server.
struct Admission {
    /// One for each request that may be under way.
    permits: Semaphore,
    /// Any request but a lookup needs one of these too. They leave a quarter of `permits` to
    /// lookups, which slow searches therefore cannot hold up.
    other_permits: Semaphore,
    budget: Option<Budget>,
    login: Login,
}

/// A request's place among those under way.
struct Permits<'a> {
    _any: SemaphorePermit<'a>,
    _other: Option<SemaphorePermit<'a>>,
}

impl Mirror {
    pub fn new(client: &Arc<Client>, url: Url, reach: Reach) -> Self {
        Self::build(client, url, reach, true)
    }

    /// A server whose health is its own, and in no report.
    pub(super) fn unlisted(client: &Arc<Client>, url: Url, reach: Reach) -> Self {
        Self::build(client, url, reach, false)
    }

    fn build(client: &Arc<Client>, url: Url, reach: Reach, is_listed: bool) -> Self {
        let network = &client.network;
        let settings = &client.settings;
        // A query may hold a token, so it is no part of the name.
        let name = &url[..Position::AfterPath];
        let is_learned = reach != Reach::Anywhere;
        let admission = Admission {
            permits: Semaphore::new(settings.max_concurrent),
            other_permits: Semaphore::new(settings.max_concurrent - settings.max_concurrent / 4),
            budget: settings
                .budget
                .map(|rate| Budget::new(rate, &network.clock)),
            login: Login::default(),
        };
        let health = if is_listed {
            network.health_of(name, way_and_proxy(settings), is_learned)
        } else {
            Arc::new(Health::new(name, true, &network.clock))
        };
        let server = Arc::new(MirrorState {
            health,
            is_listed,
            admission,
            grants: Grants::of(&url, settings),
            client: Arc::clone(client),
            url,
            reach,
        });
        server.health.trials.add_mirror(&server);
        Self(server)
    }

    pub fn name(&self) -> &str {
        &self.health.name
    }

    pub fn settings(&self) -> &UpstreamSettings {
        &self.client.settings
    }

    pub(super) fn identity(&self) -> Digest {
        identity(&self.url, self.settings())
    }

    /// What its answers rely on.
    pub fn grants(&self) -> &Grants {
        &self.grants
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    /// Notes that a document from this server failed its check.
    pub fn reject(&self, failure: Failure) -> Failure {
        if failure.is_bad_document() {
            self.health.reject(&failure);
        }
        failure.of(self.name())
    }

    /// A success, a 304 or an absence. Any other status is a failure.
    pub async fn send(&self, request: &Request) -> Result<Response, Failure> {
        let result = self.send_politely(request, Errors::AreFailures).await;
        result.map_err(|failure| self.reject(failure))
    }

    /// The response with any status, for a caller that passes it on as it is.
    pub async fn relay(&self, request: &Request) -> Result<Response, Failure> {
        let result = self.send_politely(request, Errors::ArePassedOn).await;
        result.map_err(|failure| self.reject(failure))
    }

    async fn send_politely(&self, request: &Request, errors: Errors) -> Result<Response, Failure> {
        let (url, reach) = self.locate(&request.target)?;
        let _permits = self.admit(request).await?;
        let result = Trip::new(self, request, errors, &url, reach).run().await;
        let has_failed = !result
            .as_ref()
            .is_ok_and(|own| !own.status.is_server_error() && !own.is_web_page(request));
        if has_failed && self.is_listed && self.health.is_ailing(request.purpose) {
            self.health
                .trials
                .note_failure(request, self.settings().retry_interval);
        } else if !has_failed && self.is_listed {
            self.health.trials.note_success(request);
        }
        result
    }

    /// The URL of `target`, and the addresses that it may lead to.
    fn locate(&self, target: &Target) -> Result<(Url, Reach), Failure> {
        match target {
            Target::Below(path) => {
                let url = Url::parse(&[self.url.as_str(), path].concat());
                Ok((url.map_err(Failure::invalid)?, self.reach))
            }
            Target::At(url, reach) => Ok((Url::clone(url), *reach)),
        }
    }

    /// Waits for a permit, unless the server's health or budget forbids a request.
    async fn admit(&self, request: &Request) -> Result<Permits<'_>, Failure> {
        let (purpose, settings) = (request.purpose, self.settings());
        if !request.is_trial {
            self.health.check(purpose)?;
        }
        let Ok(Ok(permits)) = timeout(settings.silence_timeout, self.permits(purpose)).await else {
            let limit = settings.max_concurrent;
            return Err(Failure::busy(format!(
                "max_concurrent ({limit}) requests are under way"
            )));
        };
        // The server may have gone down while this request waited.
        self.health.admit(request, settings)?;
        self.spend()?;
        Ok(permits)
    }

    async fn permits(&self, purpose: Purpose) -> Result<Permits<'_>, AcquireError> {
        let other = match purpose {
            Purpose::Lookup => None,
            _ => Some(self.admission.other_permits.acquire().await?),
        };
        Ok(Permits {
            _any: self.admission.permits.acquire().await?,
            _other: other,
        })
    }

    /// Takes one request from the budget.
    pub(super) fn spend(&self) -> Result<(), Failure> {
        match self.admission.budget.as_ref().map(Budget::spend) {
            Some(Err(Spent(wait))) => Err(Failure::new(
                Cause::Withheld(wait),
                "its budget of requests is spent",
            )),
            _ => Ok(()),
        }
    }

    pub(super) fn login(&self) -> &Login {
        &self.admission.login
    }

    /// The health of the server at `origin`, to which this one has redirected.
    pub(super) fn health_of_target(&self, origin: &str) -> Arc<Health> {
        let name = format!("{origin} (redirect target)");
        let network = &self.client.network;
        let target = if self.is_listed {
            network.health_of(&name, way_and_proxy(self.settings()), true)
        } else {
            let known = self.health.target_named(&name);
            known.unwrap_or_else(|| Arc::new(Health::new(&name, true, &network.clock)))
        };
        self.health.note_target(&target);
        target
    }
}

/// Servers that are reached in different ways may differ in health.
fn way_and_proxy(settings: &UpstreamSettings) -> Digest {
    Fingerprint::new("way")
        .with_all(settings.proxy_url().map(Url::as_str))
        .with_all(settings.ca.iter().flat_map(|ca| &ca.all))
        .with_all(
            settings
                .identity
                .iter()
                .flat_map(|identity| &identity.chain.all),
        )
        .with_all(
            settings
                .connect_to
                .iter()
                .map(|(host, port)| format!("{host}:{port}")),
        )
        .finish()
}

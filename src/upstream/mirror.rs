//! One server of an upstream, and the course of a request to it.

use std::{sync::Arc, time::Instant};

use http::{HeaderMap, Method, StatusCode, header};
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};
use url::{Host, Position, Url};

use super::{
    Bulk, Cause, Client, Failure, Reach, Request, Response, Target,
    address::literal,
    auth::Login,
    body::{Body, Buffer},
    client::Route,
    health::Health,
    identity::{Grants, identity},
    retry_after,
};
use crate::{
    base_url::check_http,
    budget::{Budget, Spent},
    clock::Timestamp,
    config::UpstreamSettings,
    digest::{Digest, Fingerprint},
};

/// Of a body that is no document, no more than this is read.
const ERROR_BODY: (usize, &str) = (64 * 1024, "the limit on error bodies");

/// One server of an upstream, with the limits on how it is asked.
pub struct Mirror {
    url: Url,
    /// Which addresses `url` may lead to.
    reach: Reach,
    client: Arc<Client>,
    health: Arc<Health>,
    /// One for each request that may be under way.
    permits: Semaphore,
    budget: Option<Budget>,
    login: Login,
    grants: Grants,
}

impl Mirror {
    pub fn new(client: &Arc<Client>, url: Url, reach: Reach) -> Self {
        let network = &client.network;
        let settings = &client.settings;
        let way = way(settings)
            .with_all(settings.proxy_url().map(Url::as_str))
            .finish();
        // A query may hold a token, so it is no part of the name.
        let name = &url[..Position::AfterPath];
        let is_learned = reach != Reach::Anywhere;
        Self {
            health: network.health_of(name, way, is_learned),
            permits: Semaphore::new(settings.max_concurrent),
            budget: settings
                .budget
                .map(|rate| Budget::new(rate, &network.clock)),
            login: Login::default(),
            grants: Grants::of(&url, settings),
            client: Arc::clone(client),
            url,
            reach,
        }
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

    pub(super) fn is_ailing(&self) -> bool {
        self.health.is_ailing(self.now())
    }

    pub(super) fn fingerprint(&self) -> Digest {
        let settings = self.settings();
        let lifetimes = &settings.lifetimes;
        // Not the other times, so that an operator can lengthen stale_if_error in an outage.
        let times = [
            lifetimes.min.as_secs(),
            lifetimes.max.as_secs(),
            lifetimes.stale_if_error.is_zero().into(),
        ];
        way(settings)
            .with(self.url.as_str())
            .with_all(
                settings
                    .credentials
                    .iter()
                    .flat_map(|login| [&login.username, login.password.reveal()]),
            )
            .with_number(settings.allow_private_addresses.into())
            .with_all(times.map(u64::to_le_bytes))
            .finish()
    }

    /// Notes that a document from this server failed its check.
    pub fn reject(&self, failure: Failure) -> Failure {
        if failure.is_bad_document() {
            self.health.reject(&failure, self.now());
        }
        failure.of(self.name())
    }

    /// A success, a 304 or an absence. Any other status is a failure.
    pub async fn send(&self, request: &Request) -> Result<Response, Failure> {
        self.send_politely(request)
            .await
            .map_err(|failure| self.reject(failure))
    }

    fn now(&self) -> Timestamp {
        self.client.network.clock.now()
    }

    async fn send_politely(&self, request: &Request) -> Result<Response, Failure> {
        let settings = self.settings();
        let (url, reach) = self.locate(&request.target)?;
        let _permit = self.admit().await?;
        let (setting, limit) = match request.bulk {
            Bulk::Document => ("document_timeout", settings.document_timeout),
            Bulk::Aggregate => ("bulk_timeout", settings.bulk_timeout),
        };
        let started = Instant::now();
        let result = timeout(limit, self.follow(request, url.clone(), reach))
            .await
            .unwrap_or_else(|_| Err(Failure::timeout(setting, limit)))
            .and_then(|response| self.judge(request, response));
        let counted_url = (!request.is_custom).then_some(&url);
        let failure = result.as_ref().err();
        self.health.record(
            counted_url,
            failure,
            started.elapsed(),
            self.now(),
            settings,
        );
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
    async fn admit(&self) -> Result<SemaphorePermit<'_>, Failure> {
        let settings = self.settings();
        self.health.check(self.now())?;
        let Ok(Ok(permit)) = timeout(settings.silence_timeout, self.permits.acquire()).await else {
            let limit = settings.max_concurrent;
            return Err(Failure::busy(format!(
                "max_concurrent ({limit}) requests are under way"
            )));
        };
        // The server may have gone down while this request waited.
        self.health.admit(self.now(), settings)?;
        if let Some(Err(Spent(wait))) = self.budget.as_ref().map(Budget::spend) {
            return Err(Failure::new(
                Cause::Withheld(wait),
                "its budget of requests is spent",
            ));
        }
        Ok(permit)
    }

    /// Turns an error status into a failure, and obeys its `Retry-After`.
    fn judge(&self, request: &Request, response: Response) -> Result<Response, Failure> {
        let status = response.status;
        if status.is_success() || status == StatusCode::NOT_MODIFIED || response.is_absence() {
            return Ok(response);
        }
        // A limit on one caller's credentials is no limit on the others.
        if matches!(status.as_u16(), 429 | 503)
            && request.on_behalf_of.is_none()
            && let Some(wait) = retry_after(&response.headers, response.received)
        {
            let wait = wait.min(self.settings().max_pause);
            self.health.pause(response.received, wait);
        }
        Err(Failure::from_status(response))
    }

    /// Asks for `url`, and then for each location that it redirects to.
    async fn follow(
        &self,
        request: &Request,
        mut url: Url,
        mut reach: Reach,
    ) -> Result<Response, Failure> {
        let max_redirects = self.settings().max_redirects;
        for _ in 0..=max_redirects {
            let home = url[..Position::AfterPort] == self.url[..Position::AfterPort];
            let route = Route {
                home,
                reach: if home { self.reach } else { reach },
                tls: url.scheme() == "https",
            };
            let mut response = self.exchange(request, &url, route).await?;
            if home
                && response.status == StatusCode::UNAUTHORIZED
                && self.login.learn(self.settings(), &response.headers)
            {
                response = self.exchange(request, &url, route).await?;
            }
            let is_redirect = request.method == Method::GET
                && matches!(response.status.as_u16(), 301..=303 | 307 | 308);
            let location = response.headers.get(header::LOCATION);
            let Some(location) = location.filter(|_| is_redirect) else {
                return Ok(response);
            };
            url = redirect(&url, location.as_bytes())?;
            reach = response.reach;
        }
        Err(Failure::invalid(format!(
            "it redirects more than max_redirects ({max_redirects}) times"
        )))
    }

    /// Sends one request to one URL, and reads the whole response.
    async fn exchange(
        &self,
        request: &Request,
        url: &Url,
        route: Route,
    ) -> Result<Response, Failure> {
        let settings = self.settings();
        if let Some(address) = literal(url) {
            route.reach.permit(address).map_err(Failure::invalid)?;
        }
        let pool = self.client.pool(route)?;
        let mut sent = pool.execute(self.prepare(request, url, route)).await;
        // A server may close an idle connection just as we reuse it.
        if let Err(error) = &sent
            && request.method == Method::GET
            && !error.is_connect()
            && !error.is_timeout()
        {
            sent = pool.execute(self.prepare(request, url, route)).await;
        }
        let mut response = sent.map_err(|error| self.transport_failure(&error))?;

        let source = if settings.proxy.is_some() {
            literal(url)
        } else {
            response.remote_addr().map(|peer| peer.ip())
        };
        let body = self.read_body(request.bulk, &mut response).await?;
        Ok(Response {
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            body: body.bytes,
            reach: Reach::of_document(source, settings.allow_private_addresses),
            received: self.now(),
            _reservation: body.reservation,
        })
    }

    /// The body of an error is optional: one that is too long or broken counts as empty.
    async fn read_body(
        &self,
        bulk: Bulk,
        response: &mut reqwest::Response,
    ) -> Result<Body, Failure> {
        let network = &self.client.network;
        let on_error = |error: &reqwest::Error| self.transport_failure(error);
        match response.status() {
            StatusCode::NOT_MODIFIED => Ok(Body::default()),
            status if status.is_success() => {
                let buffer = Buffer::new(bulk.size_limit(&network.limits), &network.in_flight);
                buffer.read(response, on_error).await
            }
            _ => {
                let buffer = Buffer::new(ERROR_BODY, &network.in_flight);
                Ok(buffer.read(response, on_error).await.unwrap_or_default())
            }
        }
    }

    fn prepare(&self, request: &Request, url: &Url, route: Route) -> reqwest::Request {
        let mut prepared = reqwest::Request::new(request.method.clone(), url.clone());
        // With room for the headers that are added here and by reqwest.
        let mut headers = HeaderMap::with_capacity(request.headers.len() + 4);
        headers.extend(request.headers.iter().cloned());
        if let Some(via) = self.client.network.via.header() {
            headers.append(header::VIA, via);
        }
        if route.home {
            let authorization = self.login.authorization(self.settings(), request, url);
            headers.extend(authorization.map(|value| (header::AUTHORIZATION, value)));
            if let Some((host, port)) = &self.settings().connect_to {
                // The resolver turns a name into `host`, so that TLS still checks the name.
                let authority = &url[Position::BeforeHost..Position::AfterPort];
                headers.extend(authority.parse().ok().map(|value| (header::HOST, value)));
                let _ = prepared.url_mut().set_port(Some(*port));
                if !matches!(url.host(), Some(Host::Domain(_))) {
                    let _ = prepared.url_mut().set_host(Some(&host.to_string()));
                }
            }
        }
        *prepared.headers_mut() = headers;
        if request.method != Method::GET {
            *prepared.body_mut() = Some(request.body.clone().into());
        }
        prepared
    }

    fn transport_failure(&self, error: &reqwest::Error) -> Failure {
        let settings = self.settings();
        if !error.is_timeout() {
            Failure::from_transport(error)
        } else if error.is_connect() {
            Failure::timeout("connect_timeout", settings.connect_timeout)
        } else {
            Failure::timeout("silence_timeout", settings.silence_timeout)
        }
    }
}

/// Covers what decides where a connection ends, and whether it is accepted.
fn way(settings: &UpstreamSettings) -> Fingerprint {
    Fingerprint::new("way")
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
}

/// The URL that a `Location` leads to, if it may be followed.
fn redirect(from: &Url, location: &[u8]) -> Result<Url, Failure> {
    let to = from
        .join(&String::from_utf8_lossy(location))
        .map_err(bad_location)?;
    check_http(&to).map_err(bad_location)?;
    if from.scheme() == "https" && to.scheme() != "https" {
        return Err(Failure::invalid("it redirects from https to http"));
    }
    Ok(to)
}

fn bad_location(problem: impl std::fmt::Display) -> Failure {
    Failure::invalid(format!("it redirects to a bad location: {problem}"))
}

//! One server of an upstream, and the course of a request to it.

use std::{
    borrow::Cow,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderMap, Method, StatusCode, header};
use tokio::{sync::Semaphore, time::timeout};
use url::{Host, Position, Url};

use super::{
    Bulk, Cause, Client, Failure, Reach, Request, Response, Target, address::literal, auth::Login,
    body::Buffer, client::Route, health::Health,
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

pub struct Mirror {
    url: Url,
    reach: Reach,
    client: Arc<Client>,
    health: Arc<Health>,
    places: Semaphore,
    budget: Option<Budget>,
    login: Login,
}

impl Mirror {
    pub fn new(client: &Arc<Client>, url: Url, reach: Reach) -> Self {
        let (network, settings) = (&client.network, &client.settings);
        let way = way(settings)
            .with_all(settings.proxy_url().map(Url::as_str))
            .finish();
        Self {
            // A query may hold a token, so it is no part of the name.
            health: network.health_of(&url[..Position::AfterPath], way, reach != Reach::Anywhere),
            places: Semaphore::new(settings.max_concurrent),
            budget: settings
                .budget
                .map(|rate| Budget::new(rate, &network.clock)),
            login: Login::default(),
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

    pub(super) fn fingerprint(&self) -> Digest {
        let (settings, lifetimes) = (self.settings(), &self.settings().lifetimes);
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
        let (url, reach) = match &request.target {
            Target::Below(path) => (
                Url::parse(&[self.url.as_str(), path].concat()).map_err(Failure::invalid)?,
                self.reach,
            ),
            Target::At(url, reach) => (Url::clone(url), *reach),
        };
        self.health.check(self.now())?;
        let _place = timeout(settings.silence_timeout, self.places.acquire())
            .await
            .map_err(|_| {
                Failure::busy(format!(
                    "max_concurrent ({}) requests are under way",
                    settings.max_concurrent
                ))
            })?;
        self.health.admit(self.now(), settings)?;
        if let Some(Err(Spent(wait))) = self.budget.as_ref().map(Budget::spend) {
            return Err(Failure::new(
                Cause::Withheld(wait),
                "its budget of requests is spent",
            ));
        }
        let (setting, limit) = match request.bulk {
            Bulk::Document => ("document_timeout", settings.document_timeout),
            Bulk::Aggregate => ("bulk_timeout", settings.bulk_timeout),
        };
        let started = Instant::now();
        let result = timeout(limit, self.follow(request, Cow::Borrowed(&url), reach))
            .await
            .unwrap_or_else(|_| Err(Failure::timeout(setting, limit)))
            .and_then(|response| self.judge(request, response));
        self.health.record(
            Some(&url).filter(|_| !request.is_custom),
            result.as_ref().err(),
            started.elapsed(),
            self.now(),
            settings,
        );
        result
    }

    fn judge(&self, request: &Request, response: Response) -> Result<Response, Failure> {
        if response.status.is_success()
            || response.status == StatusCode::NOT_MODIFIED
            || response.is_absence()
        {
            return Ok(response);
        }
        // A limit on one caller's credentials is no limit on the others.
        if let (429 | 503, Some(wait)) = (
            response.status.as_u16(),
            retry_after(&response.headers, response.received),
        ) && request.on_behalf_of.is_none()
        {
            self.health
                .pause(response.received, wait.min(self.settings().max_pause));
        }
        Err(Failure::from_status(response))
    }

    async fn follow(
        &self,
        request: &Request,
        mut url: Cow<'_, Url>,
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
            match response
                .headers
                .get(header::LOCATION)
                .filter(|_| is_redirect)
            {
                Some(location) => {
                    (url, reach) = (
                        Cow::Owned(redirect(&url, location.as_bytes())?),
                        response.reach,
                    )
                }
                None => return Ok(response),
            }
        }
        Err(Failure::invalid(format!(
            "it redirects more than max_redirects ({max_redirects}) times"
        )))
    }

    async fn exchange(
        &self,
        request: &Request,
        url: &Url,
        route: Route,
    ) -> Result<Response, Failure> {
        let (network, settings) = (&self.client.network, self.settings());
        if let Some(address) = literal(url) {
            route.reach.permit(address).map_err(Failure::invalid)?;
        }
        let pool = self.client.pool(route)?;
        let mut response = match pool.execute(self.prepare(request, url, route)).await {
            // A server may close an idle connection just as we reuse it.
            Err(error)
                if request.method == Method::GET && !error.is_connect() && !error.is_timeout() =>
            {
                pool.execute(self.prepare(request, url, route)).await
            }
            other => other,
        }
        .map_err(|error| self.transport_failure(&error))?;

        let status = response.status();
        let source = if settings.proxy.is_some() {
            literal(url)
        } else {
            response.remote_addr().map(|peer| peer.ip())
        };
        let limit = if status.is_success() {
            request.bulk.size_limit(&network.limits)
        } else {
            ERROR_BODY
        };
        let read = match status {
            StatusCode::NOT_MODIFIED => Ok(Default::default()),
            _ => {
                Buffer::new(limit, &network.in_flight)
                    .read(&mut response, |error| self.transport_failure(error))
                    .await
            }
        };
        let (body, _reservation) = if status.is_success() {
            read?
        } else {
            read.unwrap_or_default()
        };
        Ok(Response {
            body,
            _reservation,
            headers: std::mem::take(response.headers_mut()),
            reach: Reach::of_document(source, settings.allow_private_addresses),
            received: self.now(),
            status,
        })
    }

    fn prepare(&self, request: &Request, url: &Url, route: Route) -> reqwest::Request {
        let mut prepared = reqwest::Request::new(request.method.clone(), url.clone());
        // With room for the headers that are added here and by reqwest.
        let mut headers = HeaderMap::with_capacity(request.headers.len() + 4);
        headers.extend(request.headers.iter().cloned());
        headers.extend(
            self.client
                .network
                .via
                .header()
                .map(|via| (header::VIA, via)),
        );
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
        *prepared.body_mut() = (request.method != Method::GET).then(|| request.body.clone().into());
        prepared
    }

    fn transport_failure(&self, error: &reqwest::Error) -> Failure {
        match (error.is_timeout(), error.is_connect()) {
            (true, true) => Failure::timeout("connect_timeout", self.settings().connect_timeout),
            (true, false) => Failure::timeout("silence_timeout", self.settings().silence_timeout),
            (false, _) => Failure::from_transport(error),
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

fn redirect(from: &Url, location: &[u8]) -> Result<Url, Failure> {
    let bad = |problem: &dyn std::fmt::Display| {
        Failure::invalid(format!("it redirects to a bad location: {problem}"))
    };
    let to = from
        .join(&String::from_utf8_lossy(location))
        .map_err(|error| bad(&error))?;
    check_http(&to).map_err(|error| bad(&error))?;
    if from.scheme() == "https" && to.scheme() != "https" {
        return Err(Failure::invalid("it redirects from https to http"));
    }
    Ok(to)
}

pub fn retry_after(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let text = headers.get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    text.parse()
        .map(Duration::from_secs)
        .ok()
        .or_else(|| Some(Timestamp::from_http_date(text)?.since(now)))
}

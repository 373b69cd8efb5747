//! One request's way from its first URL, along redirects, to an answer.

use std::{borrow::Cow, sync::Arc, time::Duration};

use http::{Method, StatusCode, header};
use tokio::time::{Instant, timeout_at};
use url::{Position, Url};

use super::{
    Bulk, Cause, Failure, Mirror, Reach, Redirect, Request, Response, UrlDigest, Validator,
    client::{Reuse, Route},
    exchange::{Exchange, Fault},
    health::{Attempt, Health},
};
use crate::base_url::check_http;

/// What a trip makes of an error status.
#[derive(Clone, Copy, PartialEq)]
pub enum Errors {
    AreFailures,
    /// The response is returned whole. It counts against the server's health all the same.
    ArePassedOn,
}

/// A request that a mirror has admitted.
///
/// A trip is a series of visits, one to each server that it is redirected to. How a visit ends is
/// noted in the health of the server visited, and in no other.
pub struct Trip<'a> {
    mirror: &'a Mirror,
    request: &'a Request,
    errors: Errors,
    first_url: &'a Url,
    /// The URL that is asked next, and the addresses that it may lead to.
    url: Cow<'a, Url>,
    reach: Reach,
    url_digest: UrlDigest,
    started: Instant,
    redirects: Vec<Redirect>,
    /// That of the request, until a server has confused it with another.
    validator: Option<&'a Validator>,
    has_sent: bool,
}

/// How a visit to one server ends, unless it fails.
enum Visit {
    Answered(Response),
    /// The server redirects to another.
    SentOn,
}

impl<'a> Trip<'a> {
    pub fn new(
        mirror: &'a Mirror,
        request: &'a Request,
        errors: Errors,
        url: &'a Url,
        reach: Reach,
    ) -> Self {
        Self {
            mirror,
            request,
            errors,
            first_url: url,
            url: Cow::Borrowed(url),
            reach,
            url_digest: UrlDigest::of(url),
            started: Instant::now(),
            redirects: Vec::new(),
            // To any other method, a condition means "do it only if".
            validator: request
                .validator
                .as_ref()
                .filter(|_| request.method == Method::GET),
            has_sent: false,
        }
    }

    pub async fn run(mut self) -> Result<Response, Failure> {
        let mirror = self.mirror;
        let mut visit = self.visit(&mirror.health).await?;
        loop {
            if let Visit::Answered(mut response) = visit {
                response.redirects = self.redirects;
                return Ok(response);
            }
            let server = match self.target() {
                Some(origin) => mirror.health_of_target(origin),
                None => Arc::clone(&mirror.health),
            };
            let next = match server.admit(self.request, mirror.settings()) {
                Ok(()) => self.visit(&server).await,
                Err(failure) => Err(failure),
            };
            visit = next.map_err(|failure| failure.of(&server.name))?;
        }
    }

    /// The origin of the next URL, if only a redirect has led there.
    fn target(&self) -> Option<&str> {
        let next = origin(&self.url);
        (next != origin(self.first_url) && next != origin(&self.mirror.url)).then_some(next)
    }

    /// Asks the server of the next URL, and notes in its `health` how that went.
    async fn visit(&mut self, health: &Health) -> Result<Visit, Failure> {
        let url = self.url.clone();
        let started = Instant::now();
        let (setting, limit) = self.time_limit();
        let visit = timeout_at(self.started + limit, self.follow_within_server())
            .await
            .unwrap_or_else(|_| Err(Failure::timeout(setting, limit)));
        let failure = match &visit {
            Ok(Visit::Answered(response)) => self.judge(response, health),
            Ok(Visit::SentOn) => None,
            Err(failure) => Some(failure.clone()),
        };
        // Only the health takes it for a failure here. The caller's check says what it had expected.
        let web_page = match &visit {
            Ok(Visit::Answered(response)) if response.is_web_page(self.request) => Some(
                Failure::new(Cause::Unrelated, "it answered with a web page"),
            ),
            _ => None,
        };
        let attempt = Attempt {
            purpose: self.request.purpose,
            url: (!self.request.is_custom).then_some(&url),
            is_trial: self.request.is_trial,
            failure: failure.as_ref().or(web_page.as_ref()),
            took: started.elapsed(),
        };
        health.record(&attempt, self.mirror.settings());
        match failure {
            Some(failure) if self.errors == Errors::AreFailures => Err(failure),
            _ => visit,
        }
    }

    /// The time that the whole trip may take, and the name of its setting.
    fn time_limit(&self) -> (&'static str, Duration) {
        let settings = self.mirror.settings();
        match self.request.bulk {
            Bulk::Document => ("document_timeout", settings.document_timeout),
            Bulk::Aggregate => ("bulk_timeout", settings.bulk_timeout),
        }
    }

    /// The failure that an error status stands for. Its `Retry-After` is obeyed.
    fn judge(&self, response: &Response, health: &Health) -> Option<Failure> {
        let status = response.status;
        if status.is_success() || status == StatusCode::NOT_MODIFIED || response.is_absence() {
            return None;
        }
        let failure = Failure::from_status(response);
        // A limit on one caller's credentials is no limit on the others.
        if matches!(status.as_u16(), 429 | 503)
            && self.request.on_behalf_of.is_none()
            && let Some(wait) = failure.answer().and_then(|answer| answer.retry_after)
        {
            health.pause(
                self.request.purpose,
                wait.min(self.mirror.settings().max_pause),
            );
        }
        Some(failure)
    }

    /// Follows redirects for as long as they stay on one server.
    async fn follow_within_server(&mut self) -> Result<Visit, Failure> {
        let server = self.target().map(str::to_owned);
        while self.target() == server.as_deref() {
            let response = self.ask().await?;
            let is_redirect = self.request.method == Method::GET
                && matches!(response.status.as_u16(), 301..=303 | 307 | 308);
            let location = response.headers.get(header::LOCATION);
            let Some(location) = location.filter(|_| is_redirect) else {
                return Ok(Visit::Answered(response));
            };
            self.url = Cow::Owned(self.resolve(location.as_bytes())?);
            self.reach = response.reach;
            self.url_digest = UrlDigest::of(&self.url);
            self.redirects.push(Redirect {
                is_permanent: matches!(response.status.as_u16(), 301 | 308),
                headers: response.headers,
                sent: response.received - response.delay,
            });
        }
        Ok(Visit::SentOn)
    }

    /// The URL of a `location`, if it may be followed.
    fn resolve(&self, location: &[u8]) -> Result<Url, Failure> {
        let most = self.mirror.settings().max_redirects;
        if self.redirects.len() == usize::from(most) {
            return Err(Failure::invalid(format!(
                "it redirects more than max_redirects ({most}) times"
            )));
        }
        let next = self
            .url
            .join(&String::from_utf8_lossy(location))
            .map_err(bad_location)?;
        check_http(&next).map_err(bad_location)?;
        if self.url.scheme() == "https" && next.scheme() != "https" {
            return Err(Failure::invalid("it redirects from https to http"));
        }
        Ok(next)
    }

    /// Asks for the next URL. It asks again if the server wants a Digest login, or confirms another
    /// version than ours.
    async fn ask(&mut self) -> Result<Response, Failure> {
        let mirror = self.mirror;
        let mut response = self.send().await?;
        if response.status == StatusCode::UNAUTHORIZED
            && self.is_home()
            && mirror.login().learn(mirror.settings(), &response.headers)
        {
            response = self.send().await?;
        }
        if response.status == StatusCode::NOT_MODIFIED
            && self
                .validator()
                .is_some_and(|ours| !ours.is_confirmed_by(&response.headers))
        {
            self.validator = None;
            response = self.send().await?;
        }
        self.interpret(response)
    }

    /// Deals with the statuses that do not mean what they say about the document.
    fn interpret(&self, mut response: Response) -> Result<Response, Failure> {
        match response.status {
            StatusCode::NOT_MODIFIED if self.validator().is_none() => Err(Failure::invalid(
                "it answered 304 Not Modified to a request without a condition",
            )),
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => Err(Failure::new(
                Cause::Connection,
                "the egress proxy answered 407: it wants another username or password",
            )),
            StatusCode::FORBIDDEN if self.mirror.settings().treat_403_as_404 => {
                response.status = StatusCode::NOT_FOUND;
                Ok(response)
            }
            _ => Ok(response),
        }
    }

    /// The validator that goes to the next URL.
    fn validator(&self) -> Option<&'a Validator> {
        let is_redirected = !self.redirects.is_empty();
        self.validator
            .filter(|validator| validator.belongs_to(self.url_digest, is_redirected))
    }

    /// Sends the request, and sends it again on a new connection if the first one was spent.
    async fn send(&mut self) -> Result<Response, Failure> {
        // A POST must not be sent twice, so it takes no connection that could be spent.
        if self.request.method == Method::GET {
            match self.try_once(Reuse::Allowed).await {
                Err(Fault::Spent(_)) => {}
                Ok(response) if blames_connection(response.status) => {}
                settled => return settled.map_err(Fault::into_failure),
            }
        }
        self.try_once(Reuse::Never)
            .await
            .map_err(Fault::into_failure)
    }

    async fn try_once(&mut self, reuse: Reuse) -> Result<Response, Fault> {
        // The first try was paid for on admission, and a redirect's target has no part in the budget.
        if self.has_sent && self.target().is_none() {
            self.mirror.spend()?;
        }
        self.has_sent = true;
        let home = self.is_home();
        let exchange = Exchange {
            mirror: self.mirror,
            request: self.request,
            url: &self.url,
            url_digest: self.url_digest,
            validator: self.validator(),
            route: Route {
                home,
                reach: if home { self.mirror.reach } else { self.reach },
                tls: self.url.scheme() == "https",
                reuse,
            },
        };
        exchange.run().await
    }

    fn is_home(&self) -> bool {
        origin(&self.url) == origin(&self.mirror.url)
    }
}

fn origin(url: &Url) -> &str {
    &url[..Position::AfterPort]
}

/// RFC 9110 lets a client repeat these on another connection (sections 15.5.9 and 15.5.20).
fn blames_connection(status: StatusCode) -> bool {
    matches!(
        status,
        StatusCode::REQUEST_TIMEOUT | StatusCode::MISDIRECTED_REQUEST
    )
}

fn bad_location(problem: impl std::fmt::Display) -> Failure {
    Failure::invalid(format!("it redirects to a bad location: {problem}"))
}

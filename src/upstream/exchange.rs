//! One request on the wire, and its whole response.

use std::time::Instant;

use http::{HeaderMap, Method, StatusCode, header};
use url::{Host, Position, Url};

use super::{
    Bulk, Failure, Mirror, Reach, Request, Response, UrlDigest, Validator,
    address::literal,
    body::{Body, Buffer},
    client::{Reuse, Route},
    failure::causes,
};

/// Of a body that is no document, no more than this is read.
const ERROR_BODY: (usize, &str) = (64 * 1024, "the limit on error bodies");

/// One try of a request at one URL.
pub struct Exchange<'a> {
    pub mirror: &'a Mirror,
    pub request: &'a Request,
    pub url: &'a Url,
    pub url_digest: UrlDigest,
    pub validator: Option<&'a Validator>,
    pub route: Route,
}

/// Why an exchange gave no response.
pub enum Fault {
    /// The connection ended before the response began. Another connection may work.
    Spent(Failure),
    Other(Failure),
}

impl Fault {
    pub fn into_failure(self) -> Failure {
        match self {
            Self::Spent(failure) | Self::Other(failure) => failure,
        }
    }
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self::Other(failure)
    }
}

impl Exchange<'_> {
    pub async fn run(&self) -> Result<Response, Fault> {
        let started = Instant::now();
        let result = self.send_and_read().await;
        tracing::debug!(
            upstream = self.mirror.name(),
            url = &self.url[..Position::AfterPath],
            own_connection = self.route.reuse == Reuse::Never,
            status = result
                .as_ref()
                .ok()
                .map(|response| response.status.as_u16()),
            error = match &result {
                Ok(_) => None,
                Err(Fault::Spent(failure) | Fault::Other(failure)) => Some(failure.to_string()),
            },
            millis = started.elapsed().as_millis(),
            "upstream request"
        );
        result
    }

    async fn send_and_read(&self) -> Result<Response, Fault> {
        let client = &self.mirror.client;
        if let Some(address) = literal(self.url) {
            self.route.reach.permit(address).map_err(Failure::invalid)?;
        }
        if let Some(name) = client.name_dialled(self.route, self.url) {
            let prepared = client.network.names.prepare(name).await;
            prepared.map_err(|error| Failure::from_address(&error))?;
        }
        let request = self.prepare()?;
        let has_identity = self.route.home && self.route.tls && client.settings.identity.is_some();
        let has_logged_in = has_identity || request.headers().contains_key(header::AUTHORIZATION);
        let started = client.network.clock.uptime();
        let sent = client.pool(self.route)?.execute(request).await;
        let mut response = sent.map_err(|error| self.fault(&error))?;

        let source = if client.settings.proxy.is_some() {
            literal(self.url)
        } else {
            response.remote_addr().map(|peer| peer.ip())
        };
        let body = self.read_body(&mut response).await?;
        Ok(Response {
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            body: body.bytes,
            reach: Reach::of_document(source, client.settings.allow_private_addresses),
            url: self.url_digest,
            redirects: Vec::new(),
            may_deny: has_logged_in || client.settings.guards_documents,
            received: client.network.clock.now(),
            delay: client.network.clock.uptime().since(started),
            _reservation: body.reservation,
        })
    }

    fn prepare(&self) -> Result<reqwest::Request, Failure> {
        let request = self.request;
        let settings = self.mirror.settings();
        let mut prepared = reqwest::Request::new(request.method.clone(), self.url.clone());
        // With room for the headers that are added here and by reqwest.
        let mut headers = HeaderMap::with_capacity(request.headers.len() + 5);
        headers.extend(request.headers.iter().cloned());
        headers.extend(self.validator.map(Validator::header));
        self.mirror.client.network.token.add_to(&mut headers);
        if self.route.home {
            let authorization = self
                .mirror
                .login()
                .authorization(settings, request, self.url)?;
            headers.extend(authorization.map(|value| (header::AUTHORIZATION, value)));
            if let Some((host, port)) = &settings.connect_to {
                // The resolver turns a name into `host`, so that TLS still checks the name.
                let authority = &self.url[Position::BeforeHost..Position::AfterPort];
                headers.extend(authority.parse().ok().map(|value| (header::HOST, value)));
                let _ = prepared.url_mut().set_port(Some(*port));
                if !matches!(self.url.host(), Some(Host::Domain(_))) {
                    let _ = prepared.url_mut().set_host(Some(&host.to_string()));
                }
            }
        }
        *prepared.headers_mut() = headers;
        if request.method != Method::GET {
            *prepared.body_mut() = Some(request.body.clone().into());
        }
        Ok(prepared)
    }

    /// The body of an error is optional: one that is too long or broken counts as empty.
    async fn read_body(&self, response: &mut reqwest::Response) -> Result<Body, Failure> {
        let network = &self.mirror.client.network;
        let on_error = |error: &reqwest::Error| self.failure(error);
        let patience = self.mirror.settings().bulk_timeout / 2;
        match response.status() {
            StatusCode::NOT_MODIFIED => Ok(Body::default()),
            status if status.is_success() => {
                let limit = self.request.bulk.size_limit(&network.limits);
                Buffer::new(limit, network.in_flight(self.request.bulk))
                    .read(response, patience, on_error)
                    .await
            }
            _ => {
                let buffer = Buffer::new(ERROR_BODY, network.in_flight(Bulk::Document));
                Ok(buffer
                    .read(response, patience, on_error)
                    .await
                    .unwrap_or_default())
            }
        }
    }

    /// Classifies an error that came in place of a response.
    fn fault(&self, error: &reqwest::Error) -> Fault {
        let is_silence = error.is_timeout() && !is_unanswered_ping(error);
        if error.is_connect() || is_silence {
            Fault::Other(self.failure(error))
        } else {
            Fault::Spent(self.failure(error))
        }
    }

    fn failure(&self, error: &reqwest::Error) -> Failure {
        let settings = self.mirror.settings();
        if !error.is_timeout() {
            Failure::from_transport(error)
        } else if error.is_connect() {
            Failure::timeout("connect_timeout", settings.connect_timeout)
        } else {
            Failure::timeout("silence_timeout", settings.silence_timeout)
        }
    }
}

/// The only time-out that hyper's client has of its own is that of an HTTP/2 ping.
fn is_unanswered_ping(error: &reqwest::Error) -> bool {
    causes(error).any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_timeout))
}

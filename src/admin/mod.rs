//! The operator's listener: the status page, `/status`, `/metrics` and `/purge`.

mod metrics;
mod page;
mod purge;
mod status;

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use aws_lc_rs::constant_time::verify_slices_are_equal;
use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header, request::Parts};
use hyper::body::Incoming;
use tokio::sync::Semaphore;

use self::status::Status;
use crate::{
    clock::Timestamp,
    config::Config,
    digest::Digest,
    reply::{self, Problem, Reply},
    server::{Handler, Peer, Proxy, read_body},
};

const POLICY: HeaderValue = HeaderValue::from_static(
    "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'",
);

pub struct Admin {
    proxy: Arc<Proxy>,
    /// The free places for client connections.
    places: Arc<Semaphore>,
    started: Timestamp,
    token: ArcSwapOption<Digest>,
}

impl Handler for Admin {
    async fn handle(&self, head: &Parts, body: Incoming, _: &Peer) -> Response<Bytes> {
        let reply = match self.proxy.health(head.uri.path()) {
            Some(reply) => reply,
            None => self
                .answer(head, body)
                .await
                .unwrap_or_else(Problem::into_text),
        };
        reply
            .with(header::CONTENT_SECURITY_POLICY, POLICY)
            .with(
                header::X_CONTENT_TYPE_OPTIONS,
                HeaderValue::from_static("nosniff"),
            )
            .response
    }
}

impl Admin {
    pub fn new(proxy: &Arc<Proxy>, places: &Arc<Semaphore>, config: &Config) -> Self {
        let admin = Self {
            proxy: Arc::clone(proxy),
            places: Arc::clone(places),
            started: proxy.cache.now(),
            token: Default::default(),
        };
        admin.set_token(config);
        admin
    }

    pub fn set_token(&self, config: &Config) {
        self.token.store(
            config
                .admin
                .token
                .as_ref()
                .map(|token| Arc::new(Digest::of(token.reveal().as_bytes()))),
        );
    }

    async fn answer(&self, head: &Parts, body: Incoming) -> Result<Reply, Problem> {
        self.admit(head)?;
        let ok = |content_type, body: String| Ok(Reply::bare(StatusCode::OK, content_type, body));
        let wrong_method = |allowed| {
            Err(Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                format!("expected {allowed}"),
            )
            .allowing(allowed))
        };
        match (head.uri.path(), &head.method) {
            ("/", &Method::GET | &Method::HEAD) => {
                ok("text/html; charset=utf-8", page::render(&Status::of(self)))
            }
            ("/metrics", &Method::GET | &Method::HEAD) => {
                ok(metrics::CONTENT_TYPE, metrics::render(Status::of(self)))
            }
            ("/status", &Method::GET | &Method::HEAD) => ok(
                "application/json",
                serde_json::to_string_pretty(&Status::of(self)).unwrap_or_default() + "\n",
            ),
            ("/purge", &Method::POST) => {
                let body = read_body(body, &self.proxy.cache.network.limits).await?;
                ok(
                    "application/json",
                    purge::purge(&self.proxy, head, &body).await?,
                )
            }
            ("/purge", _) => wrong_method("POST"),
            ("/" | "/metrics" | "/status", _) => wrong_method("GET, HEAD"),
            _ => Err(Problem::new(
                StatusCode::NOT_FOUND,
                "the admin listener has /, /status, /metrics and /purge",
            )),
        }
    }

    fn admit(&self, head: &Parts) -> Result<(), Problem> {
        let Some(token) = self.token.load_full() else {
            // A page can make its own host name resolve to loopback, but it cannot hide that name.
            let is_loopback = |host: &str| {
                host == "localhost"
                    || host
                        .trim_matches(['[', ']'])
                        .parse()
                        .is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
            };
            return match reply::authority(head) {
                Some(authority) if !is_loopback(authority.host()) => Err(Problem::new(
                    StatusCode::FORBIDDEN,
                    "without admin.token, this listener answers only as localhost",
                )),
                _ => Ok(()),
            };
        };
        // A browser can send only Basic. The token is then the password, under any user name.
        let password = || {
            Some(
                reply::basic_login(&head.headers)?
                    .splitn(2, |byte| *byte == b':')
                    .nth(1)?
                    .to_vec(),
            )
        };
        let given = reply::authorization(&head.headers, "Bearer")
            .map(Vec::from)
            .or_else(password)
            .unwrap_or_default();
        verify_slices_are_equal(Digest::of(&given).as_ref(), (*token).as_ref()).map_err(|_| {
            Problem::new(
                StatusCode::UNAUTHORIZED,
                "expected the admin token, as a Bearer token or as the password",
            )
            .with(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static("Basic realm=\"metagate admin\""),
            )
        })
    }
}

//! The operator's listener: the status page, `/status`, `/metrics` and `/purge`.
//!
//! [`Admin`] admits a request and chooses its view. Each view starts from one [`Status`], the state
//! of the whole process at that moment, so the page, the JSON and the metrics cannot disagree.

mod guard;
mod metrics;
mod page;
mod purge;
mod status;

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header, request::Parts};
use hyper::body::Incoming;
use tokio::sync::Semaphore;

use self::{guard::Guard, status::Status};
use crate::{
    clock::Timestamp,
    config::Config,
    reply::{Problem, Reply},
    server::{Handler, Peer, Proxy, read_body},
};

const POLICY: HeaderValue = HeaderValue::from_static(
    "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'",
);

/// What the operator's listener serves.
pub struct Admin {
    proxy: Arc<Proxy>,
    /// A permit for each client connection that may still be opened.
    permits: Arc<Semaphore>,
    started: Timestamp,
    guard: Guard,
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
    pub fn new(proxy: &Arc<Proxy>, permits: &Arc<Semaphore>, config: &Config) -> Self {
        let admin = Self {
            proxy: Arc::clone(proxy),
            permits: Arc::clone(permits),
            started: proxy.cache.now(),
            guard: Guard::default(),
        };
        admin.set_token(config);
        admin
    }

    pub fn set_token(&self, config: &Config) {
        self.guard.set_token(config.admin.token.as_ref());
    }

    async fn answer(&self, head: &Parts, body: Incoming) -> Result<Reply, Problem> {
        self.guard.admit(head)?;
        match head.uri.path() {
            "/" => {
                require_get(head)?;
                Ok(ok(
                    "text/html; charset=utf-8",
                    page::render(&Status::of(self)),
                ))
            }
            "/metrics" => {
                require_get(head)?;
                Ok(ok(metrics::CONTENT_TYPE, metrics::render(Status::of(self))))
            }
            "/status" => {
                require_get(head)?;
                let json = serde_json::to_string_pretty(&Status::of(self));
                Ok(ok("application/json", json.unwrap_or_default() + "\n"))
            }
            "/purge" if head.method == Method::POST => {
                let body = read_body(body, &self.proxy.cache.network.limits).await?;
                guard::refuse_other_origins(head)?;
                Ok(ok(
                    "application/json",
                    purge::purge(&self.proxy, &body).await?,
                ))
            }
            "/purge" => Err(wrong_method("POST")),
            _ => Err(Problem::new(
                StatusCode::NOT_FOUND,
                "the admin listener has /, /status, /metrics and /purge",
            )),
        }
    }
}

fn ok(content_type: &'static str, body: String) -> Reply {
    Reply::bare(StatusCode::OK, content_type, body)
}

fn require_get(head: &Parts) -> Result<(), Problem> {
    match head.method {
        Method::GET | Method::HEAD => Ok(()),
        _ => Err(wrong_method("GET, HEAD")),
    }
}

fn wrong_method(allowed: &'static str) -> Problem {
    let description = format!("expected {allowed}");
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, description).allowing(allowed)
}

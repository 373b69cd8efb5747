//! What the client listeners serve, across reloads.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use arc_swap::ArcSwap;
use http::{Response, StatusCode, request::Parts};
use hyper::body::Incoming;

use super::{Gateway, Handler, Peer};
use crate::{
    cache::Cache,
    reply::{Body, Reply},
    upstream::Failure,
};

/// The cache and the gateway in force. A request keeps the gateway that it began with.
pub struct Proxy {
    pub cache: Arc<Cache>,
    pub gateway: ArcSwap<Gateway>,
    pub is_ready: AtomicBool,
    pub is_stopping: AtomicBool,
}

impl Proxy {
    pub fn new(cache: Arc<Cache>, gateway: Gateway) -> Self {
        Self {
            cache,
            gateway: ArcSwap::from_pointee(gateway),
            is_ready: AtomicBool::new(false),
            is_stopping: AtomicBool::new(false),
        }
    }

    /// Why it is not ready although its first loads have been tried, if there is a reason.
    pub fn not_ready(&self) -> Option<Failure> {
        let gateway = self.gateway.load();
        gateway.mounts.iter().find_map(|mount| mount.not_ready())
    }

    /// The answer if `path` is `/healthz` or `/readyz`.
    pub fn health(&self, path: &str) -> Option<Reply> {
        match path {
            "/readyz" if self.is_stopping.load(Relaxed) => Some(Reply::text(
                StatusCode::SERVICE_UNAVAILABLE,
                "not ready: stopping",
            )),
            "/readyz" if !self.is_ready.load(Relaxed) => {
                let line = match self.not_ready() {
                    Some(reason) => format!("not ready: {reason}"),
                    None => "not ready".into(),
                };
                Some(Reply::text(StatusCode::SERVICE_UNAVAILABLE, &line))
            }
            "/readyz" | "/healthz" => Some(Reply::text(StatusCode::OK, "ok")),
            _ => None,
        }
    }
}

impl Handler for Proxy {
    async fn handle(&self, head: &Parts, body: Incoming, peer: &Peer) -> Response<Body> {
        if let Some(reply) = self.health(head.uri.path()) {
            return reply.response;
        }
        let gateway = self.gateway.load();
        if tracing::enabled!(tracing::Level::DEBUG) {
            return Box::pin(gateway.follow(head, body, peer)).await;
        }
        gateway.handle(head, body, peer).await
    }

    fn tls(&self) -> Option<Arc<rustls::ServerConfig>> {
        let gateway = self.gateway.load();
        gateway.tls.as_ref().map(|tls| Arc::clone(&tls.config))
    }
}

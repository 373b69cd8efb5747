//! The operator's listener: the status page, `/status`, `/explain`, `/changes`, `/metrics` and `/purge`.
//!
//! [`Admin`] admits a request and chooses its view. Each view starts from one [`Status`], the state
//! of the whole process at that moment, so the page, the JSON and the metrics cannot disagree. The
//! [`Monitor`] gives each status its verdict, and tells the log of problems as they come and go.

mod actions;
mod explain;
mod exposition;
mod figures;
mod guard;
mod history;
mod metrics;
mod monitor;
mod names;
mod page;
mod purge;
mod status;

use std::sync::Arc;

use http::{HeaderValue, Method, Response, StatusCode, header, request::Parts};
use hyper::body::Incoming;
use parking_lot::Mutex;
use serde::Serialize;

use self::{
    actions::Receipt,
    guard::Guard,
    monitor::Monitor,
    page::{Page, View},
    purge::PurgeOrder,
    status::{RELOAD, Status},
};
use crate::{
    clock::Timestamp,
    config::{Config, ConfigError},
    reply::{Body, Problem, Reply},
    report::{Concern, Trouble},
    server::{Handler, Peer, Places, Proxy, read_body},
};

const POLICY: HeaderValue = HeaderValue::from_static(
    "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'",
);

/// What the operator's listener serves.
pub struct Admin {
    proxy: Arc<Proxy>,
    /// A permit for each client connection that may still be opened.
    places: Arc<Places>,
    started: Timestamp,
    guard: Guard,
    monitor: Mutex<Monitor>,
}

impl Handler for Admin {
    async fn handle(&self, head: &Parts, body: Incoming, _: &Peer) -> Response<Body> {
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
    pub fn new(proxy: &Arc<Proxy>, places: &Arc<Places>, config: &Config) -> Self {
        let admin = Self {
            proxy: Arc::clone(proxy),
            places: Arc::clone(places),
            started: proxy.cache.now(),
            guard: Guard::default(),
            monitor: Mutex::default(),
        };
        admin.set_token(config);
        admin
    }

    pub fn set_token(&self, config: &Config) {
        self.guard.set_token(config.admin.token.as_ref());
    }

    /// Looks at the proxy. Problems that are new or over get their lines in the log.
    pub fn status(&self) -> Status {
        // Held while the figures are read, so that the monitor gets them in order.
        let mut monitor = self.monitor.lock();

        Status::of(&self.proxy, &mut monitor, &self.places, self.started)
    }

    /// Notes how the last reload went.
    pub fn note_reload(&self, error: Option<&ConfigError>) {
        let remedy =
            "correct it, and reload; the old configuration is in force, but a restart would fail";
        self.note_not_in_force(
            RELOAD,
            error.map(|error| format!("the reload failed: {error}")),
            remedy,
        );
    }

    /// Notes the settings that have been changed, and that only a restart puts in force.
    pub fn note_restart_needed(&self, settings: &[&str]) {
        let cause = format!(
            "a change to {} waits for the next start",
            settings.join(", ")
        );
        let cause = (!settings.is_empty()).then_some(cause);
        self.note_not_in_force(
            "restart",
            cause,
            "restart the proxy, or take the change back",
        );
    }

    /// Notes whether the files that have changed could be taken up.
    pub fn note_renewal(&self, error: Option<&ConfigError>) {
        let remedy = "correct the file; its old contents are in force, but a restart would fail";
        self.note_not_in_force("files", error.map(ToString::to_string), remedy);
    }

    fn note_not_in_force(&self, topic: &'static str, cause: Option<String>, remedy: &'static str) {
        let concern = cause.map(|cause| {
            Concern::warning(Trouble::ConfigurationNotInForce, topic, cause, remedy)
                .logged_already()
        });
        self.monitor.lock().set(topic, concern);
    }

    async fn page(&self, query: &str, receipt: Option<&Receipt>) -> Result<Reply, Problem> {
        let explained = explain::explain(&self.proxy, query).await?;
        let filter = names::parameter(query, "changes").unwrap_or_default();
        let view = match &explained {
            Some(explained) => View::Search(explained),
            None if query.starts_with("changes") => View::Changes(&filter),
            None => View::Overview {
                refreshes: query == "refresh",
            },
        };
        let page = Page {
            status: &self.status(),
            changes: &self.proxy.cache.changes.recent(),
            view,
            receipt,
        };
        Ok(ok("text/html; charset=utf-8", page.render()))
    }

    async fn answer(&self, head: &Parts, body: Incoming) -> Result<Reply, Problem> {
        self.guard.admit(head)?;
        let query = head.uri.query().unwrap_or_default();
        let changes = &self.proxy.cache.changes;
        match head.uri.path() {
            "/purge" if head.method == Method::POST => {
                let body = read_body(body, &self.proxy.cache.network.limits).await?;
                guard::refuse_other_origins(head)?;
                let purged = PurgeOrder::parse(&body)?.carry_out(&self.proxy).await?;
                Ok(ok(
                    "application/json",
                    serde_json::to_string(&purged).unwrap_or_default() + "\n",
                ))
            }
            "/" if head.method == Method::POST => {
                let body = read_body(body, &self.proxy.cache.network.limits).await?;
                guard::require_own_page(head)?;
                let form = String::from_utf8_lossy(&body);
                let receipt = actions::carry_out(&self.proxy, &form).await?;
                self.page(&form, Some(&receipt)).await
            }
            "/purge" => Err(wrong_method("POST")),
            _ if !matches!(head.method, Method::GET | Method::HEAD) => {
                Err(wrong_method("GET, HEAD"))
            }
            "/" => self.page(query, None).await,
            "/status" => Ok(json(&self.status())),
            "/explain" => match explain::explain(&self.proxy, query).await? {
                Some(explained) => Ok(json(&explained)),
                None => Err(Problem::bad_request("expected /explain?identifier=…")),
            },
            "/changes" => Ok(json(&changes.recent())),
            "/metrics" => Ok(ok(metrics::CONTENT_TYPE, metrics::render(self.status()))),
            _ => Err(Problem::new(
                StatusCode::NOT_FOUND,
                "the admin listener has /, /status, /explain, /changes, /metrics and /purge",
            )),
        }
    }
}

fn ok(content_type: &'static str, body: String) -> Reply {
    Reply::bare(StatusCode::OK, content_type, body)
}

fn json(value: &impl Serialize) -> Reply {
    let text = serde_json::to_string_pretty(value).unwrap_or_default();
    ok("application/json", text + "\n")
}

fn wrong_method(allowed: &'static str) -> Problem {
    let description = format!("expected {allowed}");
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, description).allowing(allowed)
}

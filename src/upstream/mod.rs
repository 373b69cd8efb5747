//! Requests to upstreams: redirects, the address policy, size and time limits, health and budgets.
//!
//! An [`Upstream`] is one source of answers, and has a [`Mirror`] for each of its servers. A mirror
//! takes a [`Request`], and decides by the server's health, its permits and its budget whether to
//! send it. A trip then follows the redirects, with one exchange for each try on the wire. The result
//! is a whole [`Response`], or a [`Failure`] with its [`Cause`]. Mirrors with the same settings share
//! a [`Client`], which holds the connections, and all of a process share the [`Network`]. Nothing
//! here caches or reads a document.

mod address;
mod auth;
mod body;
mod client;
mod error_answer;
mod exchange;
mod failure;
mod health;
mod hops;
mod hosts;
mod identity;
mod message;
mod mirror;
mod names;
mod network;
mod pinned;
mod trials;
mod trip;
mod validator;

use std::sync::Arc;

use url::Url;

pub use self::{
    address::Reach,
    body::gunzip,
    client::Client,
    error_answer::ErrorAnswer,
    failure::{Cause, Failure},
    health::{Condition, HealthReport},
    hops::Hops,
    hosts::Hosts,
    identity::Grants,
    message::{Bulk, Purpose, Redirect, Request, Response, Target, retry_after},
    mirror::Mirror,
    network::Network,
    validator::{UrlDigest, Validator, Version},
};
use crate::{
    config::{Lifetimes, UpstreamSettings},
    digest::Digest,
};

/// One source of answers, at one or more servers.
pub struct Upstream {
    first: Mirror,
    others: Vec<Mirror>,
    /// Those of all its mirrors.
    grants: Grants,
}

impl Upstream {
    pub fn new(first: Mirror, others: Vec<Mirror>) -> Arc<Self> {
        let grants = Grants::union(std::iter::once(&first).chain(&others).map(Mirror::grants));
        Arc::new(Self {
            first,
            others,
            grants,
        })
    }

    /// An upstream whose URLs the operator gave.
    pub fn configured(
        network: &Arc<Network>,
        settings: UpstreamSettings,
        url: Url,
        mirrors: impl IntoIterator<Item = Url>,
    ) -> Arc<Self> {
        let client = Client::new(network, settings);
        let mirror = |url| Mirror::new(&client, url, Reach::Anywhere);
        Self::new(mirror(url), mirrors.into_iter().map(mirror).collect())
    }

    /// The URL of the first mirror, without its query.
    pub fn name(&self) -> &str {
        self.first.name()
    }

    pub fn first(&self) -> &Mirror {
        &self.first
    }

    /// The mirrors to try, in order, when the first fails.
    pub fn others(&self) -> &[Mirror] {
        &self.others
    }

    pub fn mirrors(&self) -> impl Iterator<Item = &Mirror> {
        std::iter::once(&self.first).chain(&self.others)
    }

    /// Whether its first mirror is failing, down or paused for requests with this `purpose`.
    pub fn is_ailing(&self, purpose: Purpose) -> bool {
        self.first.health.is_ailing(purpose)
    }

    pub fn lifetimes(&self) -> &Lifetimes {
        &self.first.settings().lifetimes
    }

    /// Covers who answers, and as whom we ask. Its other mirrors say the same, so they do not count.
    pub fn identity(&self) -> Digest {
        self.first.identity()
    }

    /// All that its settings trust.
    pub fn grants(&self) -> &Grants {
        &self.grants
    }
}

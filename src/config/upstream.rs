//! The keys that every kind of upstream has, and how they override their defaults.

use std::{
    num::NonZeroU16,
    sync::{Arc, OnceLock},
    time::Duration,
};

use rustls::RootCertStore;
use serde::Deserialize;
use url::Url;

use super::{
    Certificates, KeyPair, Rate, Secret,
    values::{HttpUrl, require, validated},
};

/// The times of the cache rules.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lifetimes {
    /// The lifetime of a document whose upstream gives none.
    pub default: Duration,
    /// The lifetime of a 404 whose upstream gives none.
    pub negative: Duration,
    /// Above zero, it overrides `no-store`, `private` and `no-cache`.
    pub min: Duration,
    pub max: Duration,
    pub stale_if_error: Duration,
    /// How long a client waits for a revalidation of a copy that expired within `slow_window`.
    pub slow_wait: Duration,
    pub slow_window: Duration,
    /// Whatever fails, and whatever the upstream said, the last good copy stays usable.
    pub keep_last_good: bool,
    /// It is held and stands in even if its server forbids that.
    pub is_subscription: bool,
    /// Its copy is kept for the next run, whose guards compare with it however stale it is.
    pub is_for_batch_runs: bool,
}

impl Default for Lifetimes {
    fn default() -> Self {
        Self {
            default: Duration::from_mins(5),
            negative: Duration::from_secs(60),
            min: Duration::ZERO,
            max: Duration::from_hours(24),
            stale_if_error: Duration::from_hours(24),
            slow_wait: Duration::from_millis(500),
            slow_window: Duration::from_mins(5),
            keep_last_good: false,
            is_subscription: false,
            is_for_batch_runs: false,
        }
    }
}

/// The login that the proxy itself has at an upstream.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Credentials {
    #[serde(default)]
    pub scheme: AuthScheme,
    pub username: String,
    pub password: Secret,
}

/// How [`Credentials`] are sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AuthScheme {
    #[default]
    Basic,
    Digest,
}

/// An egress proxy, through which all requests to an upstream go.
#[derive(Clone, Debug, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
pub struct Proxy {
    pub url: HttpUrl,
    pub username: Option<String>,
    pub password: Option<Secret>,
}

impl Proxy {
    fn validate(&self) -> Result<(), &'static str> {
        require(
            self.password.is_none() || self.username.is_some(),
            "a password needs a username",
        )
    }
}

/// The system's CA certificates. Each configuration reads them anew, so a reload takes up a change.
#[derive(Clone, Debug, Default)]
pub struct SystemRoots(Arc<OnceLock<Arc<RootCertStore>>>);

impl SystemRoots {
    /// They are read on first use, which keeps the start quick.
    pub fn get(&self) -> Arc<RootCertStore> {
        Arc::clone(self.0.get_or_init(Self::read))
    }

    fn read() -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            tracing::warn!(
                "this system has no CA certificates: install them, or set `ca` on each https upstream"
            );
        }
        Arc::new(roots)
    }
}

/// How one upstream is reached and cached, with every default filled in.
#[derive(Clone, Debug)]
pub struct UpstreamSettings {
    pub ca: Option<Certificates>,
    /// Trusted where there is no `ca`.
    pub system_roots: SystemRoots,
    pub identity: Option<KeyPair>,
    pub credentials: Option<Credentials>,
    pub proxy: Option<Proxy>,
    pub connect_to: Option<(url::Host, u16)>,
    pub allow_private_addresses: bool,
    pub treat_403_as_404: bool,
    pub forward_authorization: bool,
    /// Whether its documents may be for some eyes only, so that any 401 or 403 withdraws a copy.
    pub guards_documents: bool,
    pub max_concurrent: usize,
    pub budget: Option<Rate>,
    pub connect_timeout: Duration,
    pub silence_timeout: Duration,
    pub document_timeout: Duration,
    pub bulk_timeout: Duration,
    pub max_redirects: u8,
    pub failure_threshold: usize,
    pub retry_interval: Duration,
    pub max_pause: Duration,
    pub lifetimes: Lifetimes,
}

impl Default for UpstreamSettings {
    fn default() -> Self {
        Self {
            ca: None,
            system_roots: SystemRoots::default(),
            identity: None,
            credentials: None,
            proxy: None,
            connect_to: None,
            allow_private_addresses: false,
            treat_403_as_404: false,
            forward_authorization: false,
            guards_documents: false,
            max_concurrent: 64,
            budget: None,
            connect_timeout: Duration::from_secs(3),
            silence_timeout: Duration::from_secs(10),
            document_timeout: Duration::from_secs(30),
            bulk_timeout: Duration::from_mins(10),
            max_redirects: 5,
            failure_threshold: 5,
            retry_interval: Duration::from_secs(5),
            max_pause: Duration::from_hours(1),
            lifetimes: Lifetimes::default(),
        }
    }
}

impl UpstreamSettings {
    pub fn proxy_url(&self) -> Option<&Url> {
        self.proxy.as_ref().map(|proxy| &proxy.url.0)
    }
}

/// Declares a table with its own keys and the common ones. `#[serde(flatten)]` would lose the
/// refusal of unknown keys, and the lines of mistakes.
macro_rules! upstream_table {
    ($(#[$meta:meta])* $name:ident { $($(#[$key_meta:meta])* $key:ident: $kind:ty,)* }) => {
        $(#[$meta])*
        #[derive(Debug, Default, serde::Deserialize)]
        #[serde(remote = "Self", default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$key_meta])* pub $key: $kind,)*
            ca: Option<super::Certificates>,
            identity: Option<super::KeyPair>,
            credentials: Option<super::upstream::Credentials>,
            proxy: Option<super::upstream::Proxy>,
            connect_to: Option<super::values::HostAndPort>,
            allow_private_addresses: Option<bool>,
            treat_403_as_404: Option<bool>,
            max_concurrent: Option<NonZeroU16>,
            budget: Option<super::Rate>,
            connect_timeout: Option<super::values::Timeout>,
            silence_timeout: Option<super::values::Timeout>,
            document_timeout: Option<super::values::Timeout>,
            bulk_timeout: Option<super::values::Timeout>,
            max_redirects: Option<u8>,
            failure_threshold: Option<NonZeroU16>,
            retry_interval: Option<super::values::Timeout>,
            max_pause: Option<super::values::Span>,
            default_lifetime: Option<super::values::Span>,
            negative_lifetime: Option<super::values::Span>,
            min_lifetime: Option<super::values::Span>,
            max_lifetime: Option<super::values::Span>,
            stale_if_error: Option<super::values::Span>,
            slow_wait: Option<super::values::Span>,
            slow_window: Option<super::values::Span>,
        }

        impl $name {
            /// `base` with the keys that this table sets.
            pub fn over(&self, base: &super::UpstreamSettings) -> super::UpstreamSettings {
                fn set<T>(setting: &mut T, key: &Option<impl Clone + Into<T>>) {
                    if let Some(value) = key {
                        *setting = value.clone().into();
                    }
                }
                let mut settings = base.clone();
                set(&mut settings.ca, &self.ca);
                set(&mut settings.identity, &self.identity);
                set(&mut settings.credentials, &self.credentials);
                set(&mut settings.proxy, &self.proxy);
                set(&mut settings.connect_to, &self.connect_to);
                set(&mut settings.allow_private_addresses, &self.allow_private_addresses);
                set(&mut settings.treat_403_as_404, &self.treat_403_as_404);
                set(&mut settings.max_concurrent, &self.max_concurrent.map(NonZeroU16::get));
                set(&mut settings.budget, &self.budget);
                set(&mut settings.connect_timeout, &self.connect_timeout);
                set(&mut settings.silence_timeout, &self.silence_timeout);
                set(&mut settings.document_timeout, &self.document_timeout);
                set(&mut settings.bulk_timeout, &self.bulk_timeout);
                set(&mut settings.max_redirects, &self.max_redirects);
                set(&mut settings.failure_threshold, &self.failure_threshold.map(NonZeroU16::get));
                set(&mut settings.retry_interval, &self.retry_interval);
                set(&mut settings.max_pause, &self.max_pause);
                set(&mut settings.lifetimes.default, &self.default_lifetime);
                set(&mut settings.lifetimes.negative, &self.negative_lifetime);
                set(&mut settings.lifetimes.min, &self.min_lifetime);
                set(&mut settings.lifetimes.max, &self.max_lifetime);
                set(&mut settings.lifetimes.stale_if_error, &self.stale_if_error);
                set(&mut settings.lifetimes.slow_wait, &self.slow_wait);
                set(&mut settings.lifetimes.slow_window, &self.slow_window);
                settings
            }
        }
    };
}

pub(super) use upstream_table;

upstream_table!(
    /// Defaults for many upstreams.
    SharedKeys {}
);

impl SharedKeys {
    fn validate(&self) -> Result<(), &'static str> {
        if self.credentials.is_some() || self.connect_to.is_some() {
            return Err(
                "credentials and connect_to belong to a single upstream, not to the defaults of many",
            );
        }
        Ok(())
    }
}

validated!(Proxy, SharedKeys);

//! The connection pools for one set of upstream settings.

use std::{collections::HashMap, error::Error, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderValue, header};
use parking_lot::Mutex;
use rustls::{
    ClientConfig, RootCertStore, client::WebPkiServerVerifier, crypto::aws_lc_rs::default_provider,
    sign::SingleCertAndKey,
};
use url::{Host, Url};

use super::{
    Failure, Network,
    address::{Reach, Resolver},
    pinned::PinnedOrIssued,
};
use crate::config::{Secret, UpstreamSettings};

const USER_AGENT: &str = concat!("metagate/", env!("CARGO_PKG_VERSION"));

/// What a connection may be used for. Each route has a pool of its own, so that no request
/// inherits an address or a client certificate that another was allowed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Route {
    /// Whether the origin is the upstream's own, and so gets its credentials and `connect_to`.
    pub home: bool,
    pub reach: Reach,
    pub tls: bool,
    pub reuse: Reuse,
}

/// Whether a request may take a connection that another has opened.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reuse {
    Allowed,
    /// It gets a new connection, which is closed after it.
    Never,
}

/// The connections of the mirrors that have the same settings. A pool is made on its first use.
pub struct Client {
    pub(super) network: Arc<Network>,
    pub(super) settings: UpstreamSettings,
    pools: Mutex<HashMap<Route, reqwest::Client>>,
    /// How long an idle connection is kept.
    idle_timeout: Duration,
}

impl Client {
    pub fn new(network: &Arc<Network>, settings: UpstreamSettings) -> Arc<Self> {
        Self::with_idle_timeout(network, settings, Duration::from_secs(90))
    }

    /// For thousands of servers, whose idle connections would use up the file descriptors.
    pub(super) fn for_many_hosts(network: &Arc<Network>, settings: UpstreamSettings) -> Arc<Self> {
        Self::with_idle_timeout(network, settings, Duration::from_secs(2))
    }

    fn with_idle_timeout(
        network: &Arc<Network>,
        settings: UpstreamSettings,
        idle_timeout: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            idle_timeout,
            network: Arc::clone(network),
            settings,
            pools: Default::default(),
        })
    }

    pub(super) fn pool(&self, route: Route) -> Result<reqwest::Client, Failure> {
        let mut pools = self.pools.lock();
        if let Some(pool) = pools.get(&route) {
            return Ok(pool.clone());
        }
        let pool = self
            .build(route)
            .map_err(|error| Failure::invalid(format!("cannot set up a client: {error}")))?;
        pools.insert(route, pool.clone());
        Ok(pool)
    }

    /// The host name that a new connection for `url` would look up, unless it has an address.
    pub(super) fn name_dialled<'a>(&'a self, route: Route, url: &'a Url) -> Option<&'a str> {
        match (self.settings.proxy_url(), &self.settings.connect_to) {
            (Some(proxy), _) => proxy.domain(),
            (None, Some((Host::Domain(name), _))) if route.home => Some(name),
            (None, Some(_)) if route.home => None,
            (None, _) => url.domain(),
        }
    }

    fn build(&self, route: Route) -> Result<reqwest::Client, Box<dyn Error>> {
        let settings = &self.settings;
        let connect_to = settings
            .connect_to
            .as_ref()
            .filter(|_| route.home)
            .map(|(host, _)| host.clone());
        // HTTP/2 would send the port that is dialled as part of the authority.
        let http2 = connect_to.is_none();
        let (reach, instead) = match settings.proxy {
            // The only name resolved here is the proxy's own.
            Some(_) => (Reach::Anywhere, None),
            None => (route.reach, connect_to),
        };
        let resolver = Resolver {
            reach,
            instead,
            network: Arc::clone(&self.network),
        };
        let idle_connections = match route.reuse {
            Reuse::Allowed => settings.max_concurrent,
            Reuse::Never => 0,
        };
        // A silent HTTP/2 connection is pinged and given up before `silence_timeout` ends the request.
        // Else it would stay in the pool, and swallow every later request too.
        let ping_wait = settings.silence_timeout / 3;
        let mut builder = reqwest::Client::builder()
            .user_agent(USER_AGENT)
            .default_headers(HeaderMap::from_iter([(
                header::ACCEPT_ENCODING,
                HeaderValue::from_static("gzip"),
            )]))
            .redirect(reqwest::redirect::Policy::none())
            // Its own retries would not count against the budget.
            .retry(reqwest::retry::never())
            .no_proxy()
            .dns_resolver(Arc::new(resolver))
            .connect_timeout(settings.connect_timeout)
            .read_timeout(settings.silence_timeout)
            .pool_max_idle_per_host(idle_connections)
            .pool_idle_timeout(self.idle_timeout)
            .http2_adaptive_window(true)
            .http2_keep_alive_interval(ping_wait)
            .http2_keep_alive_timeout(ping_wait)
            .tls_backend_preconfigured(self.tls(route, http2)?);
        if let Some(proxy) = &settings.proxy {
            let mut egress = reqwest::Proxy::all(proxy.url.0.clone())?;
            if let Some(username) = &proxy.username {
                let password = proxy.password.as_ref().map_or("", Secret::reveal);
                egress = egress.basic_auth(username, password);
            }
            builder = builder.proxy(egress);
        }
        Ok(builder.build()?)
    }

    fn tls(&self, route: Route, http2: bool) -> Result<ClientConfig, Box<dyn Error>> {
        let proxy = self.settings.proxy_url();
        let in_use = route.tls || proxy.is_some_and(|url| url.scheme() == "https");
        let roots = match &self.settings.ca {
            Some(ca) => Arc::clone(&ca.roots),
            None if in_use => self.settings.system_roots.get(),
            None => Arc::new(RootCertStore::empty()),
        };
        let provider = Arc::new(default_provider());
        let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()?;
        let builder = match &self.settings.ca {
            Some(ca) => {
                let verifier = PinnedOrIssued {
                    pinned: ca.all.clone(),
                    issued: WebPkiServerVerifier::builder_with_provider(roots, provider).build()?,
                };
                builder
                    .dangerous()
                    .with_custom_certificate_verifier(Arc::new(verifier))
            }
            None => builder.with_root_certificates(roots),
        };
        let mut config = match self.settings.identity.as_ref().filter(|_| route.home) {
            Some(identity) => {
                let certificate = SingleCertAndKey::from(Arc::clone(&identity.certified));
                builder.with_client_cert_resolver(Arc::new(certificate))
            }
            None => builder.with_no_client_auth(),
        };
        if http2 {
            config.alpn_protocols.push(b"h2".to_vec());
        }
        config.alpn_protocols.push(b"http/1.1".to_vec());
        Ok(config)
    }
}

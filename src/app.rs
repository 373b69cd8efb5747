//! A running proxy: its start, its background work, reloads, and its stop.

use std::{
    fmt::Write,
    io,
    net::SocketAddr,
    sync::{Arc, Mutex, PoisonError, atomic::Ordering::Relaxed},
    time::Duration,
};

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use tokio::{sync::Semaphore, time::sleep};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    admin::Admin,
    cache::{Cache, StoreError},
    clock::Clock,
    config::{Config, ConfigError},
    server::{Gateway, Listener, Mount, Proxy, Stop},
    upstream::Network,
    work,
};

const TEND_EVERY: Duration = Duration::from_secs(1);
const RENEW_EVERY: Duration = Duration::from_secs(2);
const SWEEP_EVERY: Duration = Duration::from_secs(30);

/// The admin listener has places of its own, so that it answers when clients have taken all theirs.
const ADMIN_CONNECTIONS: usize = 64;

/// Why the proxy cannot start.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StartError(Reason);

#[derive(Debug, thiserror::Error)]
enum Reason {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
}

/// A proxy that serves until it is stopped or dropped.
pub struct Server {
    proxy: Arc<Proxy>,
    admin: Arc<Admin>,
    /// The main listener, the separate one for TLS, and the admin listener.
    bound: (Bound, Option<Bound>, Option<Bound>),
    /// The settings that the process started with.
    first: Config,
    ready: CancellationToken,
    /// Ends the background work of the mounts in force.
    tending: Mutex<DropGuard>,
    stop: Stop,
}

struct Bound {
    address: SocketAddr,
    tls: bool,
}

impl Server {
    /// Binds the listeners and starts the first loads. It needs a Tokio runtime.
    pub async fn start(config: Config, clock: Clock) -> Result<Self, StartError> {
        Self::assemble(config, clock).await.map_err(StartError)
    }

    async fn assemble(config: Config, clock: Clock) -> Result<Self, Reason> {
        let bind = |address, tls| Listener::bind(address, tls).map_err(|error| Reason::Listen(address, error));
        let separate_tls = config.tls.as_ref().and_then(|tls| tls.listen);
        let main = bind(config.listen, config.tls.is_some() && separate_tls.is_none())?;
        let tls = separate_tls.map(|address| bind(address, true)).transpose()?;
        let admin_listener = config.admin.listen.map(|address| bind(address, false)).transpose()?;
        let bound = |listener: &Listener| Bound { address: listener.address, tls: listener.tls };
        let bound = (bound(&main), tls.as_ref().map(bound), admin_listener.as_ref().map(bound));

        let cache = Arc::new(Cache::with_stores(&config, Network::new(clock, config.limits)).await?);
        let gateway = ArcSwap::from_pointee(Gateway::new(&config, &cache, None)?);
        let proxy = Arc::new(Proxy { cache, gateway, is_ready: false.into() });
        let places = Arc::new(Semaphore::new(config.limits.connections.get()));
        let admin = Arc::new(Admin::new(&proxy, &places, &config));

        let (stop, ready) = (Stop::default(), CancellationToken::new());
        for listener in [main].into_iter().chain(tls) {
            listener.serve(Arc::clone(&proxy), config.limits, Arc::clone(&places), &stop);
        }
        if let Some(listener) = admin_listener {
            listener.serve(Arc::clone(&admin), config.limits, Arc::new(Semaphore::new(ADMIN_CONNECTIONS)), &stop);
        }
        tokio::spawn(stop.signal.child_token().run_until_cancelled_owned(keep_house(Arc::clone(&proxy))));
        let tending = Mutex::new(tend(&proxy, &ready));
        Ok(Self { proxy, admin, bound, first: config, ready, tending, stop })
    }

    /// Where clients connect.
    pub fn address(&self) -> SocketAddr {
        self.bound.0.address
    }

    /// Where the admin listener is, if there is one.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.bound.2.as_ref().map(|bound| bound.address)
    }

    /// Waits until each first load has been tried.
    pub async fn ready(&self) {
        self.ready.cancelled().await;
    }

    /// Puts `config` in force for new requests, keeping connections and the cache. On an error
    /// nothing changes.
    pub fn reload(&self, config: &Config) -> Result<(), ConfigError> {
        let listeners =
            |config: &Config| (config.listen, config.tls.as_ref().map(|tls| tls.listen), config.admin.listen);
        if listeners(config) != listeners(&self.first) {
            return Err(ConfigError::new("listen", "a change of listeners needs a restart"));
        }
        let mut tending = self.tending.lock().unwrap_or_else(PoisonError::into_inner);
        let gateway = Gateway::new(config, &self.proxy.cache, Some(&self.proxy.gateway.load()))?;
        self.proxy.gateway.store(Arc::new(gateway));
        self.admin.set_token(config);
        *tending = tend(&self.proxy, &self.ready);
        for section in config.restart_needed(&self.first) {
            tracing::warn!("the change to {section} takes effect at the next start");
        }
        Ok(())
    }

    /// Stops accepting, answers the requests under way, and writes out the disk store.
    pub async fn stop(self) {
        self.proxy.is_ready.store(false, Relaxed);
        self.stop.signal.cancel();
        self.stop.tasks.close();
        if tokio::time::timeout(self.first.limits.shutdown_timeout, self.stop.tasks.wait()).await.is_err() {
            tracing::warn!(
                connections = self.stop.tasks.len(),
                "limits.shutdown_timeout has passed; closing what is left"
            );
        }
        self.proxy.cache.close().await;
    }

    /// Each mount's URL and upstreams, and the admin listener's URL.
    pub(crate) fn summary(&self) -> String {
        let mut text = String::new();
        for mount in &self.proxy.gateway.load().mounts {
            let urls: Vec<_> =
                [&self.bound.0].into_iter().chain(&self.bound.1).map(|bound| bound.url(Some(mount))).collect();
            let _ = writeln!(text, "{:<11}{}", mount.protocol(), urls.join("  "));
            mount.origins().iter().for_each(|upstream| text.extend(["             ← ", upstream, "\n"]));
        }
        text + &self.bound.2.as_ref().map(|bound| format!("{:<11}{}\n", "admin", bound.url(None))).unwrap_or_default()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.signal.cancel();
    }
}

impl Bound {
    fn url(&self, mount: Option<&Mount>) -> String {
        let (scheme, path) = (if self.tls { "https" } else { "http" }, mount.map_or("/", |mount| &mount.path));
        match mount.and_then(|mount| mount.host.as_ref()) {
            Some(host) => format!("{scheme}://{host}:{}{path}", self.address.port()),
            None => format!("{scheme}://{}{path}", self.address),
        }
    }
}

/// Makes the first loads of the mounts in force, and then keeps them fresh.
fn tend(proxy: &Arc<Proxy>, ready: &CancellationToken) -> DropGuard {
    let (proxy, ready, ended) = (Arc::clone(proxy), ready.clone(), CancellationToken::new());
    let mounts = proxy.gateway.load().mounts.clone();
    tokio::spawn(ended.clone().run_until_cancelled_owned(async move {
        join_all(mounts.iter().map(|mount| mount.tend())).await;
        if !ready.is_cancelled() {
            proxy.is_ready.store(true, Relaxed);
            tracing::info!("ready");
            ready.cancel();
        }
        loop {
            sleep(TEND_EVERY).await;
            // Spawned, so that one long crawl holds up nothing else.
            for mount in mounts.iter().map(Arc::clone) {
                tokio::spawn(async move { mount.tend().await });
            }
        }
    }));
    ended.drop_guard()
}

async fn keep_house(proxy: Arc<Proxy>) {
    let sweep = async {
        loop {
            sleep(SWEEP_EVERY).await;
            let (cache, gateway) = (Arc::clone(&proxy.cache), proxy.gateway.load_full());
            let _ = work::offload(move || (cache.sweep(), gateway.forget_idle_clients())).await;
        }
    };
    let renew = async {
        // A certificate and its key are not replaced at the same instant, so one bad look is no news.
        let mut bad_looks = 0_u64;
        while proxy.gateway.load().tls.is_some() {
            sleep(RENEW_EVERY).await;
            let gateway = proxy.gateway.load_full();
            let problem = work::offload(move || gateway.tls.as_ref()?.renew()).await.ok().flatten();
            bad_looks = if problem.is_some() { bad_looks + 1 } else { 0 };
            if let (Some(problem), 2) = (problem, bad_looks) {
                tracing::warn!(error = problem.to_string(), "cannot renew a certificate; keeping the old one");
            }
        }
    };
    tokio::join!(sweep, renew);
}

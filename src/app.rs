//! A running proxy: its start, its background work, reloads, and its stop.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, Mutex, PoisonError, atomic::Ordering::Relaxed},
    time::Duration,
};

use arc_swap::ArcSwap;
use futures_util::{FutureExt, future::join_all};
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, timeout_at},
};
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

const KEEP_FRESH_EVERY: Duration = Duration::from_secs(1);
const RENEW_EVERY: Duration = Duration::from_secs(2);
const SWEEP_EVERY: Duration = Duration::from_secs(30);
/// How long past `limits.shutdown_timeout` the stores may go on writing.
const STORES_GRACE: Duration = Duration::from_secs(3);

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
    pub(crate) bound: Bound,
    /// The settings that the process started with.
    first: Config,
    ready: CancellationToken,
    /// Ends the background work of the mounts in force.
    refreshing: Mutex<DropGuard>,
    stop: Stop,
}

/// The listeners' addresses, with the ports that they got.
pub struct Bound {
    pub main: SocketAddr,
    pub main_is_tls: bool,
    pub tls: Option<SocketAddr>,
    pub admin: Option<SocketAddr>,
}

impl Server {
    /// Binds the listeners and starts the first loads. It needs a Tokio runtime.
    pub async fn start(config: Config, clock: Clock) -> Result<Self, StartError> {
        Self::assemble(config, clock).await.map_err(StartError)
    }

    async fn assemble(config: Config, clock: Clock) -> Result<Self, Reason> {
        let bind = |address, tls| {
            Listener::bind(address, tls).map_err(|error| Reason::Listen(address, error))
        };
        let separate_tls = config.tls.as_ref().and_then(|tls| tls.listen);
        let main = bind(
            config.listen,
            config.tls.is_some() && separate_tls.is_none(),
        )?;
        let tls = separate_tls
            .map(|address| bind(address, true))
            .transpose()?;
        let admin_listener = config
            .admin
            .listen
            .map(|address| bind(address, false))
            .transpose()?;
        let address =
            |listener: &Option<Listener>| listener.as_ref().map(|listener| listener.address);
        let bound = Bound {
            main: main.address,
            main_is_tls: main.tls,
            tls: address(&tls),
            admin: address(&admin_listener),
        };

        let cache =
            Arc::new(Cache::with_stores(&config, Network::new(clock, config.limits)).await?);
        let gateway = ArcSwap::from_pointee(Gateway::new(&config, &cache, None)?);
        let proxy = Arc::new(Proxy {
            cache,
            gateway,
            is_ready: false.into(),
        });
        let places = Arc::new(Semaphore::new(config.limits.connections.get()));
        let admin = Arc::new(Admin::new(&proxy, &places, &config));

        let (stop, ready) = (Stop::default(), CancellationToken::new());
        for listener in [main].into_iter().chain(tls) {
            listener.serve(
                Arc::clone(&proxy),
                config.limits,
                Arc::clone(&places),
                &stop,
            );
        }
        if let Some(listener) = admin_listener {
            listener.serve(
                Arc::clone(&admin),
                config.limits,
                Arc::new(Semaphore::new(ADMIN_CONNECTIONS)),
                &stop,
            );
        }
        tokio::spawn(
            stop.signal
                .child_token()
                .run_until_cancelled_owned(keep_house(Arc::clone(&proxy))),
        );
        let refreshing = Mutex::new(keep_fresh(&proxy, &ready));
        Ok(Self {
            proxy,
            admin,
            bound,
            first: config,
            ready,
            refreshing,
            stop,
        })
    }

    /// Where clients connect.
    pub fn address(&self) -> SocketAddr {
        self.bound.main
    }

    /// Where the admin listener is, if there is one.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.bound.admin
    }

    /// Waits until each first load has been tried.
    pub async fn ready(&self) {
        self.ready.cancelled().await;
    }

    /// Puts `config` in force for new requests, keeping connections and the cache. On an error
    /// nothing changes.
    pub fn reload(&self, config: &Config) -> Result<(), ConfigError> {
        let moved = config
            .listeners()
            .into_iter()
            .find(|listener| !self.first.listeners().contains(listener));
        if let Some(key) = moved
            .map(|(key, _)| key)
            .or((config.tls.is_some() != self.first.tls.is_some()).then_some("tls"))
        {
            return Err(ConfigError::new(
                key,
                "a change of listeners needs a restart",
            ));
        }
        let mut refreshing = self
            .refreshing
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let gateway = Gateway::new(config, &self.proxy.cache, Some(&self.proxy.gateway.load()))?;
        self.proxy.gateway.store(Arc::new(gateway));
        self.admin.set_token(config);
        *refreshing = keep_fresh(&self.proxy, &self.ready);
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
        let deadline = Instant::now() + self.first.limits.shutdown_timeout;
        if timeout_at(deadline, self.stop.tasks.wait()).await.is_err() {
            tracing::warn!(
                connections = self.stop.tasks.len(),
                "limits.shutdown_timeout has passed; closing what is left"
            );
        }
        let _ = timeout_at(deadline + STORES_GRACE, self.proxy.cache.close()).await;
    }

    pub(crate) fn mounts(&self) -> Vec<Arc<Mount>> {
        self.proxy.gateway.load().mounts.clone()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.signal.cancel();
    }
}

/// Makes the first loads of the mounts in force, and then keeps them fresh.
fn keep_fresh(proxy: &Arc<Proxy>, ready: &CancellationToken) -> DropGuard {
    let (proxy, ready, ended) = (Arc::clone(proxy), ready.clone(), CancellationToken::new());
    let mounts = proxy.gateway.load().mounts.clone();
    tokio::spawn(ended.clone().run_until_cancelled_owned(async move {
        let first_loads = mounts
            .iter()
            .map(|mount| mount.keep_fresh().shared())
            .collect::<Vec<_>>();
        let announce = async {
            join_all(first_loads.clone()).await;
            if !ready.is_cancelled() {
                proxy.is_ready.store(true, Relaxed);
                tracing::info!("ready");
                ready.cancel();
            }
        };
        let refresh_loops =
            mounts
                .iter()
                .zip(first_loads.clone())
                .map(async |(mount, first_load)| {
                    first_load.await;
                    loop {
                        sleep(KEEP_FRESH_EVERY).await;
                        // Spawned, so that one long crawl holds up nothing else.
                        let mount = Arc::clone(mount);
                        tokio::spawn(async move { mount.keep_fresh().await });
                    }
                });
        tokio::join!(announce, join_all(refresh_loops));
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
            let problem = work::offload(move || gateway.tls.as_ref()?.renew())
                .await
                .ok()
                .flatten();
            bad_looks = if problem.is_some() { bad_looks + 1 } else { 0 };
            if let (Some(problem), 2) = (problem, bad_looks) {
                tracing::warn!(
                    error = problem.to_string(),
                    "cannot renew a certificate; keeping the old one"
                );
            }
        }
    };
    tokio::join!(sweep, renew);
}

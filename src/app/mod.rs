//! A running proxy: its start, its reloads and its stop.

mod reload;
mod upkeep;

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::{Instant, sleep, timeout_at};

use self::reload::Reloader;
use crate::{
    admin::Admin,
    cache::{Cache, StoreError},
    clock::Clock,
    config::{Config, ConfigError, Flags},
    server::{Gateway, Listener, Mount, Places, Proxy, Stop},
    upstream::Network,
};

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
    reloader: Arc<Reloader>,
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
        let listeners = Listeners::bind(&config)?;
        let bound = listeners.addresses();
        let network = Network::new(clock, config.limits);
        let cache = Arc::new(Cache::with_stores(&config, network).await?);
        let gateway = Gateway::new(&config, &cache, None)?;
        let proxy = Arc::new(Proxy::new(cache, gateway));
        let places = Places::new(config.limits.connections.get());
        let admin = Arc::new(Admin::new(&proxy, &places, &config));

        let stop = Stop::default();
        for listener in [listeners.main].into_iter().chain(listeners.tls) {
            let places = Arc::clone(&places);
            listener.serve(Arc::clone(&proxy), config.limits, places, &stop);
        }
        if let Some(listener) = listeners.admin {
            let places = Places::new(ADMIN_CONNECTIONS);
            listener.serve(Arc::clone(&admin), config.limits, places, &stop);
        }
        let reloader = Reloader::start(&proxy, &admin, config);
        upkeep::keep_house(&proxy, &admin, &stop.signal);
        upkeep::spawn_until(&stop.signal, Arc::clone(&reloader).watch_files());
        Ok(Self {
            proxy,
            admin,
            bound,
            reloader,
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
        self.reloader.ready.cancelled().await;
    }

    /// Puts `config` in force for new requests, keeping connections and the cache. On an error
    /// nothing changes.
    pub fn reload(&self, config: &Config) -> Result<(), ConfigError> {
        let result = self.reloader.reload(config);
        self.admin.note_reload(result.as_ref().err());
        result
    }

    /// Reads the configuration again and reloads. The log and the status say how that went.
    pub(crate) fn reload_from(&self, flags: &Flags) {
        let result = flags
            .load()
            .and_then(|config| self.reloader.reload(&config));
        self.admin.note_reload(result.as_ref().err());
        match result {
            Ok(()) => tracing::info!("configuration reloaded"),
            Err(error) => tracing::error!(
                error = error.to_string(),
                "cannot reload; the old configuration stays in force"
            ),
        }
    }

    /// Says for `limits.shutdown_delay` that it is not ready. Then it stops accepting, answers the requests
    /// under way, and writes out the disk store.
    pub async fn stop(self) {
        self.proxy.is_stopping.store(true, Relaxed);
        sleep(self.reloader.first.limits.shutdown_delay).await;
        self.stop.signal.cancel();
        self.stop.tasks.close();
        let deadline = Instant::now() + self.reloader.first.limits.shutdown_timeout;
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

/// The sockets, bound before anything else is started so that a taken port fails at once.
struct Listeners {
    main: Listener,
    tls: Option<Listener>,
    admin: Option<Listener>,
}

impl Listeners {
    fn bind(config: &Config) -> Result<Self, Reason> {
        let separate_tls = config.tls.as_ref().and_then(|tls| tls.listen);
        let main_is_tls = config.tls.is_some() && separate_tls.is_none();
        let main = bind(config.listen, main_is_tls)?;
        let tls = separate_tls.map(|address| bind(address, true));
        let admin = config.admin.listen.map(|address| bind(address, false));
        Ok(Self {
            main,
            tls: tls.transpose()?,
            admin: admin.transpose()?,
        })
    }

    fn addresses(&self) -> Bound {
        Bound {
            main: self.main.address,
            main_is_tls: self.main.tls,
            tls: self.tls.as_ref().map(|listener| listener.address),
            admin: self.admin.as_ref().map(|listener| listener.address),
        }
    }
}

fn bind(address: SocketAddr, tls: bool) -> Result<Listener, Reason> {
    Listener::bind(address, tls).map_err(|error| Reason::Listen(address, error))
}

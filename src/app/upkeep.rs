//! The work that a running proxy does without being asked.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::{FutureExt, future::join_all};
use tokio::time::sleep;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    admin::Admin,
    server::{Mount, Proxy},
    work,
};

const KEEP_FRESH_EVERY: Duration = Duration::from_secs(1);
const MONITOR_EVERY: Duration = Duration::from_secs(5);
const SWEEP_EVERY: Duration = Duration::from_secs(30);

/// Makes the first loads of the mounts in force, and keeps them fresh until the guard is dropped.
pub fn keep_fresh(proxy: &Arc<Proxy>, admin: &Arc<Admin>, ready: &CancellationToken) -> DropGuard {
    let ended = CancellationToken::new();
    let mut first_loads = Vec::new();
    for mount in &proxy.gateway.load().mounts {
        let first_load = load(Arc::clone(mount)).boxed().shared();
        first_loads.push(first_load.clone());
        spawn_until(&ended, work_ahead(Arc::clone(mount)));
        let mount = Arc::clone(mount);
        spawn_until(&ended, first_load.then(|()| refresh(mount)));
    }
    let proxy = Arc::clone(proxy);
    let admin = Arc::clone(admin);
    let ready = ready.clone();
    spawn_until(&ended, async move {
        join_all(first_loads).await;
        // What is wrong from the start is in the log before the word "ready".
        admin.status();
        announce_readiness(&proxy, &ready).await;
    });
    ended.drop_guard()
}

/// `tried` says that the first loads have been tried. Readiness may have to wait for a file to be
/// corrected. It is never taken back, since one mistake would then stop all replicas at once.
async fn announce_readiness(proxy: &Proxy, tried: &CancellationToken) {
    if proxy.is_ready.load(Relaxed) {
        return;
    }
    while proxy.not_ready().is_some() {
        tried.cancel();
        sleep(KEEP_FRESH_EVERY).await;
    }
    proxy.is_ready.store(true, Relaxed);
    tracing::info!("ready");
    tried.cancel();
}

/// Starts the chores that last until the process stops.
pub fn keep_house(proxy: &Arc<Proxy>, admin: &Arc<Admin>, stop: &CancellationToken) {
    spawn_until(stop, sweep(Arc::clone(proxy)));
    spawn_until(stop, audit(Arc::clone(proxy)));
    spawn_until(stop, try_failing(Arc::clone(proxy)));
    spawn_until(stop, monitor(Arc::clone(admin)));
}

pub fn spawn_until(end: &CancellationToken, task: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(end.child_token().run_until_cancelled_owned(task));
}

async fn load(mount: Arc<Mount>) {
    mount.keep_fresh().await;
}

async fn work_ahead(mount: Arc<Mount>) {
    mount.work_ahead().await;
}

async fn refresh(mount: Arc<Mount>) {
    loop {
        sleep(KEEP_FRESH_EVERY).await;
        // Spawned, so that one long crawl holds up nothing else.
        tokio::spawn(load(Arc::clone(&mount)));
    }
}

async fn audit(proxy: Arc<Proxy>) {
    loop {
        sleep(KEEP_FRESH_EVERY).await;
        proxy.cache.audit().await;
    }
}

async fn try_failing(proxy: Arc<Proxy>) {
    loop {
        sleep(KEEP_FRESH_EVERY).await;
        proxy.cache.network.try_failing();
    }
}

async fn sweep(proxy: Arc<Proxy>) {
    loop {
        sleep(SWEEP_EVERY).await;
        let proxy = Arc::clone(&proxy);
        let sweeping = work::urgent(move || {
            proxy.cache.sweep();
            proxy.gateway.load().forget_idle_clients();
        });
        let _ = sweeping.await;
    }
}

/// Finds problems and keeps the history, also while nobody asks for the status.
async fn monitor(admin: Arc<Admin>) {
    loop {
        sleep(MONITOR_EVERY).await;
        let admin = Arc::clone(&admin);
        let _ = work::urgent(move || drop(admin.status())).await;
    }
}

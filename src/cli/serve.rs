//! `metagate serve`: a server under the control of signals, which keeps systemd informed.

use std::{fmt::Write, io, net::SocketAddr};

use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::{CommandError, print};
use crate::{app::Server, clock::Clock, config::Flags, logging, server::Mount};

/// `epilogue` is printed after the mounts.
pub(super) async fn run(
    flags: Flags,
    epilogue: impl FnOnce(&Server) -> String,
) -> Result<(), CommandError> {
    let config = flags.load()?;
    let _log = logging::start(&config.log)?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut stop = StopSignals::new()?;
    // The soft limit is often 1,024, far below limits.connections.
    let _ = rlimit::increase_nofile_limit(2 * config.limits.connections.get() as u64 + 4096);

    let server = Server::start(config, Clock::default()).await?;
    print(&format!(
        "metagate {}\n{}{}",
        env!("CARGO_PKG_VERSION"),
        summary(&server),
        epilogue(&server)
    ));
    let mut is_ready = false;
    loop {
        tokio::select! {
            () = stop.received() => break,
            () = server.ready(), if !is_ready => {
                is_ready = true;
                tell_systemd(&[NotifyState::Ready]);
            }
            _ = hangup.recv() => reload(&server, &flags, is_ready),
        }
    }
    tell_systemd(&[NotifyState::Stopping]);
    tracing::info!("stopping");
    tokio::select! {
        () = server.stop() => {}
        () = stop.received() => tracing::warn!("stopping at once"),
    }
    Ok(())
}

/// To systemd, the end of a reload looks like the end of the start. So a reload before the server
/// `is_ready` is not announced.
fn reload(server: &Server, flags: &Flags, is_ready: bool) {
    if !is_ready {
        return server.reload_from(flags);
    }
    let mut reloading = vec![NotifyState::Reloading];
    reloading.extend(NotifyState::monotonic_usec_now());
    tell_systemd(&reloading);
    server.reload_from(flags);
    tell_systemd(&[NotifyState::Ready]);
}

/// It does nothing unless `NOTIFY_SOCKET` is set.
fn tell_systemd(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!(error = error.to_string(), "cannot notify systemd");
    }
}

/// SIGTERM and SIGINT.
struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    fn new() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    async fn received(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

/// Each mount's URLs and upstreams, and the admin listener's URL.
fn summary(server: &Server) -> String {
    let bound = &server.bound;
    let mut text = String::new();
    for mount in server.mounts() {
        let mut urls = vec![url(&mount, bound.main, bound.main_is_tls)];
        urls.extend(bound.tls.map(|address| url(&mount, address, true)));
        let _ = writeln!(text, "{:<11}{}", mount.protocol(), urls.join("  "));
        for upstream in mount.origins() {
            let _ = writeln!(text, "             ← {upstream}");
        }
    }
    if let Some(address) = bound.admin {
        let _ = writeln!(text, "admin      http://{address}/");
    }
    text
}

fn url(mount: &Mount, listener: SocketAddr, tls: bool) -> String {
    let scheme = if tls { "https" } else { "http" };
    match &mount.host {
        Some(host) => format!("{scheme}://{host}:{}{}", listener.port(), mount.path),
        None => format!("{scheme}://{listener}{}", mount.path),
    }
}

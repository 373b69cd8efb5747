//! `metagate serve`: a server under the control of signals.

use std::{fmt::Write, net::SocketAddr};

use tokio::signal::unix::{SignalKind, signal};

use super::{CommandError, print};
use crate::{app::Server, clock::Clock, config::Flags, logging};

/// `epilogue` is printed after the mounts.
pub(super) async fn run(
    flags: Flags,
    epilogue: impl FnOnce(&Server) -> String,
) -> Result<(), CommandError> {
    let config = flags.load()?;
    let _log = logging::start(&config.log);
    let mut hangup = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    let mut stop_signal =
        async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
    // The soft limit is often 1,024, far below limits.connections.
    let _ = rlimit::increase_nofile_limit(2 * config.limits.connections.get() as u64 + 4096);

    let server = Server::start(config, Clock::default()).await?;
    print(&format!(
        "metagate {}\n{}{}",
        env!("CARGO_PKG_VERSION"),
        summary(&server),
        epilogue(&server)
    ));
    loop {
        tokio::select! {
            () = stop_signal() => break,
            _ = hangup.recv() => match flags.load().and_then(|config| server.reload(&config)) {
                Ok(()) => tracing::info!("configuration reloaded"),
                Err(error) => tracing::error!(error = error.to_string(), "cannot reload; the old configuration stays in force"),
            },
        }
    }
    tracing::info!("stopping");
    tokio::select! {
        () = server.stop() => {}
        () = stop_signal() => tracing::warn!("stopping at once"),
    }
    Ok(())
}

/// Each mount's URLs and upstreams, and the admin listener's URL.
fn summary(server: &Server) -> String {
    let (bound, mut text) = (&server.bound, String::new());
    for mount in server.mounts() {
        let url = |address: SocketAddr, tls: bool| {
            let authority = mount.host.as_ref().map_or(address.to_string(), |host| {
                format!("{host}:{}", address.port())
            });
            format!(
                "{}://{authority}{}",
                if tls { "https" } else { "http" },
                mount.path
            )
        };
        let second = bound
            .tls
            .map(|address| format!("  {}", url(address, true)))
            .unwrap_or_default();
        let _ = writeln!(
            text,
            "{:<11}{}{second}",
            mount.protocol(),
            url(bound.main, bound.main_is_tls)
        );
        for upstream in mount.origins() {
            let _ = writeln!(text, "             ← {upstream}");
        }
    }
    if let Some(address) = bound.admin {
        let _ = writeln!(text, "admin      http://{address}/");
    }
    text
}

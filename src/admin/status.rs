//! The state of the whole process at one moment. The page, the JSON and the metrics all show this.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed};

use serde::Serialize;

use super::Admin;
use crate::{
    cache::{CacheReport, StaleUse},
    logging,
    reply::Outcome,
    report::Holding,
    server::{Mount, Totals},
    upstream::HealthReport,
};

/// The answer of `/status`.
#[derive(Debug, Serialize)]
pub struct Status {
    pub version: &'static str,
    pub ready: bool,
    pub uptime_seconds: u64,
    /// Known on Linux only.
    pub resident_bytes: Option<u64>,
    pub connections: usize,
    pub dropped_log_lines: usize,
    pub cache: CacheReport,
    pub mounts: Vec<MountStatus>,
    pub upstreams: Vec<HealthReport>,
    pub served_stale: Vec<StaleUse>,
}

/// One mount's part of the [`Status`].
#[derive(Debug, Serialize)]
pub struct MountStatus {
    pub name: String,
    pub protocol: &'static str,
    pub upstreams: Vec<String>,
    /// By cache outcome.
    pub requests: BTreeMap<&'static str, u64>,
    /// Of the requests that needed the cache, the share that it answered without a new body.
    pub hit_ratio: Option<f64>,
    pub holdings: Vec<Holding>,
    #[serde(skip)]
    pub totals: Totals,
}

impl Status {
    pub fn of(admin: &Admin) -> Self {
        let proxy = &admin.proxy;
        let cache = &proxy.cache;
        let most_connections = cache.network.limits.connections.get();
        let mounts: Vec<_> = proxy
            .gateway
            .load()
            .mounts
            .iter()
            .map(|mount| MountStatus::of(mount))
            .collect();
        let mut names: Vec<_> = mounts.iter().flat_map(|mount| &mount.upstreams).collect();
        names.sort_unstable();
        names.dedup();
        Self {
            version: env!("CARGO_PKG_VERSION"),
            ready: proxy.is_ready.load(Relaxed),
            uptime_seconds: cache.now().since(admin.started).as_secs(),
            resident_bytes: resident_bytes(),
            connections: most_connections.saturating_sub(admin.permits.available_permits()),
            dropped_log_lines: logging::dropped_lines(),
            cache: cache.report(),
            upstreams: cache.network.health_reports(),
            served_stale: names
                .into_iter()
                .filter_map(|name| cache.stale_use(name))
                .collect(),
            mounts,
        }
    }
}

impl MountStatus {
    fn of(mount: &Mount) -> Self {
        let totals = mount.totals();
        let hits = totals.with(&[
            Outcome::Hit,
            Outcome::Stored,
            Outcome::Revalidated,
            Outcome::Stale,
        ]);
        let lookups = totals.with(&Outcome::ALL) - totals.with(&[Outcome::Local]);
        Self {
            name: mount.name.clone(),
            protocol: mount.protocol(),
            upstreams: mount.upstreams(),
            requests: Outcome::ALL
                .map(|outcome| (outcome.label(), totals.with(&[outcome])))
                .into(),
            hit_ratio: (lookups > 0).then(|| hits as f64 / lookups as f64),
            holdings: mount.holdings(),
            totals,
        }
    }
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?
        .split_whitespace()
        .next()?;
    kibibytes.parse::<u64>().ok()?.checked_mul(1024)
}

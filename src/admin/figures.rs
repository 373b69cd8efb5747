//! The counters and reports of the whole process at one moment, before they are judged.

use std::{
    collections::{BTreeMap, HashSet},
    sync::atomic::Ordering::Relaxed,
};

use serde::Serialize;

use super::history::History;
use crate::{
    cache::{CacheReport, StaleUse},
    logging,
    reply::Outcome,
    report::{ChangeCounts, Coverage, Date, Holding},
    server::{Mount, Places, Proxy, Totals},
    upstream::HealthReport,
};

/// The part of `/status` that is read off the proxy.
#[derive(Debug, Serialize)]
pub struct Figures {
    pub ready: bool,
    /// Known on Linux only.
    pub resident_bytes: Option<u64>,
    pub connections: usize,
    /// Whether all places for connections are taken, and none by an idle one.
    #[serde(skip)]
    pub is_turning_away: bool,
    pub dropped_log_lines: usize,
    pub cache: CacheReport,
    pub mounts: Vec<MountStatus>,
    pub upstreams: Vec<UpstreamStatus>,
    pub served_stale: Vec<StaleUse>,
    /// Since the start.
    pub changes: ChangeCounts,
}

/// One mount's part of the [`Figures`].
#[derive(Debug, Serialize)]
pub struct MountStatus {
    pub name: String,
    pub protocol: &'static str,
    /// In order of priority.
    pub upstreams: Vec<String>,
    /// By cache outcome.
    pub requests: BTreeMap<&'static str, u64>,
    /// Of the requests that needed the cache, the share that it answered without a new body.
    pub hit_ratio: Option<f64>,
    pub holdings: Vec<Holding>,
    /// One for each upstream that is preloaded.
    pub reserves: Vec<Coverage>,
    #[serde(skip)]
    pub totals: Totals,
    /// The monitor fills it in.
    #[serde(skip)]
    pub history: History,
}

/// One server's part of the [`Figures`].
#[derive(Debug, Serialize)]
pub struct UpstreamStatus {
    #[serde(flatten)]
    pub health: HealthReport,
    /// The monitor fills it in.
    pub down_since: Option<Date>,
}

impl Figures {
    pub fn of(proxy: &Proxy, places: &Places) -> Self {
        let cache = &proxy.cache;
        let gateway = proxy.gateway.load();
        let mounts: Vec<_> = (gateway.mounts.iter())
            .map(|mount| MountStatus::of(mount))
            .collect();
        let mut names: Vec<_> = mounts.iter().flat_map(|mount| &mount.upstreams).collect();
        names.sort_unstable();
        names.dedup();
        let reports = cache.network.health_reports();
        let failing: HashSet<_> = reports
            .iter()
            .filter(|own| own.is_in_trouble())
            .map(|own| &own.name)
            .collect();
        let served_stale = names
            .into_iter()
            .filter_map(|name| cache.stale_use(name, failing.contains(name)))
            .collect();
        let upstreams = reports.into_iter().map(|health| UpstreamStatus {
            health,
            down_since: None,
        });

        Self {
            ready: proxy.is_ready.load(Relaxed) && !proxy.is_stopping.load(Relaxed),
            resident_bytes: resident_bytes(),
            connections: places.taken(),
            is_turning_away: places.are_all_in_use(),
            dropped_log_lines: logging::dropped_lines(),
            cache: cache.report(),
            upstreams: upstreams.collect(),
            served_stale,
            changes: cache.changes.totals(),
            mounts,
        }
    }

    /// None for a local file.
    pub fn health_of(&self, upstream: &str) -> Option<&HealthReport> {
        let mut reports = self.upstreams.iter().map(|own| &own.health);
        reports.find(|health| health.name == upstream)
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
        let requests = Outcome::ALL.map(|outcome| (outcome.label(), totals.with(&[outcome])));
        Self {
            name: mount.name.clone(),
            protocol: mount.protocol(),
            upstreams: mount.upstreams(),
            requests: requests.into(),
            hit_ratio: (lookups > 0).then(|| hits as f64 / lookups as f64),
            holdings: mount.holdings(),
            reserves: mount.reserves(),
            totals,
            history: History::default(),
        }
    }
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    let kibibytes: u64 = line.split_whitespace().next()?.parse().ok()?;
    kibibytes.checked_mul(1024)
}

//! The status as metrics. Every label comes from the configuration or from a fixed set, so neither
//! clients nor upstreams can add series.

use std::fmt;

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, prometheus_text},
    registry::Registry,
};

use super::{
    exposition::{Exposition, Histogram, Labels},
    figures::{Figures, MountStatus},
    status::Status,
};
use crate::{
    report::{Change, ChangeCounts, Holding, HoldingState, Trouble, Verdict},
    server::LATENCY_BOUNDS,
    upstream::Condition,
};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(status: Status) -> String {
    let mut registry = Registry::with_prefix("metagate");
    registry.register_collector(Box::new(status));
    let mut text = String::new();
    let _ = prometheus_text::encode(&mut text, &registry);
    text
}

impl Collector for Status {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let out = &mut Exposition(encoder);
        process(out, self)?;
        verdict(out, self)?;
        expiries(out, self)?;
        requests(out, &self.figures)?;
        changes(out, self.figures.changes)?;
        cache(out, &self.figures)?;
        upstreams(out, &self.figures)?;
        nodes(out, &self.figures)?;
        reserves(out, &self.figures)?;
        holdings(out, &self.figures)
    }
}

fn process(out: &mut Exposition<'_>, status: &Status) -> fmt::Result {
    let figures = &status.figures;
    let version = vec![("version", status.version)];
    out.family("build_info", "The running version.", [(version, 1.0)])?;
    out.single(
        "ready",
        "1 once each first load has been tried.",
        figures.ready.into(),
    )?;
    out.single(
        "uptime_seconds",
        "Time since the start.",
        status.uptime_seconds,
    )?;
    if let Some(bytes) = figures.resident_bytes {
        out.single(
            "resident_memory_bytes",
            "Resident memory of the process.",
            bytes,
        )?;
    }
    out.single(
        "connections",
        "Open client connections.",
        figures.connections as u64,
    )?;
    out.single(
        "dropped_log_lines_total",
        "Lines lost to a slow reader.",
        figures.dropped_log_lines as u64,
    )?;
    out.single(
        "last_reload_successful",
        "0 while the last reload has failed.",
        status.last_reload_successful.into(),
    )
}

fn verdict(out: &mut Exposition<'_>, status: &Status) -> fmt::Result {
    let verdicts = Verdict::ALL.map(|verdict| {
        let labels = vec![("verdict", verdict.label())];
        (labels, f64::from(verdict == status.verdict))
    });
    out.family("verdict", "1 for the verdict of /status.", verdicts)?;
    let mut counts = Vec::new();
    for kind in Trouble::ALL {
        for severity in [Verdict::Warning, Verdict::Failing] {
            let concerns = status.problems.iter().map(|problem| &problem.concern);
            let own = concerns.filter(|own| own.kind == kind && own.severity == severity);
            let labels = vec![("kind", kind.label()), ("severity", severity.label())];
            counts.push((labels, own.count() as f64));
        }
    }
    out.family("problems", "The problems that /status lists.", counts)
}

fn expiries(out: &mut Exposition<'_>, status: &Status) -> fmt::Result {
    let mut rows = Vec::new();
    for expiry in &status.expiries {
        let labels = vec![("kind", expiry.kind.label()), ("subject", &expiry.subject)];
        rows.push((labels, expiry));
    }
    out.each(
        "expiry_timestamp_seconds",
        "When a document or a certificate runs out.",
        &rows,
        |expiry| expiry.expires.0.seconds() as f64,
    )?;
    out.each(
        "expiry_due",
        "1 if it should have been renewed by now.",
        &rows,
        |expiry| expiry.due.into(),
    )
}

fn requests(out: &mut Exposition<'_>, figures: &Figures) -> fmt::Result {
    let mut counts = Vec::new();
    for mount in &figures.mounts {
        for row in &mount.totals.requests {
            let labels = vec![
                ("mount", mount.name.as_str()),
                ("outcome", row.outcome.label()),
                ("code", row.status),
            ];
            counts.push((labels, row.count as f64));
        }
    }
    out.family(
        "requests_total",
        "Requests by mount, cache outcome and status.",
        counts,
    )?;
    out.histograms(
        "request_duration_seconds",
        "Time from a request's head to its answer.",
        figures.mounts.iter().map(latencies),
    )
}

fn latencies(mount: &MountStatus) -> Histogram<'_> {
    let bounds = LATENCY_BOUNDS.iter().map(|micros| *micros as f64 / 1e6);
    let bounds = bounds.chain([f64::INFINITY]);
    Histogram {
        labels: vec![("mount", &mount.name)],
        sum: mount.totals.seconds,
        buckets: bounds.zip(mount.totals.latencies).collect(),
    }
}

fn changes(out: &mut Exposition<'_>, counts: ChangeCounts) -> fmt::Result {
    let rows = [
        (Change::Added, counts.added),
        (Change::Removed, counts.removed),
        (Change::Changed, counts.changed),
    ];
    let samples = rows.map(|(change, count)| (vec![("change", change.label())], count as f64));
    out.family(
        "changes_total",
        "Entities that have come, gone or changed.",
        samples,
    )
}

fn cache(out: &mut Exposition<'_>, figures: &Figures) -> fmt::Result {
    let cache = &figures.cache;
    let parts = [
        (vec![("cache", "documents")], &cache.documents),
        (vec![("cache", "absences")], &cache.absences),
    ];
    out.each("cache_entries", "Entries in memory.", &parts, |usage| {
        usage.entries as f64
    })?;
    out.each(
        "cache_bytes",
        "Memory counted against the budget.",
        &parts,
        |usage| usage.bytes as f64,
    )?;
    out.each(
        "cache_budget_bytes",
        "The memory budget.",
        &parts,
        |usage| usage.budget as f64,
    )?;
    out.single(
        "fetches_under_way",
        "Fetches, crawls and builds under way.",
        cache.fetches_under_way as u64,
    )?;
    let stores = cache.stores.iter();
    let stores = stores.map(|store| (vec![("store", store.kind)], store.up.into()));
    out.family("store_up", "1 while a store works.", stores)
}

fn upstreams(out: &mut Exposition<'_>, figures: &Figures) -> fmt::Result {
    let reports = figures.upstreams.iter().map(|upstream| &upstream.health);
    let rows: Vec<_> = reports
        .filter(|health| !health.learned)
        .map(|health| (vec![("upstream", health.name.as_str())], health))
        .collect();
    out.each(
        "upstream_up",
        "0 while an upstream is down or paused, or fails again when it is tried.",
        &rows,
        |health| {
            let is_skipped = matches!(health.condition, Condition::Down | Condition::Paused);
            f64::from(!is_skipped && !health.has_failed_trial)
        },
    )?;
    out.each(
        "upstream_requests_total",
        "Requests sent to an upstream.",
        &rows,
        |health| health.requests as f64,
    )?;
    out.each(
        "upstream_failures_total",
        "Requests that gave neither a body nor an absence.",
        &rows,
        |health| health.failures as f64,
    )?;
    out.each(
        "upstream_rejected_documents_total",
        "Answers that failed their check.",
        &rows,
        |health| health.rejected_documents as f64,
    )?;
    out.each(
        "upstream_request_seconds_total",
        "Time spent on requests to an upstream.",
        &rows,
        |health| health.total_seconds,
    )
}

fn nodes(out: &mut Exposition<'_>, figures: &Figures) -> fmt::Result {
    let counts = Condition::ALL.map(|condition| {
        let reports = figures.upstreams.iter().map(|upstream| &upstream.health);
        let nodes = reports.filter(|health| health.learned && health.condition == condition);
        (vec![("condition", condition.label())], nodes.count() as f64)
    });
    out.family(
        "bootstrapped_nodes",
        "Servers that bootstrap tables or redirects name, by condition.",
        counts,
    )
}

fn reserves(out: &mut Exposition<'_>, figures: &Figures) -> fmt::Result {
    let mut samples: Vec<(Labels<'_>, f64)> = Vec::new();
    for mount in &figures.mounts {
        for reserve in &mount.reserves {
            for (state, count) in [
                ("held", reserve.held),
                ("pending", reserve.pending),
                ("missing", reserve.missing),
            ] {
                let labels = vec![
                    ("mount", mount.name.as_str()),
                    ("upstream", &reserve.upstream),
                    ("state", state),
                ];
                match samples.iter_mut().find(|(known, _)| *known == labels) {
                    Some((_, sum)) => *sum += count as f64,
                    None => samples.push((labels, count as f64)),
                }
            }
        }
    }
    out.family("reserve_items", "Entities to preload, by state.", samples)
}

fn holdings(out: &mut Exposition<'_>, figures: &Figures) -> fmt::Result {
    let mut rows: Vec<(Labels<'_>, &Holding)> = Vec::new();
    for mount in &figures.mounts {
        for holding in &mount.holdings {
            let labels = vec![
                ("mount", mount.name.as_str()),
                ("kind", holding.kind),
                ("upstream", &holding.upstream),
            ];
            // A mount may name one upstream twice, under different scopes. A series must stand once.
            if rows.iter().all(|(known, _)| *known != labels) {
                rows.push((labels, holding));
            }
        }
    }
    let ages = (rows.iter())
        .filter_map(|(labels, holding)| Some((labels.clone(), holding.age_seconds? as f64)));
    out.family(
        "held_age_seconds",
        "Age of a table, configuration, listing or aggregate.",
        ages,
    )?;
    out.each(
        "held_bytes",
        "Its memory, which is beside the budget.",
        &rows,
        |holding| holding.bytes as f64,
    )?;
    out.each(
        "held_items",
        "Its services, subordinates or entities.",
        &rows,
        |holding| holding.items as f64,
    )?;
    out.each(
        "held_fresh",
        "1 while it is within its lifetime.",
        &rows,
        |holding| f64::from(holding.state == HoldingState::Fresh),
    )
}

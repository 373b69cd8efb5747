//! The status in Prometheus's text format.
//!
//! Every label comes from the configuration or from a fixed set, so neither clients nor upstreams
//! can add series. prometheus-client is not used: it writes OpenMetrics only, which `promtool check
//! metrics` finds fault with.

use std::fmt::{Display, Write};

use super::status::Status;
use crate::{
    report::{Holding, HoldingState},
    server::LATENCY_BOUNDS,
    upstream::{Condition, HealthReport},
};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

type Labels<'a> = Vec<(&'static str, &'a str)>;

#[derive(Default)]
struct Exposition(String);

impl Exposition {
    fn declare(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP metagate_{name} {help}\n# TYPE metagate_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: impl Display) {
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<_> = labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.0, "metagate_{name}{labels} {value}");
    }

    /// A counter if its name ends in `_total`, else a gauge.
    fn family<'a>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels<'a>, impl Display)>) {
        self.declare(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn single(&mut self, name: &str, help: &str, value: Option<impl Display>) {
        self.family(name, help, value.map(|value| (Vec::new(), value)));
    }
}

pub fn render(status: Status) -> String {
    let mut out = Exposition::default();
    out.family("build_info", "The running version.", [(vec![("version", status.version)], 1)]);
    out.single("ready", "1 once each first load has been tried.", Some(u8::from(status.ready)));
    out.single("uptime_seconds", "Time since the start.", Some(status.uptime_seconds));
    out.single("resident_memory_bytes", "Resident memory of the process.", status.resident_bytes);
    out.single("connections", "Open client connections.", Some(status.connections));
    out.single(
        "dropped_log_lines_total",
        "Lines lost because the log's reader was too slow.",
        Some(status.dropped_log_lines),
    );
    requests(&mut out, &status);
    cache(&mut out, &status);
    upstreams(&mut out, &status);
    holdings(&mut out, &status);
    out.0
}

fn requests(out: &mut Exposition, status: &Status) {
    out.declare("requests_total", "counter", "Requests by mount, cache outcome and status.");
    for mount in &status.mounts {
        for (outcome, code, count) in &mount.totals.requests {
            let code = if *code == 0 { "other".into() } else { code.to_string() };
            out.sample(
                "requests_total",
                &[("mount", &mount.name), ("outcome", outcome.label()), ("code", &code)],
                count,
            );
        }
    }
    out.declare("request_duration_seconds", "histogram", "Time from a request's head to its answer.");
    for mount in &status.mounts {
        let mut count = 0;
        for (bound, within) in LATENCY_BOUNDS.into_iter().zip(mount.totals.latencies) {
            count += within;
            let bound = if bound == u64::MAX { "+Inf".into() } else { (bound as f64 / 1e6).to_string() };
            out.sample("request_duration_seconds_bucket", &[("mount", &mount.name), ("le", &bound)], count);
        }
        out.sample("request_duration_seconds_sum", &[("mount", &mount.name)], mount.totals.seconds);
        out.sample("request_duration_seconds_count", &[("mount", &mount.name)], count);
    }
}

fn cache(out: &mut Exposition, status: &Status) {
    let parts = || {
        [("documents", &status.cache.documents), ("absences", &status.cache.absences)]
            .map(|(name, usage)| (vec![("cache", name)], usage))
    };
    out.family("cache_entries", "Entries in memory.", parts().map(|(labels, usage)| (labels, usage.entries)));
    out.family(
        "cache_bytes",
        "Memory counted against the budget.",
        parts().map(|(labels, usage)| (labels, usage.bytes)),
    );
    out.family("cache_budget_bytes", "The memory budget.", parts().map(|(labels, usage)| (labels, usage.budget)));
    out.single("fetches_under_way", "Fetches, crawls and builds under way.", Some(status.cache.fetches_under_way));
    let stores = status.cache.stores.iter().map(|store| (vec![("store", store.kind)], u8::from(store.up)));
    out.family("store_up", "1 while a store works.", stores);
}

fn upstreams(out: &mut Exposition, status: &Status) {
    let (learned, configured): (Vec<_>, Vec<_>) = status.upstreams.iter().partition(|upstream| upstream.learned);
    let mut each = |name, help, value: fn(&HealthReport) -> f64| {
        out.family(
            name,
            help,
            configured.iter().map(|upstream| (vec![("upstream", upstream.name.as_str())], value(upstream))),
        );
    };
    each("upstream_up", "0 while an upstream is down or paused.", |upstream| {
        f64::from(!matches!(upstream.condition, Condition::Down | Condition::Paused))
    });
    each("upstream_requests_total", "Requests sent to an upstream.", |upstream| upstream.requests as f64);
    each("upstream_failures_total", "Requests that gave neither a body nor an absence.", |upstream| {
        upstream.failures as f64
    });
    each("upstream_rejected_documents_total", "Answers that failed their check.", |upstream| {
        upstream.rejected_documents as f64
    });
    each("upstream_request_seconds_total", "Time spent on requests to an upstream.", |upstream| upstream.total_seconds);
    let count = |condition: Condition| learned.iter().filter(|node| node.condition == condition).count();
    let nodes = Condition::ALL.map(|condition| (vec![("condition", condition.label())], count(condition)));
    out.family("bootstrapped_nodes", "Servers that bootstrap tables name, by condition.", nodes);
}

fn holdings(out: &mut Exposition, status: &Status) {
    let mut all: Vec<_> =
        status.mounts.iter().flat_map(|mount| mount.holdings.iter().map(move |holding| (mount, holding))).collect();
    // A mount may name one upstream twice, under different scopes. A series must stand once.
    let mut seen = std::collections::HashSet::new();
    all.retain(|(mount, holding)| seen.insert((&mount.name, holding.kind, &holding.upstream)));
    let mut each = |name, help, value: fn(&Holding) -> Option<u64>| {
        let samples = all.iter().filter_map(|(mount, holding)| {
            Some((
                vec![("mount", mount.name.as_str()), ("kind", holding.kind), ("upstream", &holding.upstream)],
                value(holding)?,
            ))
        });
        out.family(name, help, samples);
    };
    each("held_age_seconds", "Age of a table, configuration, listing or aggregate.", |holding| holding.age_seconds);
    each("held_bytes", "Its memory, which is beside the budget.", |holding| Some(holding.bytes as u64));
    each("held_items", "Its services, subordinates or entities.", |holding| Some(holding.items as u64));
    each("held_fresh", "1 while it is within its lifetime.", |holding| {
        Some((holding.state == HoldingState::Fresh).into())
    });
}

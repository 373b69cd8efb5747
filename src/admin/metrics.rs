//! The status in Prometheus's text format. Every label comes from the configuration or from a fixed
//! set, so neither clients nor upstreams can add series.

use std::{collections::HashSet, fmt};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, prometheus_text},
    metrics::MetricType,
    registry::Registry,
};

use super::status::Status;
use crate::{
    cache::Usage,
    report::{Holding, HoldingState},
    server::LATENCY_BOUNDS,
    upstream::{Condition, HealthReport},
};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

type Labels<'a> = Vec<(&'static str, &'a str)>;

pub fn render(status: Status) -> String {
    let mut registry = Registry::with_prefix("metagate");
    let mut text = String::new();
    registry.register_collector(Box::new(status));
    let _ = prometheus_text::encode(&mut text, &registry);
    text
}

impl Collector for Status {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let out = &mut Exposition(encoder);
        out.family(
            "build_info",
            "The running version.",
            [(vec![("version", self.version)], 1.0)],
        )?;
        out.single(
            "ready",
            "1 once each first load has been tried.",
            Some(self.ready.into()),
        )?;
        out.single(
            "uptime_seconds",
            "Time since the start.",
            Some(self.uptime_seconds),
        )?;
        out.single(
            "resident_memory_bytes",
            "Resident memory of the process.",
            self.resident_bytes,
        )?;
        out.single(
            "connections",
            "Open client connections.",
            Some(self.connections as u64),
        )?;
        out.single(
            "dropped_log_lines_total",
            "Lines lost to a slow reader.",
            Some(self.dropped_log_lines as u64),
        )?;
        [requests, cache, upstreams, holdings]
            .iter()
            .try_for_each(|section| section(out, self))
    }
}

struct Exposition<'e>(DescriptorEncoder<'e>);

impl Exposition<'_> {
    /// A counter if its name ends in `_total`, else a gauge.
    fn family<'a>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels<'a>, f64)>,
    ) -> fmt::Result {
        let counter = name.strip_suffix("_total");
        let kind = if counter.is_some() {
            MetricType::Counter
        } else {
            MetricType::Gauge
        };
        let mut family = self
            .0
            .encode_descriptor(counter.unwrap_or(name), help, None, kind)?;
        samples
            .into_iter()
            .try_for_each(|(labels, value)| match counter {
                Some(_) => family
                    .encode_family(&labels)?
                    .encode_counter::<NoLabelSet, _, f64>(&value, None),
                None => family.encode_family(&labels)?.encode_gauge(&value),
            })
    }

    fn single(&mut self, name: &str, help: &str, value: Option<u64>) -> fmt::Result {
        self.family(name, help, value.map(|value| (Vec::new(), value as f64)))
    }
}

fn requests(out: &mut Exposition<'_>, status: &Status) -> fmt::Result {
    let counts = status.mounts.iter().flat_map(|mount| {
        mount.totals.requests.iter().map(|row| {
            (
                vec![
                    ("mount", mount.name.as_str()),
                    ("outcome", row.outcome.label()),
                    ("code", row.status),
                ],
                row.count as f64,
            )
        })
    });
    out.family(
        "requests_total",
        "Requests by mount, cache outcome and status.",
        counts,
    )?;
    let help = "Time from a request's head to its answer.";
    let mut family = out.0.encode_descriptor(
        "request_duration_seconds",
        help,
        None,
        MetricType::Histogram,
    )?;
    status.mounts.iter().try_for_each(|mount| {
        let labels = [("mount", mount.name.as_str())];
        let totals = &mount.totals;
        let bounds = LATENCY_BOUNDS
            .iter()
            .map(|micros| *micros as f64 / 1e6)
            .chain([f64::INFINITY]);
        let buckets: Vec<_> = bounds.zip(totals.latencies).collect();
        family
            .encode_family(&labels)?
            .encode_histogram::<NoLabelSet>(
                totals.seconds,
                totals.latencies.iter().sum(),
                &buckets,
                None,
            )
    })
}

fn cache(out: &mut Exposition<'_>, status: &Status) -> fmt::Result {
    let cache = &status.cache;
    let parts = [
        ("documents", &cache.documents),
        ("absences", &cache.absences),
    ];
    let mut each = |name, help, value: fn(&Usage) -> u64| {
        out.family(
            name,
            help,
            parts.map(|(part, usage)| (vec![("cache", part)], value(usage) as f64)),
        )
    };
    each("cache_entries", "Entries in memory.", |usage| usage.entries)?;
    each(
        "cache_bytes",
        "Memory counted against the budget.",
        |usage| usage.bytes,
    )?;
    each("cache_budget_bytes", "The memory budget.", |usage| {
        usage.budget
    })?;
    out.single(
        "fetches_under_way",
        "Fetches, crawls and builds under way.",
        Some(cache.fetches_under_way as u64),
    )?;
    let stores = cache
        .stores
        .iter()
        .map(|store| (vec![("store", store.kind)], store.up.into()));
    out.family("store_up", "1 while a store works.", stores)
}

fn upstreams(out: &mut Exposition<'_>, status: &Status) -> fmt::Result {
    let (learned, configured): (Vec<_>, Vec<_>) = status
        .upstreams
        .iter()
        .partition(|upstream| upstream.learned);
    let mut each = |name, help, value: fn(&HealthReport) -> f64| {
        out.family(
            name,
            help,
            configured
                .iter()
                .map(|upstream| (vec![("upstream", upstream.name.as_str())], value(upstream))),
        )
    };
    each(
        "upstream_up",
        "0 while an upstream is down or paused.",
        |upstream| {
            f64::from(!matches!(
                upstream.condition,
                Condition::Down | Condition::Paused
            ))
        },
    )?;
    each(
        "upstream_requests_total",
        "Requests sent to an upstream.",
        |upstream| upstream.requests as f64,
    )?;
    each(
        "upstream_failures_total",
        "Requests that gave neither a body nor an absence.",
        |upstream| upstream.failures as f64,
    )?;
    each(
        "upstream_rejected_documents_total",
        "Answers that failed their check.",
        |upstream| upstream.rejected_documents as f64,
    )?;
    each(
        "upstream_request_seconds_total",
        "Time spent on requests to an upstream.",
        |upstream| upstream.total_seconds,
    )?;
    let count = |condition: Condition| {
        learned
            .iter()
            .filter(|node| node.condition == condition)
            .count() as f64
    };
    let nodes =
        Condition::ALL.map(|condition| (vec![("condition", condition.label())], count(condition)));
    out.family(
        "bootstrapped_nodes",
        "Servers that bootstrap tables name, by condition.",
        nodes,
    )
}

fn holdings(out: &mut Exposition<'_>, status: &Status) -> fmt::Result {
    let mut all: Vec<_> = status
        .mounts
        .iter()
        .flat_map(|mount| mount.holdings.iter().map(move |holding| (mount, holding)))
        .collect();
    // A mount may name one upstream twice, under different scopes. A series must stand once.
    let mut seen = HashSet::new();
    all.retain(|(mount, holding)| seen.insert((&mount.name, holding.kind, &holding.upstream)));
    let mut each = |name, help, value: fn(&Holding) -> Option<u64>| {
        let samples = all.iter().filter_map(|(mount, holding)| {
            Some((
                vec![
                    ("mount", mount.name.as_str()),
                    ("kind", holding.kind),
                    ("upstream", &holding.upstream),
                ],
                value(holding)? as f64,
            ))
        });
        out.family(name, help, samples)
    };
    each(
        "held_age_seconds",
        "Age of a table, configuration, listing or aggregate.",
        |holding| holding.age_seconds,
    )?;
    each(
        "held_bytes",
        "Its memory, which is beside the budget.",
        |holding| Some(holding.bytes as u64),
    )?;
    each(
        "held_items",
        "Its services, subordinates or entities.",
        |holding| Some(holding.items as u64),
    )?;
    each(
        "held_fresh",
        "1 while it is within its lifetime.",
        |holding| Some((holding.state == HoldingState::Fresh).into()),
    )
}

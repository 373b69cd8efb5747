//! The status as one HTML page, without scripts or outside assets.

use std::fmt::Write;

use bytesize::ByteSize;
use quick_xml::escape::escape;

use super::status::{MountStatus, Status};
use crate::{
    report::{Holding, HoldingState},
    upstream::{Condition, HealthReport},
};

/// A table can name thousands of nodes. Those in trouble come first.
const MOST_UPSTREAMS: usize = 100;

/// A table cell. All text reaches the page through one, and is escaped there.
enum Cell {
    Name(String),
    Note(String),
    Plain(String),
    Number(String),
    /// A tone, and a word.
    Badge(&'static str, &'static str),
}

use Cell::{Badge, Name, Note, Number, Plain};

pub fn render(status: &Status) -> String {
    let (tone, verdict) = verdict(status);
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta http-equiv=\"refresh\" content=\"5\">\
         <meta name=\"viewport\" content=\"width=device-width\"><title>metagate status</title><style>{}</style>\n\
         <h1>metagate<small>{}, up {}</small></h1><p class=\"verdict {tone}\">{}</p>\n<dl>",
        include_str!("page.css"),
        status.version,
        duration(status.uptime_seconds),
        escape(verdict),
    );
    let documents = &status.cache.documents;
    let absences = &status.cache.absences;
    let figures = [
        (
            "Documents",
            format!(
                "{} in {} of {}",
                documents.entries,
                ByteSize(documents.bytes),
                ByteSize(documents.budget)
            ),
        ),
        ("Cached 404s", absences.entries.to_string()),
        (
            "Resident memory",
            status
                .resident_bytes
                .map_or("unknown".into(), |bytes| ByteSize(bytes).to_string()),
        ),
        ("Connections", status.connections.to_string()),
        (
            "Fetches under way",
            status.cache.fetches_under_way.to_string(),
        ),
    ];
    for (name, figure) in figures {
        let _ = write!(page, "<div><dt>{name}<dd>{figure}</div>");
    }
    page += "</dl>\n";

    let stale = status.served_stale.iter().map(|stale| {
        let last = duration(stale.last_seconds_ago) + " ago";
        let overdue = duration(stale.most_overdue_seconds);
        [
            Name(stale.upstream.clone()),
            Number(stale.answers.to_string()),
            Number(last),
            Number(overdue),
        ]
    });
    table(
        &mut page,
        "Served stale",
        ["Upstream", "Answers", "Latest", "Longest past its lifetime"],
        stale,
    );
    let columns = [
        "Mount",
        "Protocol",
        "Requests",
        "Hit ratio",
        "Stale",
        "Failed",
    ];
    table(
        &mut page,
        "Mounts",
        columns,
        status.mounts.iter().map(mount),
    );

    let mut upstreams: Vec<_> = status.upstreams.iter().collect();
    upstreams.sort_by_key(|upstream| (!is_in_trouble(upstream), upstream.learned));
    let columns = [
        "Upstream",
        "Health",
        "Requests",
        "Failures",
        "Latency",
        "Last error",
    ];
    table(
        &mut page,
        "Upstreams",
        columns,
        upstreams
            .iter()
            .take(MOST_UPSTREAMS)
            .map(|report| upstream(report)),
    );
    if let Some(more @ 1..) = upstreams.len().checked_sub(MOST_UPSTREAMS) {
        let _ = write!(
            page,
            "<p class=\"faint\">{more} more are in <a href=\"status\">/status</a>.</p>"
        );
    }

    let columns = ["From", "Kind", "State", "Items", "Size", "Age", "Note"];
    table(
        &mut page,
        "Tables, listings and aggregates",
        columns,
        holdings(status).map(holding),
    );
    let stores = status.cache.stores.iter().map(|store| {
        let state = if store.up {
            Badge("good", "up")
        } else {
            Badge("bad", "down")
        };
        [
            Name(store.location.clone()),
            Plain(store.kind.into()),
            state,
            Note(store.last_error.clone().unwrap_or_default()),
        ]
    });
    table(
        &mut page,
        "Stores",
        ["Store", "Kind", "Health", "Error"],
        stores,
    );
    page + "<footer>Refreshed every 5 seconds. Also as <a href=\"status\">JSON</a> and <a href=\"metrics\">metrics</a>.</footer></html>\n"
}

fn holdings(status: &Status) -> impl Iterator<Item = &Holding> {
    status.mounts.iter().flat_map(|mount| &mount.holdings)
}

fn is_in_trouble(upstream: &HealthReport) -> bool {
    !matches!(upstream.condition, Condition::Up | Condition::Unknown)
}

fn verdict(status: &Status) -> (&'static str, String) {
    let is_behind =
        |holding: &&Holding| holding.state == HoldingState::Missing || holding.last_error.is_some();
    let troubles = [
        (
            status
                .upstreams
                .iter()
                .filter(|upstream| is_in_trouble(upstream))
                .count(),
            "Upstreams in trouble",
        ),
        (holdings(status).filter(is_behind).count(), "Loads failing"),
        (
            status.cache.stores.iter().filter(|store| !store.up).count(),
            "Stores down",
        ),
        (status.served_stale.len(), "Upstreams served stale"),
    ];
    let troubles: Vec<_> = troubles
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, what)| format!("{what}: {count}."))
        .collect();
    match (status.ready, troubles.is_empty()) {
        (false, _) => ("idle", "Not ready: the first loads are under way.".into()),
        (true, true) => ("good", "All is well.".into()),
        (true, false) => ("warn", troubles.join(" ")),
    }
}

fn mount(mount: &MountStatus) -> [Cell; 6] {
    let count = |outcome| Number(mount.requests.get(outcome).unwrap_or(&0).to_string());
    let total = Number(mount.requests.values().sum::<u64>().to_string());
    let ratio = Number(
        mount
            .hit_ratio
            .map_or("–".into(), |ratio| format!("{:.1}%", 100.0 * ratio)),
    );
    [
        Name(mount.name.clone()),
        Plain(mount.protocol.into()),
        total,
        ratio,
        count("stale"),
        count("failed"),
    ]
}

fn upstream(upstream: &HealthReport) -> [Cell; 6] {
    let tone = match upstream.condition {
        Condition::Unknown => "idle",
        Condition::Up => "good",
        Condition::Failing | Condition::Paused => "warn",
        Condition::Down => "bad",
    };
    let error = upstream
        .last_error
        .as_ref()
        .zip(upstream.last_error_age_seconds);
    [
        Name(upstream.name.clone()),
        Badge(tone, upstream.condition.label()),
        Number(upstream.requests.to_string()),
        Number(upstream.failures.to_string()),
        Number(
            upstream
                .latency_seconds
                .map_or("–".into(), |seconds| format!("{:.1} ms", 1e3 * seconds)),
        ),
        Note(
            error
                .map(|(error, age)| format!("{error} ({} ago)", duration(age)))
                .unwrap_or_default(),
        ),
    ]
}

fn holding(holding: &Holding) -> [Cell; 7] {
    let state = match holding.state {
        HoldingState::Fresh => Badge("good", "fresh"),
        HoldingState::Stale => Badge("warn", "stale"),
        HoldingState::Missing => Badge("bad", "missing"),
        HoldingState::Uncacheable => Badge("warn", "uncacheable"),
    };
    let progress = holding
        .crawl_progress
        .map(|rows| format!("Crawling: {rows} read so far."));
    let advice = "Its upstream forbids caching, which forces a load or crawl per request. Set min_lifetime to override that.";
    let advice = (holding.state == HoldingState::Uncacheable).then(|| advice.into());
    [
        Name(holding.upstream.clone()),
        Plain(holding.kind.into()),
        state,
        Number(holding.items.to_string()),
        Number(ByteSize(holding.bytes as u64).to_string()),
        Number(holding.age_seconds.map_or("–".into(), duration)),
        Note(
            [progress, holding.last_error.clone(), advice]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(" "),
        ),
    ]
}

/// Writes nothing if there are no rows.
fn table<const N: usize>(
    page: &mut String,
    title: &str,
    columns: [&str; N],
    rows: impl Iterator<Item = [Cell; N]>,
) {
    let mut rows = rows.peekable();
    let Some(first) = rows.peek() else { return };
    let _ = write!(page, "<h2>{title}</h2><div class=\"scroll\"><table><tr>");
    for (column, cell) in columns.iter().zip(first) {
        let _ = write!(
            page,
            "<th{}>{column}",
            if matches!(cell, Number(_)) {
                " class=\"number\""
            } else {
                ""
            }
        );
    }
    for row in rows {
        *page += "\n<tr>";
        for cell in row {
            let _ = match cell {
                Name(text) => write!(page, "<td class=\"name\">{}", escape(text)),
                Note(text) => write!(page, "<td class=\"note\">{}", escape(text)),
                Plain(text) => write!(page, "<td>{}", escape(text)),
                Number(text) => write!(page, "<td class=\"number\">{}", escape(text)),
                Badge(tone, word) => write!(page, "<td><span class=\"badge {tone}\">{word}</span>"),
            };
        }
    }
    *page += "</table></div>\n";
}

fn duration(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}

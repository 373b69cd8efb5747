//! Each mount with its requests, and its upstreams in order of priority.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use bytesize::ByteSize;
use maud::{Markup, html};

use super::{
    parts::{Tone, badge, lasting, relative},
    plot::plot,
};
use crate::{
    admin::figures::{Figures, MountStatus, UpstreamStatus},
    clock::Timestamp,
    report::{Coverage, Date, Holding, HoldingState, roughly},
    text::counted,
    upstream::Condition,
};

/// A bootstrap table can name thousands of nodes.
const MOST_UPSTREAMS: usize = 50;

/// The servers' health, by name.
type Servers<'a> = HashMap<&'a str, &'a UpstreamStatus>;

pub fn mounts(figures: &Figures, now: Timestamp) -> Markup {
    let servers: Servers<'_> = (figures.upstreams.iter())
        .map(|server| (server.health.name.as_str(), server))
        .collect();
    let mounted: HashSet<_> = (figures.mounts.iter())
        .flat_map(|mount| &mount.upstreams)
        .collect();
    let others: Vec<_> = (figures.upstreams.iter())
        .map(|server| &server.health.name)
        .filter(|name| !mounted.contains(name))
        .collect();
    html! {
        h2 { "Mounts" }
        @for own in &figures.mounts { (mount(own, &servers, now)) }
        @if !others.is_empty() {
            h2 { "Mirrors and other servers" }
            section.card { (upstreams(others, None, &servers, now)) }
        }
    }
}

fn mount(mount: &MountStatus, servers: &Servers<'_>, now: Timestamp) -> Markup {
    let requests: u64 = mount.requests.values().sum();
    html! {
        section.card.mount {
            div {
                h3 { code { (mount.name) } " " span.faint { (mount.protocol) } }
                p.faint {
                    (counted(requests, "request", "requests")) " since the start"
                    @if let Some(ratio) = mount.hit_ratio {
                        ", " (format!("{:.1}", 100.0 * ratio)) "% from the cache"
                    }
                }
                (plot(&mount.history))
            }
            div { (upstreams(mount.upstreams.iter().collect(), Some(mount), servers, now)) }
        }
    }
}

/// Those that the operator has named keep their order. Of a table's nodes, the troubled come first.
fn upstreams(
    mut names: Vec<&String>,
    mount: Option<&MountStatus>,
    servers: &Servers<'_>,
    now: Timestamp,
) -> Markup {
    names.sort_by_key(|name| {
        let health = servers.get(name.as_str()).map(|server| &server.health);
        let node = health.filter(|health| health.learned);
        node.map(|node| !node.is_in_trouble())
    });
    html! {
        ol.rows {
            @for name in names.iter().take(MOST_UPSTREAMS) {
                li {
                    code { (name) } " "
                    @if let Some(server) = servers.get(name.as_str()) { (health(server, now)) }
                    @if let Some(mount) = mount {
                        @for own in mount.holdings.iter().filter(|own| own.upstream == **name) {
                            (holding(own))
                        }
                        @for own in mount.reserves.iter().filter(|own| own.upstream == **name) {
                            (reserve(own))
                        }
                    }
                }
            }
        }
        @if names.len() > MOST_UPSTREAMS {
            p.faint {
                (names.len() - MOST_UPSTREAMS) " more are in " a href="status" { "/status" } "."
            }
        }
    }
}

fn health(server: &UpstreamStatus, now: Timestamp) -> Markup {
    let health = &server.health;
    let tone = match health.condition {
        Condition::Unknown => return badge(Tone::Idle, "not asked yet"),
        Condition::Up => Tone::Good,
        Condition::Failing | Condition::Paused => Tone::Warn,
        Condition::Down => Tone::Bad,
    };
    let last_error = (health.last_error.as_ref()).zip(health.last_error_age_seconds);
    html! {
        (badge(tone, health.condition.label()))
        @if let Some(since) = server.down_since { " " (lasting(since, now)) }
        p.faint {
            (counted(health.requests, "request", "requests")) ", " (health.failures) " failed"
            @if health.rejected_documents > 0 { ", " (health.rejected_documents) " rejected" }
            @if let Some(seconds) = health.latency_seconds {
                ", " (format!("{:.1}", 1e3 * seconds)) " ms each"
            }
        }
        @if let Some((error, age)) = last_error {
            p.faint { "Last error, " (relative(Date(now - Duration::from_secs(age)), now)) ": " (error) }
        }
    }
}

fn reserve(coverage: &Coverage) -> Markup {
    let state = match coverage.concern() {
        Some(_) => badge(Tone::Warn, "incomplete"),
        None if coverage.pending > 0 || coverage.wanted == 0 => badge(Tone::Idle, "filling"),
        None => badge(Tone::Good, "complete"),
    };
    html! {
        p {
            "reserve " (state)
            span.faint {
                " " (coverage.held) " of " (coverage.wanted) " entities, "
                (ByteSize(coverage.bytes as u64)) " in all."
            }
        }
    }
}

fn holding(holding: &Holding) -> Markup {
    let state = match holding.state {
        HoldingState::Fresh => badge(Tone::Good, "fresh"),
        HoldingState::Stale => badge(Tone::Warn, "stale"),
        HoldingState::Missing => badge(Tone::Bad, "missing"),
        HoldingState::Uncacheable => badge(Tone::Warn, "uncacheable"),
    };
    html! {
        p {
            (holding.kind) " " (state)
            span.faint {
                @if let Some(age) = holding.age_seconds {
                    " " (counted(holding.items as u64, "item", "items")) ", " (ByteSize(holding.bytes as u64)) ", "
                    (roughly(Duration::from_secs(age))) " old."
                }
                @if let Some(rows) = holding.crawl_progress {
                    " Crawling: " (rows) " read so far."
                }
                @if holding.state == HoldingState::Uncacheable {
                    " Its upstream forbids caching, which forces a load or crawl per request."
                    " Set min_lifetime to override that."
                }
            }
        }
    }
}

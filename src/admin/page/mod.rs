//! The status as one HTML page, without scripts or outside assets.
//!
//! Much of its text comes from upstreams. maud escapes whatever is put into it, and no such text is
//! made a link.

mod mounts;
mod parts;
mod plot;

use std::time::Duration;

use bytesize::ByteSize;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use self::parts::{Tone, badge, relative};
use super::{figures::Figures, monitor::Problem, status::Status};
use crate::{
    clock::Timestamp,
    report::{Trouble, Verdict, roughly},
};

/// With `refresh`, the browser loads the page again every few seconds.
pub fn render(status: &Status, refresh: bool) -> String {
    let now = status.time.0;
    let uptime = roughly(Duration::from_secs(status.uptime_seconds));
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                @if refresh { meta http-equiv="refresh" content="5"; }
                title { "metagate: " (status.verdict.label()) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header {
                    h1 { a href="." { "metagate" } }
                    span.faint { (status.version) ", up " (uptime) }
                }
                (verdict(status))
                (mounts::mounts(&status.figures, now))
                (expiries(status))
                (process(&status.figures))
                footer {
                    "As of " (status.time) ". "
                    @if refresh {
                        a href="." { "Stop refreshing" }
                    } @else {
                        a href="?refresh" { "Refresh every 5 seconds" }
                    }
                    " · " a href="status" { "JSON" }
                    " · " a href="metrics" { "Metrics" }
                }
            }
        }
    };
    page.into_string()
}

fn verdict(status: &Status) -> Markup {
    let is_starting = !status.figures.ready && status.verdict == Verdict::Ok;
    let headline = match status.verdict {
        _ if is_starting => "Not ready: the first loads are under way.",
        Verdict::Ok => "All is well.",
        Verdict::Warning => "Clients are served, but something needs attention.",
        Verdict::Failing => "Clients are getting errors.",
    };
    let tone = if is_starting {
        Tone::Idle
    } else {
        status.verdict.into()
    };
    html! {
        section #verdict {
            div.verdict.(tone) {
                strong { (headline) }
                @if !status.problems.is_empty() { p { (counts(&status.problems)) } }
            }
            @if !status.problems.is_empty() {
                ul.rows {
                    @for own in &status.problems { (problem(own, status.time.0)) }
                }
            }
        }
    }
}

/// "Loads failing: 2. Stores down: 1."
fn counts(problems: &[Problem]) -> String {
    let mut sentences = Vec::new();
    for kind in Trouble::ALL {
        let own = problems.iter().filter(|own| own.concern.kind == kind);
        if let count @ 1.. = own.count() {
            sentences.push(format!("{}: {count}.", kind.heading()));
        }
    }
    sentences.join(" ")
}

fn problem(problem: &Problem, now: Timestamp) -> Markup {
    let concern = &problem.concern;
    html! {
        li {
            (badge(concern.severity.into(), &concern.kind.label().replace('_', " ")))
            " " code { (concern.subject) }
            " " span.faint { "since " (relative(problem.since, now)) }
            p { (concern.cause) }
            p.faint { "→ " (concern.remedy) }
        }
    }
}

fn expiries(status: &Status) -> Markup {
    html! {
        @if !status.expiries.is_empty() {
            h2 { "Expiry" }
            ul.rows.card {
                @for expiry in &status.expiries {
                    li.split {
                        span { (expiry.kind.noun()) " " code { (expiry.subject) } }
                        span.badge.warn[expiry.due] { (relative(expiry.expires, status.time.0)) }
                    }
                }
            }
        }
    }
}

fn process(figures: &Figures) -> Markup {
    let cache = &figures.cache;
    let documents = &cache.documents;
    html! {
        h2 { "Cache and process" }
        section.card {
            dl.figures {
                div {
                    dt { "Documents" }
                    dd {
                        (documents.entries) " in " (ByteSize(documents.bytes))
                        " of " (ByteSize(documents.budget))
                    }
                }
                div { dt { "Cached 404s" } dd { (cache.absences.entries) } }
                @if let Some(bytes) = figures.resident_bytes {
                    div { dt { "Resident memory" } dd { (ByteSize(bytes)) } }
                }
                div { dt { "Connections" } dd { (figures.connections) } }
                div { dt { "Fetches under way" } dd { (cache.fetches_under_way) } }
            }
            @for store in &cache.stores {
                p {
                    (store.kind) " " code { (store.location) } " "
                    @if store.up { (badge(Tone::Good, "up")) } @else { (badge(Tone::Bad, "down")) }
                }
            }
        }
    }
}

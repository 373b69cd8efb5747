//! The status as one HTML page, without scripts or outside assets.
//!
//! Much of its text comes from upstreams. maud escapes whatever is put into it, and no URL from
//! outside is made a link.

mod changes;
mod entity;
mod mounts;
mod parts;
mod plot;
mod search;

use std::time::Duration;

use bytesize::ByteSize;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use self::parts::{Tone, badge, button, entity_link, lasting, relative};
use super::{
    actions::{Action, Receipt, seal_of},
    explain::Explained,
    figures::Figures,
    monitor::Problem,
    status::Status,
};
use crate::{
    clock::Timestamp,
    report::{RecentChanges, Trouble, Verdict, roughly},
    text::counted,
};

/// A problem with more entities lists them when it is clicked.
const MOST_UNFOLDED: usize = 3;

/// What the page shows.
pub struct Page<'a> {
    pub status: &'a Status,
    pub changes: &'a RecentChanges,
    pub view: View<'a>,
    /// What the button that was just pressed has done.
    pub receipt: Option<&'a Receipt>,
}

/// What stands below the verdict.
pub enum View<'a> {
    /// While the browser `refreshes` it every few seconds, it has no search box that this would wipe.
    Overview {
        refreshes: bool,
    },
    Search(&'a Explained),
    /// With the text of their filter.
    Changes(&'a str),
}

impl Page<'_> {
    pub fn render(&self) -> String {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    @if self.refreshes() { meta http-equiv="refresh" content="5"; }
                    title { "metagate: " (self.status.verdict.label()) }
                    style { (PreEscaped(include_str!("page.css"))) }
                }
                body { (self.header()) main { (self.content()) } (self.footer()) }
            }
        };
        page.into_string()
    }

    fn header(&self) -> Markup {
        let uptime = roughly(Duration::from_secs(self.status.uptime_seconds));
        html! {
            header {
                h1 { a href="." { "metagate" } }
                span.faint { (self.status.version) ", up " (uptime) }
            }
        }
    }

    fn refreshes(&self) -> bool {
        matches!(self.view, View::Overview { refreshes: true })
    }

    fn content(&self) -> Markup {
        let status = self.status;
        let now = status.time.0;
        html! {
            (verdict(status))
            @if let Some(receipt) = self.receipt {
                p.receipt.(if receipt.has_worked { Tone::Good } else { Tone::Warn }) role="status" { (receipt.text) }
            }
            @match self.view {
                View::Search(explained) => {
                    (search::form(Some(&explained.identifier)))
                    (search::result(explained, now))
                    (changes::recent(self.changes, Some(&explained.identifier), now))
                }
                View::Changes(filter) => (changes::page(self.changes, filter, now)),
                View::Overview { refreshes } => {
                    @if refreshes {
                        p.receipt.idle { a href="." { "Stop refreshing to search" } }
                    } @else {
                        (search::form(None))
                    }
                    @if !status.problems.is_empty() {
                        ul.rows.card { @for own in &status.problems { (problem(own, now)) } }
                    }
                    (mounts::mounts(&status.figures, now))
                    (changes::recent(self.changes, None, now))
                    (expiries(status))
                    (process(&status.figures))
                }
            }
        }
    }

    fn footer(&self) -> Markup {
        html! {
            footer {
                "As of " (self.status.time) ". "
                @if self.refreshes() {
                    a href="." { "Stop refreshing" }
                } @else {
                    a href="?refresh" { "Refresh every 5 seconds" }
                }
                " · " a href="?changes" { "Changes" }
                " · " a href="status" { "JSON" }
                " · " a href="metrics" { "Metrics" }
            }
        }
    }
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
        div.verdict.(tone) {
            strong { (headline) }
            @if !status.problems.is_empty() { p { (counts(&status.problems)) } }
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
            " " span.faint { (lasting(problem.since, now)) }
            p { (concern.cause) }
            p.faint { "→ " (concern.remedy) }
            @if !concern.entities.is_empty() {
                details open[concern.entities.len() <= MOST_UNFOLDED] {
                    summary { (counted(concern.entities.len() as u64, "entity", "entities")) }
                    @for identifier in &concern.entities { p { (entity_link(identifier)) } }
                }
            }
            @if concern.kind == Trouble::HeldBack {
                @let shown = seal_of(&concern.entities);
                (button("Accept the new version", Action::Accept, &concern.subject, ("shown", &shown)))
            }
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

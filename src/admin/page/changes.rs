//! The latest changes at the upstreams.

use maud::{Markup, html};

use super::parts::{Tone, badge, relative};
use crate::{
    clock::Timestamp,
    report::{Change, NamedChange, RecentChanges, Summary},
};

const MOST_SHOWN: usize = 15;

/// Shows only those of `identifier`, if there is one.
pub fn changes(recent: &RecentChanges, identifier: Option<&str>, now: Timestamp) -> Markup {
    let changes: Vec<_> = (recent.changes.iter())
        .filter(|own| identifier.is_none_or(|wanted| wanted == own.difference.identifier))
        .take(MOST_SHOWN)
        .collect();
    let Some(oldest) = changes.last() else {
        return html! {};
    };
    let summaries = (recent.summaries.iter())
        .filter(|summary| identifier.is_none() && summary.time >= oldest.time);
    html! {
        h2 { "Recent changes " a.faint href="changes" { "all" } }
        ul.rows.card {
            @for own in summaries { (summary(own, now)) }
            @for own in &changes { (change(own, now)) }
        }
    }
}

fn summary(summary: &Summary, now: Timestamp) -> Markup {
    let counts = summary.counts;
    html! {
        li {
            strong {
                (counts.added) " added, " (counts.removed) " removed, " (counts.changed) " changed"
                @if counts.new_keys > 0 { ", " (counts.new_keys) " with new keys" }
            }
            p.faint { (relative(summary.time, now)) " at " (summary.upstream) }
        }
    }
}

fn change(named: &NamedChange, now: Timestamp) -> Markup {
    let difference = &named.difference;
    let tone = match difference.change {
        Change::Added => Tone::Good,
        Change::Removed => Tone::Warn,
        Change::Changed => Tone::Idle,
    };
    let query = form_urlencoded::Serializer::new(String::new())
        .append_pair("identifier", &difference.identifier)
        .finish();
    html! {
        li {
            (badge(tone, difference.change.label())) " "
            a href={ "?" (query) } { code { (difference.identifier) } }
            @for part in &difference.parts { " " (badge(Tone::Warn, part)) }
            p.faint { (relative(named.time, now)) " at " (named.upstream) }
        }
    }
}

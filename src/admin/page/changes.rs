//! The changes at the upstreams: the latest few, and a page with all.

use maud::{Markup, html};

use super::parts::{Tone, badge, entity_link, relative};
use crate::{
    clock::Timestamp,
    report::{Change, NamedChange, RecentChanges, Summary},
};

const MOST_RECENT: usize = 15;

/// Shows only those of `identifier`, if there is one.
pub fn recent(all: &RecentChanges, identifier: Option<&str>, now: Timestamp) -> Markup {
    let changes: Vec<_> = (all.changes.iter())
        .filter(|own| identifier.is_none_or(|wanted| wanted == own.difference.identifier))
        .take(MOST_RECENT)
        .collect();
    let Some(oldest) = changes.last() else {
        return html! {};
    };
    let summaries = (all.summaries.iter())
        .filter(|summary| identifier.is_none() && summary.time >= oldest.time);
    html! {
        h2 { "Recent changes " a.faint href="?changes" { "all" } }
        ul.rows.card {
            @for own in summaries { (summary(own, now)) }
            @for own in &changes { (change(own, now)) }
        }
    }
}

/// Each word of `filter` must stand in a change's identifier, upstream, kind or parts.
pub fn page(all: &RecentChanges, filter: &str, now: Timestamp) -> Markup {
    let words = filter.to_lowercase();
    let fits = |text: String| {
        let text = text.to_lowercase();
        words.split_whitespace().all(|word| text.contains(word))
    };
    let changes: Vec<_> = (all.changes.iter())
        .filter(|own| {
            let difference = &own.difference;
            let kind = difference.change.label();
            fits(
                [
                    &difference.identifier,
                    &own.upstream,
                    kind,
                    &difference.parts.join(" "),
                ]
                .join(" "),
            )
        })
        .collect();
    let summaries = all
        .summaries
        .iter()
        .filter(|own| fits(own.upstream.clone()));
    html! {
        form role="search" action="." {
            input type="search" name="changes" value=(filter) aria-label="Filter"
                placeholder="Part of an identifier or upstream, removed, keys"
                autocapitalize="none" spellcheck="false";
            button { "Filter" }
        }
        h2 { "Changes " span.faint { (changes.len()) " of " (all.changes.len()) } }
        @if !changes.is_empty() {
            ul.rows.card {
                @for own in summaries { (summary(own, now)) }
                @for own in changes { (change(own, now)) }
            }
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
    html! {
        li {
            (badge(tone, difference.change.label())) " "
            (entity_link(&difference.identifier))
            @for part in &difference.parts { " " (badge(Tone::Warn, part)) }
            @for line in &difference.before { p { span.faint { "Before: " } del { (line) } } }
            @for line in &difference.after { p { span.faint { "After: " } (line) } }
            p.faint { (relative(named.time, now)) " at " (named.upstream) }
        }
    }
}

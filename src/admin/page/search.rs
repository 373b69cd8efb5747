//! The search box, and the explanation that it leads to.

use http::StatusCode;
use maud::{Markup, html};

use super::{
    entity::entity,
    parts::{Tone, badge, button, entity_link, relative},
};
use crate::{
    admin::{
        actions::Action,
        explain::{Explained, Found},
    },
    clock::Timestamp,
    report::{Contribution, Explanation, Part, TrustChain},
    search::MOST_MATCHES,
};

pub fn form(identifier: Option<&str>) -> Markup {
    html! {
        form role="search" action="." {
            input type="search" name="identifier" value=[identifier] required
                aria-label="Search" placeholder="Name, domain or entityID"
                autocapitalize="none" spellcheck="false";
            button { "Search" }
        }
    }
}

/// A page of 404s would read as "no member", so the matches take its place if there are any.
pub fn result(explained: &Explained, now: Timestamp) -> Markup {
    let identifier = &explained.identifier;
    let explanations = html! { @for own in &explained.mounts { (mount(own, identifier, now)) } };
    let mut parts = explained.mounts.iter().flat_map(|mount| &mount.upstreams);
    let is_unknown = parts.all(|own| matches!(own.part, Part::NotFound | Part::OutOfScope));
    html! {
        section #result {
            @if explained.matches.is_empty() {
                @if is_unknown {
                    p.receipt.idle {
                        "Nothing at hand matches. That does not rule out a member: an MDQ responder's "
                        "entities are found by name only once they have been fetched or preloaded."
                    }
                }
                h2 { "What clients get for " code { (identifier) } }
                (explanations)
            } @else {
                h2 { "Entities that match " code { (identifier) } }
                ul.rows.card { @for own in &explained.matches { (found(own)) } }
                @if explained.matches.len() >= MOST_MATCHES {
                    p.faint { "Each mount shows its " (MOST_MATCHES) " best matches. Add a word to see others." }
                }
                details open[!is_unknown] {
                    summary { "What clients get for exactly this identifier" }
                    (explanations)
                }
            }
        }
    }
}

fn found(Found { mount, entity }: &Found) -> Markup {
    html! {
        li {
            @if let Some(name) = &entity.name { strong { bdi { (name) } } " " }
            @for kind in &entity.kinds { (badge(Tone::Idle, kind)) " " }
            p { (entity_link(&entity.identifier)) span.faint { " at " (mount) } }
        }
    }
}

fn mount(explanation: &Explanation, identifier: &str, now: Timestamp) -> Markup {
    let answer = &explanation.answer;
    let tone = match answer.status {
        200 => Tone::Good,
        500.. => Tone::Bad,
        _ => Tone::Idle,
    };
    let status = StatusCode::from_u16(answer.status).unwrap_or_default();
    html! {
        article.card {
            h3 { code { (explanation.mount) } " " (badge(tone, &status.to_string())) }
            @if let Some(reason) = &answer.reason { p { (reason) } }
            p.faint {
                code { "GET " (answer.request) } " · " (answer.cache)
                @if let Some(control) = &answer.cache_control { " · " (control) }
            }
            @if let Some(route) = &explanation.route { p { "Route: " (route) } }
            ol.rows {
                @for own in &explanation.upstreams { li { (contribution(own, identifier, now)) } }
                @for chain in &explanation.trust_chains { li { (trust_chain(chain)) } }
            }
            @if let Some(description) = &explanation.entity { (entity(description, now)) }
        }
    }
}

fn trust_chain(chain: &TrustChain) -> Markup {
    let tone = if chain.problem.is_none() {
        Tone::Good
    } else {
        Tone::Warn
    };
    html! {
        code { (chain.entities.join(" → ")) } " " (badge(tone, "trust chain"))
        @for remark in chain.remarks() { p { (remark) } }
    }
}

fn contribution(contribution: &Contribution, identifier: &str, now: Timestamp) -> Markup {
    let part = contribution.part;
    let tone = match part {
        Part::Answered => Tone::Good,
        Part::LeftOut | Part::PassedOver => Tone::Warn,
        Part::Failed => Tone::Bad,
        Part::OutOfScope | Part::NotFound | Part::Overridden => Tone::Idle,
    };
    let about = ("identifier", identifier);
    let evidence = &contribution.evidence;
    let times = [
        (evidence.fetched, "fetched", "fetched"),
        (evidence.fresh_until, "turns stale", "turned stale"),
        (evidence.usable_until, "runs out in an outage", "ran out"),
        (evidence.expires, "expires", "expired"),
    ];
    html! {
        code { (contribution.upstream) } " " (badge(tone, part.words()))
        @if let Some(reason) = &contribution.reason { p { (reason) } }
        p.faint.times {
            @for (date, ahead, past) in times {
                @if let Some(date) = date {
                    span { (if date.0 > now { ahead } else { past }) " " (relative(date, now)) }
                }
            }
        }
        @if let Some(key) = &evidence.verified_by {
            p.faint { "Verified by " (key) }
        } @else if matches!(part, Part::Answered | Part::Overridden) {
            p.faint { "No signature was checked." }
        }
        @if contribution.is_feed && part != Part::OutOfScope {
            (button("Refresh this feed", Action::Refresh, &contribution.upstream, about))
        } @else if part == Part::NotFound {
            (button("Ask again", Action::Drop, &contribution.upstream, about))
        } @else if !matches!(part, Part::OutOfScope | Part::PassedOver | Part::Failed) {
            (button("Drop this copy", Action::Drop, &contribution.upstream, about))
        }
    }
}

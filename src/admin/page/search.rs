//! The search box, and the explanation that it leads to.

use http::StatusCode;
use maud::{Markup, html};

use super::{
    entity::entity,
    parts::{Tone, badge, relative},
};
use crate::{
    admin::explain::Explained,
    clock::Timestamp,
    report::{Contribution, Explanation, Part, TrustChain},
};

pub fn form(identifier: Option<&str>) -> Markup {
    html! {
        form role="search" action="." {
            input type="search" name="identifier" value=[identifier] required
                aria-label="Identifier" placeholder="An entityID, or another identifier"
                autocapitalize="none" spellcheck="false";
            button { "Explain" }
        }
    }
}

pub fn result(explained: &Explained, now: Timestamp) -> Markup {
    html! {
        section #result {
            h2 { "What clients get for " code { (explained.identifier) } }
            @for explanation in &explained.mounts { (mount(explanation, now)) }
        }
    }
}

fn mount(explanation: &Explanation, now: Timestamp) -> Markup {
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
                @for own in &explanation.upstreams { li { (contribution(own, now)) } }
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

fn contribution(contribution: &Contribution, now: Timestamp) -> Markup {
    let part = contribution.part;
    let tone = match part {
        Part::Answered => Tone::Good,
        Part::LeftOut | Part::PassedOver => Tone::Warn,
        Part::Failed => Tone::Bad,
        Part::OutOfScope | Part::NotFound | Part::Overridden => Tone::Idle,
    };
    let evidence = &contribution.evidence;
    html! {
        code { (contribution.upstream) } " " (badge(tone, part.words()))
        @if let Some(reason) = &contribution.reason { p { (reason) } }
        p.faint.times {
            @for (name, date) in evidence.times() { span { (name) ": " (relative(date, now)) } }
        }
        @if let Some(key) = &evidence.verified_by {
            p.faint { "Verified by " (key) }
        } @else if matches!(part, Part::Answered | Part::Overridden) {
            p.faint { "No signature was checked." }
        }
    }
}

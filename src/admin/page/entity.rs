//! An entity in readable form.

use maud::{Markup, html};

use super::parts::{Tone, badge, relative};
use crate::{
    clock::Timestamp,
    report::{Description, Role, RoleKey},
};

pub fn entity(description: &Description, now: Timestamp) -> Markup {
    html! {
        div.entity {
            @if let Some((first, others)) = description.names.split_first() {
                h3 { bdi { (first) } }
                @for name in others { p.faint { (name) } }
            }
            dl.facts {
                @for fact in &description.facts { dt { (fact.name) } dd { (fact.value) } }
            }
            @for own in &description.roles { (role(own, now)) }
        }
    }
}

fn role(role: &Role, now: Timestamp) -> Markup {
    html! {
        h4 { (role.name) }
        dl.facts {
            @for endpoint in &role.endpoints {
                dt { (endpoint.service) }
                dd {
                    code { (endpoint.location) }
                    @if let Some(binding) = &endpoint.binding { " " span.faint { (binding) } }
                }
            }
            @for own in &role.keys {
                dt { "Key" @if let Some(purpose) = &own.purpose { " for " (purpose) } }
                dd { (key(own, now)) }
            }
        }
    }
}

fn key(key: &RoleKey, now: Timestamp) -> Markup {
    html! {
        @if let Some(name) = &key.name { p { (name) } }
        @if let Some(certificate) = &key.certificate {
            p {
                (certificate.subject)
                @if certificate.not_after.0 <= now { " " (badge(Tone::Warn, "expired")) }
            }
            p.faint {
                "From " (certificate.not_before) " until " (certificate.not_after)
                " (" (relative(certificate.not_after, now)) ")"
            }
            p.faint { "SHA-256 " code { (certificate.sha256) } }
        }
    }
}

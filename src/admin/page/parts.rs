//! Small pieces that several sections of the page use.

use maud::{Markup, Render, html};

use crate::{
    admin::actions::Action,
    clock::Timestamp,
    report::{Date, Verdict, roughly},
};

/// The colour of a badge or a box.
#[derive(Clone, Copy)]
pub enum Tone {
    Good,
    Warn,
    Bad,
    Idle,
}

impl From<Verdict> for Tone {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Ok => Self::Good,
            Verdict::Warning => Self::Warn,
            Verdict::Failing => Self::Bad,
        }
    }
}

/// Its class in the style sheet.
impl Render for Tone {
    fn render_to(&self, buffer: &mut String) {
        buffer.push_str(match self {
            Self::Good => "good",
            Self::Warn => "warn",
            Self::Bad => "bad",
            Self::Idle => "idle",
        });
    }
}

pub fn badge(tone: Tone, word: &str) -> Markup {
    html! { span.badge.(tone) { (word) } }
}

/// "in 3 days" or "5 min ago", with the exact time as a tooltip.
pub fn relative(date: Date, now: Timestamp) -> Markup {
    html! {
        time datetime=(date) title=(date) {
            @if date.0.since(now).max(now.since(date.0)).as_secs() == 0 {
                "just now"
            } @else if date.0 > now {
                "in " (roughly(date.0.since(now)))
            } @else {
                (roughly(now.since(date.0))) " ago"
            }
        }
    }
}

/// "for 5 min", with the exact start as a tooltip.
pub fn lasting(since: Date, now: Timestamp) -> Markup {
    let span = now.since(since.0);
    html! {
        time datetime=(since) title=(since) {
            @if span.as_secs() == 0 { "since just now" } @else { "for " (roughly(span)) }
        }
    }
}

/// Leads to the explanation of `identifier` on this page, and never to the identifier itself.
pub fn entity_link(identifier: &str) -> Markup {
    let query = form_urlencoded::Serializer::new(String::new())
        .append_pair("identifier", identifier)
        .finish();
    html! { a href={ "?" (query) } { code { (identifier) } } }
}

/// `more` is the name and the value of a further field. The page that follows explains an `identifier`.
pub fn button(label: &str, action: Action, upstream: &str, more: (&str, &str)) -> Markup {
    html! {
        form.action method="post" action="." {
            input type="hidden" name="upstream" value=(upstream);
            input type="hidden" name=(more.0) value=(more.1);
            button name="action" value=(action.name()) { (label) }
        }
    }
}

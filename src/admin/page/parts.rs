//! Small pieces that several sections of the page use.

use maud::{Markup, Render, html};

use crate::{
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
            @if date.0 > now {
                "in " (roughly(date.0.since(now)))
            } @else {
                (roughly(now.since(date.0))) " ago"
            }
        }
    }
}

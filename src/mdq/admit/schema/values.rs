//! The simple types of XML Schema that metadata uses.

use std::fmt;

use crate::mdq::xml::{split_name, time, trim};

/// What an attribute's value or an element's text must be.
#[derive(Clone, Copy)]
pub enum Kind {
    Text,
    Uri,
    EntityId,
    Boolean,
    UnsignedShort,
    PositiveInteger,
    DateTime,
    Duration,
    Id,
    Language,
    Base64,
    OneOf(&'static [&'static str]),
}

impl Kind {
    pub fn admits(self, written: &str) -> bool {
        let text = trim(written);
        match self {
            Self::Text => true,
            Self::Uri => is_uri(text),
            Self::EntityId => is_uri(text) && text.chars().count() <= 1024,
            Self::Boolean => matches!(text, "true" | "false" | "1" | "0"),
            Self::UnsignedShort => text.parse::<u16>().is_ok(),
            Self::PositiveInteger => {
                let digits = text
                    .strip_prefix('+')
                    .unwrap_or(text)
                    .trim_start_matches('0');
                !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
            }
            Self::DateTime => text.contains('T') && time::instant(text).is_some(),
            Self::Duration => !text.contains('W') && time::duration(text).is_some(),
            Self::Id => split_name(text) == Some(("", text)),
            Self::Language => text.is_empty() || is_language(text),
            Self::Base64 => is_base64(text),
            Self::OneOf(words) => words.contains(&written),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Text => "text",
            Self::Uri => "a URI",
            Self::EntityId => "a URI of at most 1,024 characters",
            Self::Boolean => "true or false",
            Self::UnsignedShort => "a number from 0 to 65535",
            Self::PositiveInteger => "a whole number above zero",
            Self::DateTime => "a date and time",
            Self::Duration => "a duration",
            Self::Id => "an XML name without a colon",
            Self::Language => "a language tag",
            Self::Base64 => "base64",
            Self::OneOf(words) => return write!(f, "one of {}", words.join(", ")),
        })
    }
}

/// Validators escape spaces and the like before they parse a URI, so few things can be wrong with one.
fn is_uri(text: &str) -> bool {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let first_segment = text.split(['/', '?', '#']).next().unwrap_or_default();
    let scheme = first_segment.split_once(':').map(|(scheme, _)| scheme);
    text.split('%').skip(1).all(is_escape)
        && text.matches('#').count() <= 1
        && scheme.is_none_or(is_scheme)
}

fn is_scheme(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))
}

fn is_language(text: &str) -> bool {
    text.split('-').enumerate().all(|(index, part)| {
        let is_allowed =
            |byte: u8| byte.is_ascii_alphabetic() || (index > 0 && byte.is_ascii_digit());
        (1..=8).contains(&part.len()) && part.bytes().all(is_allowed)
    })
}

/// Like libxml2, it ignores stray characters and judges the length.
fn is_base64(text: &str) -> bool {
    let is_digit = |byte: &u8| byte.is_ascii_alphanumeric() | (*byte == b'+') | (*byte == b'/');
    let (digits, end) = text.split_at(text.find('=').unwrap_or(text.len()));
    let padding = end.matches('=').count();
    let length = digits.bytes().filter(is_digit).count() + padding;
    padding <= 2 && length.is_multiple_of(4) && !end.bytes().any(|byte| is_digit(&byte))
}

//! The simple types of XML Schema that metadata uses.

use std::fmt;

use crate::mdq::xml::{has_byte, split_name, time, trim};

/// What an attribute's value or an element's text must be.
#[derive(Clone, Copy)]
pub enum Kind {
    Text,
    Uri,
    Uris,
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
            Self::Uris => text.split_ascii_whitespace().all(is_uri),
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
            Self::DateTime => is_written_as_instant(text) && time::instant(text).is_some(),
            Self::Duration => is_written_as_duration(text) && time::duration(text).is_some(),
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
            Self::Uris => "a list of URIs",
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

/// [`time`] also reads the other forms of ISO 8601, which validators refuse.
fn is_written_as_instant(text: &str) -> bool {
    let shape = text.replace(|c: char| c.is_ascii_digit(), "0");
    let Some((_year, rest)) = shape.split_once("-00-00T00:00:00") else {
        return false;
    };
    let zone = match rest.strip_prefix(".0") {
        Some(fraction) => fraction.trim_start_matches('0'),
        None => rest,
    };
    matches!(zone, "" | "Z" | "+00:00" | "-00:00")
}

/// It has capitals, no weeks, and a fraction only of seconds.
fn is_written_as_duration(text: &str) -> bool {
    let after_fraction = text
        .split_once('.')
        .map(|(_, rest)| rest.trim_start_matches(|c: char| c.is_ascii_digit()));
    !text.contains(|c: char| c == 'W' || c.is_ascii_lowercase())
        && after_fraction.is_none_or(|unit| unit == "S")
}

/// Validators escape spaces and the like before they parse a URI, so few things can be wrong with one.
fn is_uri(text: &str) -> bool {
    // A logo in a `data:` URI is long, and one quick pass shows that it has none of these.
    let is_special = |byte| (byte == b'%') | (byte == b'#') | (byte == b'[') | (byte == b']');
    scheme_of(text).is_none_or(is_scheme)
        && (!has_byte(text, is_special) || uses_special_characters_rightly(text))
}

fn scheme_of(uri: &str) -> Option<&str> {
    let end = uri.bytes().position(|byte| b":/?#".contains(&byte))?;
    let (scheme, rest) = uri.split_at_checked(end)?;
    rest.starts_with(':').then_some(scheme)
}

/// A `%` begins an escape, a `#` stands once at most, and a path has no brackets.
fn uses_special_characters_rightly(text: &str) -> bool {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let before_query = text.split(['?', '#']).next().unwrap_or_default();
    let path = before_query
        .split_once("://")
        .and_then(|(_, rest)| rest.split_once('/'));
    text.split('%').skip(1).all(is_escape)
        && !path.is_some_and(|(_, path)| path.contains(['[', ']']))
        && text.matches('#').count() <= 1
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

//! Encodings, and the rules of well-formed XML that quick-xml leaves to its caller.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use quick_xml::{Reader, events::Event};

use crate::text;

const MALFORMED_NAME: &str = "a name is malformed";

/// The document in UTF-8 without mark or declaration, and the name of the charset that it came in.
pub fn decode(body: &[u8]) -> Result<(Cow<'_, str>, &'static str), String> {
    let (text, charset) = match (text::sniff(body), declared_encoding(body)) {
        (Some((encoding, _)), _) if encoding != UTF_8 => (
            text::decode(body).map_err(|error| error.to_string())?,
            "utf-16",
        ),
        // encoding_rs would take this label for windows-1252.
        (None, Some(label)) if label.eq_ignore_ascii_case("iso-8859-1") => {
            (encoding_rs::mem::decode_latin1(body), "iso-8859-1")
        }
        (None, Some(label)) => {
            // The declaration could be read as ASCII, so a claim of UTF-16 is wrong.
            let encoding = Encoding::for_label(label.as_bytes())
                .ok_or("its encoding is unknown")?
                .output_encoding();
            let text = encoding.decode_without_bom_handling_and_without_replacement(body);
            (
                text.ok_or_else(|| text::BadEncoding(encoding.name()).to_string())?,
                encoding.name(),
            )
        }
        _ => (
            text::decode(body).map_err(|error| error.to_string())?,
            "utf-8",
        ),
    };
    let start =
        declaration(text.as_bytes()).map_or(0, |declaration| declaration.len() + "?>".len());
    let text = match text {
        Cow::Borrowed(text) => Cow::Borrowed(text.get(start..).unwrap_or_default()),
        // In place, and without the decoder's spare room, since the cache counts lengths.
        Cow::Owned(mut text) => {
            text.drain(..start);
            text.shrink_to_fit();
            Cow::Owned(text)
        }
    };
    Ok((text, charset))
}

/// Up to its closing `?>`.
fn declaration(bytes: &[u8]) -> Option<&str> {
    bytes
        .strip_prefix(b"<?xml")?
        .first()
        .filter(|byte| byte.is_ascii_whitespace())?;
    let end = bytes.windows(2).take(256).position(|pair| pair == b"?>")?;
    std::str::from_utf8(bytes.get(..end)?).ok()
}

fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    declaration(bytes)?
        .split_once("encoding")?
        .1
        .split(['"', '\''])
        .nth(1)
}

pub fn check_characters(text: &str) -> Result<(), &'static str> {
    let is_allowed = |byte| (byte >= b' ') | (byte == b'\t') | (byte == b'\n') | (byte == b'\r');
    // U+FFFE and U+FFFF begin with the byte 0xef, which few documents hold.
    let is_clean = all_bytes(text, |byte| is_allowed(byte) & (byte != 0xef))
        || (all_bytes(text, is_allowed)
            && !text.contains('\u{fffe}')
            && !text.contains('\u{ffff}'));
    if is_clean {
        Ok(())
    } else {
        Err("it holds a character that XML forbids")
    }
}

/// Splits a qualified name into its prefix, which may be empty, and its local name.
pub fn split_name(name: &str) -> Result<(&str, &str), &'static str> {
    match leading_name(name).ok_or(MALFORMED_NAME)? {
        (local, "") => Ok(("", local)),
        (prefix, rest) => match rest.strip_prefix(':').and_then(leading_name) {
            Some((local, "")) => Ok((prefix, local)),
            _ => Err(MALFORMED_NAME),
        },
    }
}

/// The name without a colon that `text` starts with, and the rest.
fn leading_name(text: &str) -> Option<(&str, &str)> {
    let is_start = |c: char| c.is_ascii_alphabetic() || c == '_' || (c >= 'À' && c.is_alphabetic());
    let is_part = |c: char| is_start(c) || c.is_ascii_digit() || matches!(c, '-' | '.' | '·');
    // Nearly every name is all letters, which need no decoding.
    let letters = text.bytes().take_while(u8::is_ascii_alphabetic).count();
    let rest = text.get(letters..)?.trim_start_matches(is_part);
    text.split_at_checked(text.len() - rest.len())
        .filter(|(name, _)| name.starts_with(is_start))
}

/// Without an early exit, so that the compiler can use vector instructions.
pub fn all_bytes(text: &str, holds: impl Fn(u8) -> bool) -> bool {
    text.bytes().fold(true, |so_far, byte| so_far & holds(byte))
}

/// `name` is what stands between `&` and `;`.
pub fn check_reference(name: &str) -> Result<(), &'static str> {
    let number = |digits: &str, radix| {
        u32::from_str_radix(digits, radix)
            .ok()
            .filter(|_| !digits.starts_with('+'))
    };
    let code = match (name.strip_prefix("#x"), name.strip_prefix('#')) {
        _ if matches!(name, "lt" | "gt" | "amp" | "quot" | "apos") => return Ok(()),
        (Some(hex), _) => number(hex, 16),
        (None, decimal) => decimal.and_then(|digits| number(digits, 10)),
    };
    match code {
        Some(0x9 | 0xa | 0xd | 0x20..=0xd7ff | 0xe000..=0xfffd | 0x1_0000..=0x10_ffff) => Ok(()),
        _ => Err("a reference names no entity or character of XML"),
    }
}

pub fn check_attribute_value(raw: &str) -> Result<(), &'static str> {
    if memchr::memchr2(b'<', b'&', raw.as_bytes()).is_none() {
        return Ok(());
    }
    if raw.contains('<') {
        return Err("an attribute value holds \"<\"");
    }
    raw.split('&')
        .skip(1)
        .try_for_each(|rest| check_reference(rest.split_once(';').map_or("", |(name, _)| name)))
}

/// Line ends and the white space in attribute values, as XML 1.0 says that a parser reports them
/// (sections 2.11 and 3.3.3). The signature library's parser leaves them as they are, and so would
/// compute digests that no one else does.
pub fn normalise_white_space(text: &str) -> Cow<'_, str> {
    let (mut reader, mut normalised) = (Reader::from_str(text), String::new());
    let (mut copied, mut start) = (0, 0);
    while let Some(event) = reader
        .read_event()
        .ok()
        .filter(|event| !matches!(event, Event::Eof))
    {
        let end = usize::try_from(reader.buffer_position()).unwrap_or(usize::MAX);
        let part = text.get(start..end).unwrap_or_default();
        let is_odd = |text: &str| !all_bytes(text, |byte| byte >= b' ');
        let replacement = match &event {
            // Between attributes, one kind of space is as good as another.
            Event::Start(tag) | Event::Empty(tag) => (is_odd(part)
                && tag
                    .attributes()
                    .flatten()
                    .any(|attribute| is_odd(&attribute.value)))
            .then(|| part.replace("\r\n", " ").replace(['\r', '\n', '\t'], " ")),
            Event::Text(_) | Event::End(_) => None,
            _ => part
                .contains('\r')
                .then(|| part.replace("\r\n", "\n").replace('\r', "\n")),
        };
        if let Some(replacement) = replacement {
            normalised.extend([text.get(copied..start).unwrap_or_default(), &replacement]);
            copied = end;
        }
        start = end;
    }
    if copied == 0 {
        text.into()
    } else {
        (normalised + text.get(copied..).unwrap_or_default()).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_at_most_one_colon_and_each_part_starts_with_a_letter() {
        for (name, parts) in [
            ("a", ("", "a")),
            ("_1:b-2.é", ("_1", "b-2.é")),
            ("名:aé·", ("名", "aé·")),
        ] {
            assert_eq!(split_name(name), Ok(parts));
        }
        for name in [
            "", ":", "a:", ":a", "a:b:c", "1a", "a:1", "-a", "a b", "a€", "a:b€",
        ] {
            assert_eq!(split_name(name), Err(MALFORMED_NAME), "{name}");
        }
    }

    #[test]
    fn only_two_of_the_last_characters_of_the_basic_plane_are_forbidden() {
        let verdicts = [
            "\u{fb01}",
            "\u{fffd}",
            "\u{fffe}",
            "\u{ffff}",
            "\u{fffd}\u{1}",
        ]
        .map(check_characters);
        assert_eq!(
            verdicts.map(|verdict| verdict.is_ok()),
            [true, true, false, false, false]
        );
    }

    #[test]
    fn white_space_is_normalised_where_the_signature_library_would_not() {
        let written = "<a b='1\r\n2\t3\r4&#xA;'>x\n<![CDATA[\r\n\r]]><?p a\r\nb?><c\nd='e'/></a>";
        assert_eq!(
            normalise_white_space(written),
            "<a b='1 2 3 4&#xA;'>x\n<![CDATA[\n\n]]><?p a\nb?><c\nd='e'/></a>"
        );
    }
}

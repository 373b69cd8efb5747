//! Encodings, and the rules of well-formed XML that quick-xml leaves to its caller.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use quick_xml::{Reader, escape::resolve_xml_entity, events::Event};

use crate::text;

const MALFORMED_NAME: &str = "a name is malformed";

/// The document in UTF-8 without mark or declaration, and the name of the charset that it came in.
pub fn decode(body: &[u8]) -> Result<(Cow<'_, str>, &'static str), String> {
    let (text, charset) = transcode(body)?;
    let start = match declaration(text.as_bytes()) {
        Some(declaration) => declaration.len() + "?>".len(),
        None => 0,
    };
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

fn transcode(body: &[u8]) -> Result<(Cow<'_, str>, &'static str), String> {
    let charset = match (text::sniff(body), declared_encoding(body)) {
        (None, Some(label)) => return decode_as_declared(body, label),
        (Some((encoding, _)), _) if encoding != UTF_8 => "utf-16",
        _ => "utf-8",
    };
    let text = text::decode(body).map_err(|error| error.to_string())?;
    if let Some(label) = declared_encoding(text.as_bytes()) {
        check_overruled(label)?;
    }
    Ok((text, charset))
}

/// A byte-order mark overrules the declaration here, but libxml2 goes by the declaration. In an
/// encoding such as UTF-7, it would find elements in what is a comment to us and to the signature.
fn check_overruled(label: &str) -> Result<(), &'static str> {
    let declared = encoding_named(label)?;
    if declared == UTF_8 || declared.is_single_byte() {
        return Ok(());
    }
    Err("it is not in the encoding that it declares")
}

/// UTF-16 counts as UTF-8: a declaration that could be read as ASCII is wrong to claim it.
fn encoding_named(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .map(Encoding::output_encoding)
        .ok_or("its encoding is unknown")
}

fn decode_as_declared<'a>(
    body: &'a [u8],
    label: &str,
) -> Result<(Cow<'a, str>, &'static str), String> {
    // encoding_rs would take this label for windows-1252.
    if label.eq_ignore_ascii_case("iso-8859-1") {
        return Ok((encoding_rs::mem::decode_latin1(body), "iso-8859-1"));
    }
    let encoding = encoding_named(label)?;
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(body)
        .ok_or_else(|| text::BadEncoding(encoding.name()).to_string())?;
    Ok((text, encoding.name()))
}

/// The XML declaration, up to its closing `?>`.
fn declaration(bytes: &[u8]) -> Option<&str> {
    let after_target = bytes.strip_prefix(b"<?xml")?.first()?;
    if !after_target.is_ascii_whitespace() {
        return None;
    }
    let end = bytes.windows(2).take(256).position(|pair| pair == b"?>")?;
    std::str::from_utf8(bytes.get(..end)?).ok()
}

fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    let (_, rest) = declaration(bytes)?.split_once("encoding")?;
    rest.split(['"', '\'']).nth(1)
}

pub fn check_text(text: &str) -> Result<(), &'static str> {
    // The first test is much faster than the search, and nearly always settles it.
    if !all_bytes(text, |byte| byte != b'>') && text.contains("]]>") {
        return Err("text holds \"]]>\"");
    }
    Ok(())
}

pub fn check_characters(text: &str) -> Result<(), &'static str> {
    // U+FFFE and U+FFFF begin with the byte 0xef, which few documents hold.
    if all_bytes(text, |byte| is_allowed(byte) & (byte != 0xef)) {
        return Ok(());
    }
    if all_bytes(text, is_allowed) && !text.contains('\u{fffe}') && !text.contains('\u{ffff}') {
        return Ok(());
    }
    Err("it holds a character that XML forbids")
}

fn is_allowed(byte: u8) -> bool {
    (byte >= b' ') | (byte == b'\t') | (byte == b'\n') | (byte == b'\r')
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
    // Nearly every name is all letters, which need no decoding.
    let letters = text.bytes().take_while(u8::is_ascii_alphabetic).count();
    let rest = text.get(letters..)?.trim_start_matches(is_name_part);
    let (name, rest) = text.split_at_checked(text.len() - rest.len())?;
    name.starts_with(is_name_start).then_some((name, rest))
}

fn is_name_start(c: char) -> bool {
    c.is_ascii_alphabetic() || c == '_' || (c >= 'À' && c.is_alphabetic())
}

fn is_name_part(c: char) -> bool {
    is_name_start(c) || c.is_ascii_digit() || matches!(c, '-' | '.' | '·')
}

/// Like `Iterator::all` without its early exit, so that the compiler can use vector instructions.
fn all_bytes(text: &str, holds: impl Fn(u8) -> bool) -> bool {
    text.bytes().fold(true, |so_far, byte| so_far & holds(byte))
}

/// `name` is what stands between `&` and `;`.
pub fn check_reference(name: &str) -> Result<(), &'static str> {
    if matches!(name, "lt" | "gt" | "amp" | "quot" | "apos") {
        return Ok(());
    }
    let code = match name.strip_prefix("#x") {
        Some(digits) => number(digits, 16),
        None => name.strip_prefix('#').and_then(|digits| number(digits, 10)),
    };
    match code {
        Some(0x9 | 0xa | 0xd | 0x20..=0xd7ff | 0xe000..=0xfffd | 0x1_0000..=0x10_ffff) => Ok(()),
        _ => Err("a reference names no entity or character of XML"),
    }
}

/// Unlike Rust, XML allows no sign before the digits.
fn number(digits: &str, radix: u32) -> Option<u32> {
    if digits.starts_with('+') {
        return None;
    }
    u32::from_str_radix(digits, radix).ok()
}

pub fn check_attribute_value(raw: &str) -> Result<(), &'static str> {
    if raw.contains('<') {
        return Err("an attribute value holds \"<\"");
    }
    for rest in raw.split('&').skip(1) {
        let (name, _) = rest.split_once(';').unwrap_or_default();
        check_reference(name)?;
    }
    Ok(())
}

/// The characters that well-formed `content` stands for, without its markup.
pub fn plain_text(content: &str) -> Cow<'_, str> {
    if memchr::memchr3(b'<', b'&', b'\r', content.as_bytes()).is_none() {
        return content.into();
    }
    let mut reader = Reader::from_str(content);
    let mut plain = String::new();
    loop {
        match reader.read_event() {
            Ok(Event::Text(text)) => plain.push_str(&text.xml10_content()),
            Ok(Event::CData(text)) => plain.push_str(&text.xml10_content()),
            Ok(Event::GeneralRef(name)) => match name.resolve_char_ref() {
                Ok(Some(character)) => plain.push(character),
                _ => plain.push_str(resolve_xml_entity(&name).unwrap_or_default()),
            },
            Ok(Event::Eof) | Err(_) => return plain.into(),
            Ok(_) => {}
        }
    }
}

/// Whether `text` has a scheme, and only the characters of RFC 3986. libxml2 and Santuario refuse
/// to canonicalise a namespace of any other name.
pub fn is_absolute_uri(text: &str) -> bool {
    let Some((scheme, rest)) = text.split_once(':') else {
        return false;
    };
    let mut escapes = rest.as_bytes().split(|byte| *byte == b'%').skip(1);
    scheme.starts_with(|c: char| c.is_ascii_alphabetic())
        && is_made_of(scheme, b"+-.")
        && is_made_of(rest, b"-._~:/?#@!$&'()*+,;=%")
        && rest.matches('#').count() <= 1
        && escapes.all(|escape| {
            matches!(escape, [high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit())
        })
}

/// Whether `text` holds nothing but letters, digits and this `punctuation`.
fn is_made_of(text: &str, punctuation: &[u8]) -> bool {
    text.bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || punctuation.contains(&byte))
}

/// Line ends and the white space in attribute values, as XML 1.0 says that a parser reports them
/// (sections 2.11 and 3.3.3). The signature library's parser leaves them as they are, and so would
/// compute digests that no one else does.
pub fn normalise_white_space(text: &str) -> Cow<'_, str> {
    let mut reader = Reader::from_str(text);
    let mut normalised = String::new();
    let mut copied = 0;
    let mut start = 0;
    loop {
        let event = match reader.read_event() {
            Ok(Event::Eof) | Err(_) => break,
            Ok(event) => event,
        };
        let end = usize::try_from(reader.buffer_position()).unwrap_or(usize::MAX);
        let written = text.get(start..end).unwrap_or_default();
        if let Some(replacement) = normalised_form(&event, written) {
            normalised.push_str(text.get(copied..start).unwrap_or_default());
            normalised.push_str(&replacement);
            copied = end;
        }
        start = end;
    }
    if copied == 0 {
        return text.into();
    }
    normalised.push_str(text.get(copied..).unwrap_or_default());
    normalised.into()
}

/// None if the `event` can stay as it is `written`.
fn normalised_form(event: &Event<'_>, written: &str) -> Option<String> {
    match event {
        Event::Start(tag) | Event::Empty(tag) if has_line_end_or_tab(written) => {
            let mut attributes = tag.attributes().flatten();
            // Between attributes, one kind of space is as good as another.
            attributes
                .any(|attribute| has_line_end_or_tab(&attribute.value))
                .then(|| {
                    written
                        .replace("\r\n", " ")
                        .replace(['\r', '\n', '\t'], " ")
                })
        }
        Event::Start(_) | Event::Empty(_) | Event::Text(_) | Event::End(_) => None,
        _ => written
            .contains('\r')
            .then(|| written.replace("\r\n", "\n").replace('\r', "\n")),
    }
}

fn has_line_end_or_tab(text: &str) -> bool {
    !all_bytes(text, |byte| byte >= b' ')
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
    fn a_namespace_name_needs_a_scheme_and_the_characters_of_a_uri() {
        for name in ["urn:x", "http://a.example/b%20c?d#", "tag:a,2001:b"] {
            assert!(is_absolute_uri(name), "{name}");
        }
        for name in [
            "x", "/a:b", "#a", "1a:b", "urn:a b", "urn:é", "urn:%zz", "a:#b#",
        ] {
            assert!(!is_absolute_uri(name), "{name}");
        }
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

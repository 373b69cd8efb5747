//! Encodings, and the rules of well-formed XML that quick-xml leaves to its caller.

use std::borrow::Cow;

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};
use quick_xml::{Reader, events::Event};

use crate::text;

/// The document in UTF-8 without mark or declaration, and the name of the charset that it came in.
pub fn decode(body: &Bytes) -> Result<(Bytes, &'static str), String> {
    let (text, charset) = match (text::sniff(body), declared_encoding(body)) {
        (Some((encoding, _)), _) if encoding != UTF_8 => {
            (text::decode(body).map_err(|error| error.to_string())?, "utf-16")
        }
        // encoding_rs would take this label for windows-1252.
        (None, Some(label)) if label.eq_ignore_ascii_case("iso-8859-1") => {
            (encoding_rs::mem::decode_latin1(body), "iso-8859-1")
        }
        (None, Some(label)) => {
            // The declaration could be read as ASCII, so a claim of UTF-16 is wrong.
            let encoding = Encoding::for_label(label.as_bytes()).ok_or("its encoding is unknown")?.output_encoding();
            let text = encoding.decode_without_bom_handling_and_without_replacement(body);
            (text.ok_or_else(|| text::BadEncoding(encoding.name()).to_string())?, encoding.name())
        }
        _ => (text::decode(body).map_err(|error| error.to_string())?, "utf-8"),
    };
    let start = declaration(text.as_bytes()).map_or(0, |declaration| declaration.len() + "?>".len());
    let text = match text {
        Cow::Borrowed(text) => body.slice_ref(text.as_bytes()),
        Cow::Owned(text) => text.into_boxed_str().into_boxed_bytes().into(),
    };
    Ok((text.slice(start..), charset))
}

/// Up to its closing `?>`.
fn declaration(bytes: &[u8]) -> Option<&str> {
    bytes.strip_prefix(b"<?xml")?.first().filter(|byte| byte.is_ascii_whitespace())?;
    let end = bytes.windows(2).take(256).position(|pair| pair == b"?>")?;
    std::str::from_utf8(bytes.get(..end)?).ok()
}

fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    declaration(bytes)?.split_once("encoding")?.1.split(['"', '\'']).nth(1)
}

pub fn check_characters(text: &str) -> Result<(), &'static str> {
    if !all_bytes(text, |byte| (byte >= b' ') | (byte == b'\t') | (byte == b'\n') | (byte == b'\r'))
        || text.contains('\u{fffe}')
        || text.contains('\u{ffff}')
    {
        return Err("it holds a character that XML forbids");
    }
    Ok(())
}

/// Splits a qualified name into its prefix, which may be empty, and its local name.
pub fn split_name(name: &str) -> Result<(&str, &str), &'static str> {
    let is_start = |c: char| c.is_ascii_alphabetic() || c == '_' || (c >= 'À' && c.is_alphabetic());
    let is_name = |part: &str| {
        let is_part = |c: char| is_start(c) || c.is_ascii_digit() || matches!(c, '-' | '.' | '·');
        part.starts_with(is_start)
            && (all_bytes(part, |byte| byte.is_ascii_alphanumeric()) || part.chars().all(is_part))
    };
    match name.bytes().position(|byte| byte == b':').and_then(|colon| name.get(..colon).zip(name.get(colon + 1..))) {
        Some((prefix, local)) if is_name(prefix) && is_name(local) => Ok((prefix, local)),
        None if is_name(name) => Ok(("", name)),
        _ => Err("a name is malformed"),
    }
}

/// Without an early exit, so that the compiler can use vector instructions.
pub fn all_bytes(text: &str, holds: impl Fn(u8) -> bool) -> bool {
    text.bytes().fold(true, |so_far, byte| so_far & holds(byte))
}

/// `name` is what stands between `&` and `;`.
pub fn check_reference(name: &str) -> Result<(), &'static str> {
    let number = |digits: &str, radix| u32::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'));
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
    if all_bytes(raw, |byte| (byte != b'<') & (byte != b'&')) {
        return Ok(());
    }
    if raw.contains('<') {
        return Err("an attribute value holds \"<\"");
    }
    raw.split('&').skip(1).try_for_each(|rest| check_reference(rest.split_once(';').map_or("", |(name, _)| name)))
}

/// Line ends and the white space in attribute values, as XML 1.0 says that a parser reports them
/// (sections 2.11 and 3.3.3). The signature library's parser leaves them as they are, and so would
/// compute digests that no one else does.
pub fn normalise_white_space(text: &str) -> Cow<'_, str> {
    let (mut reader, mut normalised) = (Reader::from_str(text), String::new());
    let (mut copied, mut start) = (0, 0);
    while let Some(event) = reader.read_event().ok().filter(|event| !matches!(event, Event::Eof)) {
        let end = usize::try_from(reader.buffer_position()).unwrap_or(usize::MAX);
        let part = text.get(start..end).unwrap_or_default();
        let is_odd = |text: &str| !all_bytes(text, |byte| byte >= b' ');
        let replacement = match &event {
            // Between attributes, one kind of space is as good as another.
            Event::Start(tag) | Event::Empty(tag) => (is_odd(part)
                && tag.attributes().flatten().any(|attribute| is_odd(&attribute.value)))
            .then(|| part.replace("\r\n", " ").replace(['\r', '\n', '\t'], " ")),
            Event::Text(_) | Event::End(_) => None,
            _ => part.contains('\r').then(|| part.replace("\r\n", "\n").replace('\r', "\n")),
        };
        if let Some(replacement) = replacement {
            normalised.extend([text.get(copied..start).unwrap_or_default(), &replacement]);
            copied = end;
        }
        start = end;
    }
    if copied == 0 { text.into() } else { (normalised + text.get(copied..).unwrap_or_default()).into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn white_space_is_normalised_where_the_signature_library_would_not() {
        let written = "<a b='1\r\n2\t3\r4&#xA;'>x\n<![CDATA[\r\n\r]]><?p a\r\nb?><c\nd='e'/></a>";
        assert_eq!(normalise_white_space(written), "<a b='1 2 3 4&#xA;'>x\n<![CDATA[\n\n]]><?p a\nb?><c\nd='e'/></a>");
    }
}

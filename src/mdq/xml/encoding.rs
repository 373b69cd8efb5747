//! From a document's bytes to its text: the encoding, and the XML declaration.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, WINDOWS_874, WINDOWS_1252, WINDOWS_1254};

use super::syntax::is_space;
use crate::text::{self, BadEncoding};

const MALFORMED: &str = "its XML declaration is malformed";

/// A declaration must end within so many bytes.
const LONGEST_DECLARATION: usize = 256;

/// A well-formed XML declaration, or the lack of one.
#[derive(Default)]
struct Declaration<'a> {
    length: usize,
    encoding: Option<&'a str>,
}

/// Whether every parser reads `body` as we do. A signature does not cover the declaration, and parsers
/// differ on legacy encodings, and on a declaration that contradicts the bytes.
pub fn is_read_alike(body: &[u8]) -> bool {
    let marked = match text::sniff(body) {
        // UTF-16 that only its zero bytes reveal.
        Some((_, 0)) => return false,
        sniffed => sniffed.map(|(encoding, _)| encoding),
    };
    let start = body.get(..4 * LONGEST_DECLARATION).unwrap_or(body);
    let (start, _) = marked.unwrap_or(UTF_8).decode_with_bom_removal(start);
    let label = Declaration::read(start.as_bytes())
        .ok()
        .and_then(|own| own.encoding);
    match (marked, label.map(str::to_ascii_lowercase).as_deref()) {
        (_, None) | (None, Some("iso-8859-1")) => true,
        (None, Some("us-ascii")) => body.is_ascii(),
        (_, Some("utf-8")) => marked.is_none_or(|own| own == UTF_8),
        (Some(marked), Some("utf-16")) => marked != UTF_8,
        _ => false,
    }
}

/// The document in UTF-8 without mark or declaration, and the name of the charset that it came in.
pub fn decode(body: &[u8]) -> Result<(Cow<'_, str>, &'static str), String> {
    let (text, charset) = transcode(body)?;
    let start = Declaration::read(text.as_bytes())?.length;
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
    let charset = match (text::sniff(body), Declaration::read(body)?.encoding) {
        (None, Some(label)) => return decode_as_declared(body, label),
        (Some((encoding, _)), _) if encoding != UTF_8 => "utf-16",
        _ => "utf-8",
    };
    let text = text::decode(body).map_err(|error| error.to_string())?;
    if let Some(label) = Declaration::read(text.as_bytes())?.encoding {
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
    let encoding = encoding_named(label)?;
    // Browsers take some ISO names for Windows code pages, which have letters in place of controls.
    let is_iso = [WINDOWS_874, WINDOWS_1252, WINDOWS_1254].contains(&encoding)
        && !label.contains("125")
        && !label.contains("874");
    if is_iso && encoding == WINDOWS_1252 {
        return Ok((encoding_rs::mem::decode_latin1(body), "iso-8859-1"));
    }
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(body)
        .ok_or_else(|| BadEncoding(encoding.name()).to_string())?;
    if !is_iso {
        return Ok((text, encoding.name()));
    }
    let characters = text.chars().zip(body).map(|(character, byte)| match byte {
        0x80..=0x9f => char::from(*byte),
        _ => character,
    });
    Ok((characters.collect(), encoding.name()))
}

impl<'a> Declaration<'a> {
    /// By the grammar of XML 1.0, section 2.8.
    fn read(bytes: &'a [u8]) -> Result<Self, &'static str> {
        let after_target = bytes.strip_prefix(b"<?xml").unwrap_or_default();
        if !after_target.first().is_some_and(u8::is_ascii_whitespace) {
            return Ok(Self::default());
        }
        let mut pairs = after_target.windows(2).take(LONGEST_DECLARATION);
        let end = pairs.position(|pair| pair == b"?>").ok_or(MALFORMED)?;
        let inside = after_target.get(..end).unwrap_or_default();
        let mut rest = str::from_utf8(inside).map_err(|_| MALFORMED)?;

        let version = take_setting(&mut rest, "version");
        let encoding = take_setting(&mut rest, "encoding");
        let standalone = take_setting(&mut rest, "standalone");
        let is_well_formed = version.is_some_and(is_version)
            && encoding.is_none_or(is_encoding_name)
            && matches!(standalone, None | Some("yes" | "no"))
            && rest.chars().all(is_space);
        let length = "<?xml".len() + end + "?>".len();
        is_well_formed
            .then_some(Self { length, encoding })
            .ok_or(MALFORMED)
    }
}

/// The value of ` name="value"`, if that is what the `rest` begins with. It is then taken off.
fn take_setting<'a>(rest: &mut &'a str, name: &str) -> Option<&'a str> {
    let text = rest.strip_prefix(is_space)?.trim_start_matches(is_space);
    let text = text.strip_prefix(name)?.trim_start_matches(is_space);
    let text = text.strip_prefix('=')?.trim_start_matches(is_space);
    let quote = text.chars().next().filter(|c| matches!(c, '"' | '\''))?;
    let (value, after) = text.strip_prefix(quote)?.split_once(quote)?;
    *rest = after;
    Some(value)
}

fn is_version(text: &str) -> bool {
    let minor = text.strip_prefix("1.").unwrap_or_default();
    !minor.is_empty() && minor.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_encoding_name(text: &str) -> bool {
    let is_part = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
    text.starts_with(|c: char| c.is_ascii_alphabetic()) && text.chars().all(is_part)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_declaration_has_a_version_and_then_at_most_two_more_settings_in_order() {
        let text_after = |inside| {
            let document = format!("<?xml {inside}?><a/>");
            decode(document.as_bytes()).map(|(text, _)| text.into_owned())
        };
        for inside in [
            "version='1.0'",
            "version = \"1.1\"\nencoding='utf-8' standalone='no' ",
        ] {
            assert_eq!(text_after(inside).unwrap(), "<a/>");
        }
        for inside in [
            "encoding='UTF-8'",
            "version='2.0'",
            "version='1.0'encoding='UTF-8'",
            "version='1.0' encoding=' UTF-8'",
            "version='1.0' standalone='maybe'",
            "version='1.0' standalone='no' encoding='UTF-8'",
            "version='1.0' other='x'",
            "version='1.0\"",
        ] {
            assert_eq!(text_after(inside).unwrap_err(), MALFORMED, "{inside}");
        }
    }

    #[test]
    fn the_names_of_iso_encodings_do_not_stand_for_windows_code_pages() {
        for (label, expected) in [
            ("latin1", "\u{96}ý"),
            ("ISO-8859-9", "\u{96}ı"),
            ("windows-1252", "–ý"),
        ] {
            let declaration = format!("<?xml version='1.0' encoding='{label}'?>");
            let document = [declaration.as_bytes(), b"\x96\xfd"].concat();
            assert_eq!(decode(&document).unwrap().0, expected);
        }
    }
}

//! The rules of XML 1.0 for characters, names and references, which quick-xml leaves to its caller.

use std::borrow::Cow;

pub fn is_space(character: char) -> bool {
    matches!(character, ' ' | '\t' | '\n' | '\r')
}

/// Without what XML counts as white space at its ends. A no-break space is none.
pub fn trim(text: &str) -> &str {
    text.trim_matches(is_space)
}

/// Like `Iterator::any` without its early exit, so that the compiler can use vector instructions.
pub fn has_byte(text: &str, is_wanted: impl Fn(u8) -> bool) -> bool {
    text.bytes()
        .fold(false, |so_far, byte| so_far | is_wanted(byte))
}

pub fn has_forbidden_character(text: &str) -> bool {
    let is_control = |byte| (byte < b' ') & (byte != b'\t') & (byte != b'\n') & (byte != b'\r');
    // U+FFFE and U+FFFF begin with the byte 0xef, which few documents hold.
    has_byte(text, |byte| is_control(byte) | (byte == 0xef))
        && (has_byte(text, is_control) || text.contains('\u{fffe}') || text.contains('\u{ffff}'))
}

/// The prefix of a qualified name, which may be empty, and its local name. None if it is malformed.
pub fn split_name(name: &str) -> Option<(&str, &str)> {
    match leading_name(name)? {
        (local, "") => Some(("", local)),
        (prefix, rest) => match leading_name(rest.strip_prefix(':')?)? {
            (local, "") => Some((prefix, local)),
            _ => None,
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

/// As in the fifth edition, section 2.3.
fn is_name_start(character: char) -> bool {
    matches!(character,
        'a'..='z' | 'A'..='Z' | '_'
        | '\u{c0}'..='\u{d6}' | '\u{d8}'..='\u{f6}' | '\u{f8}'..='\u{2ff}'
        | '\u{370}'..='\u{37d}' | '\u{37f}'..='\u{1fff}' | '\u{200c}'..='\u{200d}'
        | '\u{2070}'..='\u{218f}' | '\u{2c00}'..='\u{2fef}' | '\u{3001}'..='\u{d7ff}'
        | '\u{f900}'..='\u{fdcf}' | '\u{fdf0}'..='\u{fffd}' | '\u{10000}'..='\u{effff}')
}

fn is_name_part(character: char) -> bool {
    is_name_start(character)
        || matches!(character,
            '0'..='9' | '-' | '.' | '\u{b7}' | '\u{300}'..='\u{36f}' | '\u{203f}'..='\u{2040}')
}

/// The character that a reference stands for. `name` is what stands between `&` and `;`.
pub fn resolve(name: &str) -> Option<char> {
    let (digits, radix) = match name {
        "lt" => return Some('<'),
        "gt" => return Some('>'),
        "amp" => return Some('&'),
        "quot" => return Some('"'),
        "apos" => return Some('\''),
        _ => match name.strip_prefix("#x") {
            Some(digits) => (digits, 16),
            None => (name.strip_prefix('#')?, 10),
        },
    };
    // Unlike Rust, XML allows no sign before the digits.
    if digits.starts_with('+') {
        return None;
    }
    match u32::from_str_radix(digits, radix).ok()? {
        code @ (0x9 | 0xa | 0xd | 0x20..=0xfffd | 0x1_0000..) => char::from_u32(code),
        _ => None,
    }
}

/// One line of text as it is written in an element, or canonically between double quotes.
pub fn escape(line: &str) -> String {
    line.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('"', "&quot;")
}

/// With each line end as one line feed (section 2.11).
pub fn with_line_feeds(text: &str) -> Cow<'_, str> {
    if !text.contains('\r') {
        return text.into();
    }
    text.replace("\r\n", "\n").replace('\r', "\n").into()
}

/// What the text between an attribute's quotes stands for (section 3.3.3). None if it is malformed.
pub fn attribute_value(written: &str) -> Option<Cow<'_, str>> {
    if !has_byte(written, |byte| {
        (byte < b' ') | (byte == b'&') | (byte == b'<')
    }) {
        return Some(written.into());
    }
    if written.contains('<') {
        return None;
    }
    let spaced = with_line_feeds(written).replace(['\n', '\t'], " ");
    let mut parts = spaced.split('&');
    let mut value = parts.next()?.to_owned();
    for part in parts {
        let (name, rest) = part.split_once(';')?;
        value.push(resolve(name)?);
        value.push_str(rest);
    }
    Some(value.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_at_most_one_colon_and_each_part_starts_with_a_letter() {
        for (name, parts) in [
            ("a", ("", "a")),
            ("_1:b-2.é", ("_1", "b-2.é")),
            ("名:ชื่อ·", ("名", "ชื่อ·")),
        ] {
            assert_eq!(split_name(name), Some(parts));
        }
        for name in [
            "", ":", "a:", ":a", "a:b:c", "1a", "a:1", "-a", "a b", "a×", "a:bⒶ",
        ] {
            assert_eq!(split_name(name), None, "{name}");
        }
    }

    #[test]
    fn only_two_of_the_last_characters_of_the_basic_plane_are_forbidden() {
        for allowed in ["\u{fb01}", "\u{fffd}"] {
            assert!(!has_forbidden_character(allowed));
        }
        for forbidden in ["\u{fffe}", "\u{ffff}", "\u{fffd}\u{1}"] {
            assert!(has_forbidden_character(forbidden));
        }
    }

    #[test]
    fn white_space_in_a_value_becomes_spaces_unless_it_is_written_as_a_reference() {
        let value = attribute_value("1\r\n2\t3\r4&#xA;&amp;lt;");
        assert_eq!(value.unwrap(), "1 2 3 4\n&lt;");
        for malformed in ["<", "&", "&nbsp;", "&#0;", "&#xd800;", "&#+65;", "&#X41;"] {
            assert_eq!(attribute_value(malformed), None, "{malformed}");
        }
    }
}

//! Text from outside: decoding it as people save it, and keeping it text where it is shown.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use icu_casemap::CaseMapper;
use icu_normalizer::{DecomposingNormalizer, properties::CanonicalCombiningClassMap};

/// Bytes that are no text in the encoding that it names.
#[derive(Debug, thiserror::Error)]
#[error("it is not valid {0} text")]
pub struct BadEncoding(pub &'static str);

/// The encoding that a byte-order mark or the zero bytes of UTF-16 reveal, and the mark's length.
pub fn sniff(bytes: &[u8]) -> Option<(&'static Encoding, usize)> {
    Encoding::for_bom(bytes).or(match bytes {
        [1..=127, 0, ..] => Some((UTF_16LE, 0)),
        [0, 1..=127, ..] => Some((UTF_16BE, 0)),
        _ => None,
    })
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, BadEncoding> {
    let (encoding, mark) = sniff(bytes).unwrap_or((UTF_8, 0));
    encoding
        .decode_without_bom_handling_and_without_replacement(bytes.get(mark..).unwrap_or_default())
        .ok_or(BadEncoding(encoding.name()))
}

/// "1 entity" or "2 entities".
pub fn counted(count: u64, one: &str, several: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { several })
}

/// One line of bounded length without control characters, fit for a log or an error.
pub fn printable(text: &str) -> String {
    const LONGEST: usize = 600;
    let mut line = String::new();
    for character in text.chars() {
        if line.len() >= LONGEST {
            line.push('…');
            break;
        }
        match character {
            '"' | '\'' | '\\' => line.push(character),
            _ => line.extend(character.escape_debug()),
        }
    }
    line
}

/// Without case and accents, and with hiragana for katakana, for searching.
pub fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let decomposed = DecomposingNormalizer::new_nfkd().normalize(text);
    let classes = CanonicalCombiningClassMap::new();
    let mut folded = String::with_capacity(text.len());
    for character in CaseMapper::new().fold_string(&decomposed).chars() {
        match character {
            _ if classes.get_u8(character) != 0 => {}
            // Unicode does not take these apart, but people type them so.
            'æ' => folded.push_str("ae"),
            'œ' => folded.push_str("oe"),
            'þ' => folded.push_str("th"),
            'ð' | 'đ' => folded.push('d'),
            'ħ' => folded.push('h'),
            'ı' => folded.push('i'),
            'ł' => folded.push('l'),
            'ø' => folded.push('o'),
            'ァ'..='ヶ' => folded.extend(char::from_u32(u32::from(character) - 0x60)),
            _ => folded.push(character),
        }
    }
    folded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_accents_and_widths_are_folded() {
        for (text, folded) in [
            ("Université de GENÈVE", "universite de geneve"),
            ("Gießen Łódź Tromsø", "giessen lodz tromso"),
            ("İSTANBUL Işık", "istanbul isik"),
            ("ΑΘΉΝΑΣ", "αθηνασ"),
            ("ＮＩＩ ﾄｳｷｮｳ", "nii とうきょう"),
        ] {
            assert_eq!(fold(text), folded);
        }
    }

    #[test]
    fn every_way_of_saving_decodes_alike() {
        let utf16 =
            |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        let saved: [Vec<u8>; 6] = [
            "a=é".into(),
            "\u{feff}a=é".into(),
            utf16("\u{feff}a=é", u16::to_le_bytes),
            utf16("\u{feff}a=é", u16::to_be_bytes),
            utf16("a=é", u16::to_le_bytes),
            utf16("a=é", u16::to_be_bytes),
        ];
        for bytes in saved {
            assert_eq!(decode(&bytes).unwrap(), "a=é", "{bytes:?}");
        }
        assert_eq!(
            decode(b"a=\xe9").unwrap_err().to_string(),
            "it is not valid UTF-8 text"
        );
    }

    #[test]
    fn outside_text_cannot_start_a_log_line_or_fill_the_log() {
        assert_eq!(printable("a\n\u{1b}[1m\"名\""), "a\\n\\u{1b}[1m\"名\"");
        assert!(printable(&"x".repeat(10_000)).len() < 700);
    }
}

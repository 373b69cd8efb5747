//! Names and queries as words.

use std::borrow::Cow;

use icu_normalizer::ComposingNormalizer;

use crate::text::fold;

/// What keyboards and word processors give for an apostrophe, and the letters that look like one.
const APOSTROPHES: [char; 10] = ['\'', '’', '‘', '`', '´', 'ʼ', 'ʻ', 'ʹ', '′', '＇'];

/// Articles, prepositions and conjunctions that people add to a name, or take from another language.
const SMALL_WORDS: [&str; 33] = [
    "af", "am", "and", "degli", "della", "zu", "zur", "at", "da", "de", "del", "der", "des", "di",
    "do", "du", "e", "et", "for", "fuer", "fur", "i", "in", "la", "le", "och", "of", "og", "the",
    "und", "van", "voor", "y",
];

/// `text` folded, and once more if it has letters that are also written as two: Zürich is "zurich" and
/// "zuerich". Each has the same number of words, and one kind of apostrophe.
pub fn spellings(text: &str) -> impl Iterator<Item = String> {
    let text = text.replace(APOSTROPHES, "'");
    let plain = fold(&text);
    let mut written_out = None;
    if !text.is_ascii() {
        let mut long = String::new();
        for letter in ComposingNormalizer::new_nfc()
            .normalize(&text.to_lowercase())
            .chars()
        {
            match letter {
                'ä' => long.push_str("ae"),
                'ö' | 'ø' | 'ő' => long.push_str("oe"),
                'ü' | 'ű' => long.push_str("ue"),
                'å' => long.push_str("aa"),
                'đ' => long.push_str("dj"),
                _ => long.push(letter),
            }
        }
        written_out = Some(fold(&long)).filter(|long| *long != plain);
    }
    [plain].into_iter().chain(written_out)
}

/// For one of the [`spellings`].
pub fn without_apostrophes(spelling: &str) -> Cow<'_, str> {
    if spelling.contains('\'') {
        return spelling.replace('\'', "").into();
    }
    spelling.into()
}

pub fn is_small(word: &str) -> bool {
    SMALL_WORDS.contains(&word)
}

/// The runs of letters and digits in `text`. A run also ends where an unspaced script begins or ends.
pub fn words(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        text = text.trim_start_matches(|c: char| !c.is_alphanumeric());
        let kind = is_unspaced(text.chars().next()?);
        let end = text.find(|c: char| !c.is_alphanumeric() || is_unspaced(c) != kind);
        let (word, rest) = text.split_at_checked(end.unwrap_or(text.len()))?;
        text = rest;
        Some(word)
    })
}

/// What a search may start with to find `word`. In an unspaced script, that is any character of it.
pub fn entry_points(word: &str) -> impl Iterator<Item = &str> {
    word.char_indices()
        .take_while(|(position, character)| *position == 0 || is_unspaced(*character))
        .filter_map(|(position, _)| word.get(position..))
}

/// Whether its script puts no spaces between words, or often none within a name.
fn is_unspaced(character: char) -> bool {
    matches!(character,
        '\u{0e00}'..='\u{0eff}' // Thai and Lao
        | '\u{1000}'..='\u{109f}' // Burmese
        | '\u{1100}'..='\u{11ff}' // Hangul, taken apart
        | '\u{1780}'..='\u{17ff}' // Khmer
        | '\u{3005}'..='\u{9fff}' // Kana, bopomofo and Chinese characters
        | '\u{f900}'..='\u{faff}'
        | '\u{20000}'..='\u{3ffff}'
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_end_at_punctuation_and_at_a_change_of_script() {
        let found: Vec<_> = words(" l'école (nii国立2)").collect();
        assert_eq!(found, ["l", "école", "nii", "国立", "2"]);
    }

    #[test]
    fn only_an_unspaced_word_is_found_from_its_middle() {
        assert_eq!(entry_points("uni").collect::<Vec<_>>(), ["uni"]);
        assert_eq!(
            entry_points("京大学").collect::<Vec<_>>(),
            ["京大学", "大学", "学"]
        );
    }
}

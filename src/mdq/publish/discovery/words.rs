//! Names and queries as words.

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

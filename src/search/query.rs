//! What has been typed, as the words that are looked for.

use super::words::{is_small, spellings, without_apostrophes, words};

/// No query can make a search slow.
pub const MOST_WORDS: usize = 12;

/// The words of a query.
#[derive(Default)]
pub struct Query {
    pub(super) words: Vec<Word>,
    /// All of it, in each spelling.
    pub(super) spellings: Vec<String>,
}

/// One word of a [`Query`].
pub struct Word {
    pub spellings: Vec<String>,
    /// A small word among others only adds to the score.
    pub is_needed: bool,
}

impl Query {
    pub fn new(typed: &str) -> Self {
        let spellings: Vec<String> = spellings(typed)
            .map(|own| without_apostrophes(&own).into())
            .collect();
        let mut all: Vec<Word> = Vec::new();
        for spelling in &spellings {
            for (position, word) in words(spelling).take(MOST_WORDS).enumerate() {
                match all.get_mut(position) {
                    Some(known) if known.spellings.iter().any(|own| own == word) => {}
                    Some(known) => known.spellings.push(word.into()),
                    None => all.push(Word {
                        spellings: vec![word.into()],
                        is_needed: !is_small(word),
                    }),
                }
            }
        }
        if !all.iter().any(|word| word.is_needed) {
            all.iter_mut().for_each(|word| word.is_needed = true);
        }
        Self {
            words: all,
            spellings,
        }
    }

    /// The form of `text` that [`Self::is_in`] looks at.
    pub fn haystack(text: &str) -> String {
        spellings(text)
            .map(|own| without_apostrophes(&own).into_owned())
            .collect::<Vec<_>>()
            .join("\n")
    }

    /// Whether `haystack` holds each word anywhere, for lists that are filtered and not ranked.
    pub fn is_in(&self, haystack: &str) -> bool {
        let mut needed = self.words.iter().filter(|word| word.is_needed);
        needed.all(|word| word.spellings.iter().any(|own| haystack.contains(own)))
    }

    pub fn spellings(&self) -> &[String] {
        &self.spellings
    }
}

//! The terms by which one row is found.

use std::cmp::Reverse;

use regex_lite::{Regex, RegexBuilder};

use super::words::{entry_points, is_small, spellings, without_apostrophes, words};

/// No entity can blow up the index.
const MOST_TERMS: usize = 1000;
const MOST_PATTERNS: usize = 8;
const LARGEST_PATTERN: usize = 16 * 1024;
const LONGEST_TERM: usize = 120;

/// Shorter initials would match by chance.
const SHORTEST_ACRONYM: usize = 3;

/// These marks start the terms that are not single words, which no word can start with.
const WHOLE_NAME: char = '=';
const DOMAIN: char = '@';
const ACRONYM: char = '^';

/// What a term comes from, from the least telling to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Field {
    Keyword = 1,
    DomainLabel = 2,
    Name = 3,
    /// All of a name, or of a domain. It only adds to the score of a row whose words match.
    Whole = 20,
}

/// The terms of one row, while they are collected.
#[derive(Default)]
pub struct RowTerms {
    pub(super) terms: Vec<(String, Reverse<Field>)>,
    pub(super) patterns: Vec<Regex>,
}

impl RowTerms {
    pub fn add_name(&mut self, name: &str) {
        for spelling in spellings(name) {
            let joined = without_apostrophes(&spelling);
            self.add(&whole_name(&joined), Field::Whole);
            let telling = words(&joined).filter(|word| !is_small(word));
            let initials: String = telling.filter_map(|word| word.chars().next()).collect();
            if initials.len() >= SHORTEST_ACRONYM {
                self.add(&acronym(&initials), Field::Keyword);
            }
            self.add_words(&spelling, Field::Name);
        }
    }

    pub fn add_keywords(&mut self, keywords: &str) {
        for spelling in spellings(keywords) {
            self.add_words(&spelling, Field::Keyword);
        }
    }

    pub fn add_domain(&mut self, domain: &str) {
        self.add(&domain_term(domain), Field::Whole);
        for spelling in spellings(domain) {
            self.add_words(&spelling, Field::DomainLabel);
        }
    }

    /// A regular expression for whole domains. One that is too large, or malformed, finds nothing.
    pub fn add_domain_pattern(&mut self, pattern: &str) {
        let mut builder = RegexBuilder::new(&format!("^(?:{pattern})$"));
        builder.case_insensitive(true).size_limit(LARGEST_PATTERN);
        if self.patterns.len() < MOST_PATTERNS {
            self.patterns.extend(builder.build());
        }
    }

    /// "L'École" is found by "lecole" and by "ecole".
    fn add_words(&mut self, spelling: &str, field: Field) {
        let joined = without_apostrophes(spelling);
        let joined = Some(&*joined).filter(|own| *own != spelling);
        for term in joined
            .into_iter()
            .chain([spelling])
            .flat_map(words)
            .flat_map(entry_points)
        {
            self.add(term, field);
        }
    }

    fn add(&mut self, term: &str, field: Field) {
        if self.terms.len() < MOST_TERMS {
            self.terms.push((cut(term).into(), Reverse(field)));
        }
    }
}

pub fn cut(term: &str) -> &str {
    let end = term.floor_char_boundary(LONGEST_TERM);
    term.get(..end).unwrap_or_default()
}

pub fn whole_name(spelling: &str) -> String {
    format!(
        "{WHOLE_NAME}{}",
        words(spelling).collect::<Vec<_>>().join(" ")
    )
}

/// It is marked at both ends, so that its start does not find it.
pub fn acronym(letters: &str) -> String {
    format!("{ACRONYM}{letters}{ACRONYM}")
}

/// A domain with accents is the same as its form in ASCII.
pub fn domain_term(domain: &str) -> String {
    if !domain.is_ascii()
        && let Ok(host) = url::Host::parse(domain)
    {
        return format!("{DOMAIN}{host}");
    }
    format!("{DOMAIN}{}", domain.to_ascii_lowercase())
}

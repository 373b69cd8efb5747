//! A sorted list of the terms by which rows are found, and the ranking of a search.

use std::{cmp::Reverse, collections::HashMap};

use regex_lite::Regex;

use super::{
    query::{MOST_WORDS, Query},
    row::{Field, RowTerms, acronym, cut, domain_term, whole_name},
};

/// The factor for a term that is typed in full. It outweighs all that the starts of terms add up to.
const IN_FULL: u32 = 100;

/// A query for a domain runs each pattern. Real federations have some dozens.
const MOST_PATTERNS: usize = 1000;

/// The terms of all rows.
#[derive(Default)]
pub struct Terms {
    /// All terms, one after the other.
    text: String,
    postings: Vec<Posting>,
    /// Regular expressions for domains, each with its row.
    patterns: Vec<(Regex, usize)>,
    /// For each row, what settles a tie: the one with the shorter title is the closer match.
    title_lengths: Vec<usize>,
}

/// One term of one row.
struct Posting {
    start: u32,
    length: u8,
    field: Field,
    row: u32,
}

impl Terms {
    /// Adds the next row. [`Self::sort`] must follow the last.
    pub fn push(
        &mut self,
        RowTerms {
            mut terms,
            patterns,
        }: RowTerms,
        title: &str,
    ) {
        let row = self.title_lengths.len();
        self.title_lengths.push(title.chars().count());
        let room = MOST_PATTERNS.saturating_sub(self.patterns.len());
        self.patterns.extend(
            patterns
                .into_iter()
                .take(room)
                .map(|pattern| (pattern, row)),
        );
        // Names repeat in each language. Of equal terms, the most telling stays.
        terms.sort_unstable();
        terms.dedup_by(|later, earlier| later.0 == earlier.0);
        for (term, Reverse(field)) in terms {
            self.post(&term, field, row);
        }
    }

    /// Adds the next row without its terms, which [`Self::take_over`] brings. Returns its position.
    pub fn leave_room(&mut self) -> usize {
        self.title_lengths.push(0);
        self.title_lengths.len() - 1
    }

    /// Copies the terms of some `previous` rows. `moves` has the new position for each old one.
    pub fn take_over(&mut self, previous: &Self, moves: &HashMap<usize, usize>) {
        for posting in &previous.postings {
            if let Some(row) = moves.get(&(posting.row as usize)) {
                let term = str::from_utf8(posting.term(&previous.text)).unwrap_or_default();
                self.post(term, posting.field, *row);
            }
        }
        for (pattern, old) in &previous.patterns {
            self.patterns
                .extend(moves.get(old).map(|new| (pattern.clone(), *new)));
        }
        for (old, length) in previous.title_lengths.iter().enumerate() {
            if let Some(room) = moves
                .get(&old)
                .and_then(|new| self.title_lengths.get_mut(*new))
            {
                *room = *length;
            }
        }
    }

    fn post(&mut self, term: &str, field: Field, row: usize) {
        if let (Ok(start), Ok(length), Ok(row)) = (
            self.text.len().try_into(),
            term.len().try_into(),
            row.try_into(),
        ) {
            self.text.push_str(term);
            self.postings.push(Posting {
                start,
                length,
                field,
                row,
            });
        }
    }

    /// What has been taken over is in order already, which this kind of sort makes use of.
    pub fn sort(&mut self) {
        let text = &self.text;
        self.postings.sort_by(|a, b| a.term(text).cmp(b.term(text)));
        self.postings.shrink_to_fit();
        self.text.shrink_to_fit();
    }

    /// The rows that match `query`, the best first, and at `most` so many.
    pub fn search(&self, query: &str, most: usize) -> Vec<usize> {
        let by_address = query
            .rsplit_once('@')
            .and_then(|(_, domain)| self.scores_of_address(domain.trim()));
        let scores = by_address.unwrap_or_else(|| self.scores_of_words(query));
        let rows = scores.into_iter().zip(&self.title_lengths).enumerate();
        let mut ranked: Vec<_> = rows
            .filter(|(_, (score, _))| *score > 0)
            .map(|(row, (score, title_length))| (Reverse(score), *title_length, row))
            .collect();
        if ranked.len() > most {
            ranked.select_nth_unstable(most);
            ranked.truncate(most);
        }
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, _, row)| row).collect()
    }

    /// An address finds the rows with its domain. Else it finds those with a pattern for it and those with
    /// the nearest domain above it, or else those that start so, since the user may still be typing.
    fn scores_of_address(&self, domain: &str) -> Option<Vec<u32>> {
        if domain.is_empty() {
            return None;
        }
        let mut scores = self.no_scores();
        let mut add_exact = |domain: &str| {
            let term = domain_term(domain);
            let postings = self.starting_with(&term);
            let exact = postings.partition_point(|posting| posting.is_all_of(&term));
            raise(
                &mut scores,
                postings.get(..exact).unwrap_or_default(),
                &term,
            );
            exact > 0
        };
        if !add_exact(domain) {
            let dots = domain.match_indices('.').take(MOST_WORDS);
            dots.filter_map(|(position, _)| domain.get(position + 1..))
                .any(add_exact);
            self.add_patterns(&mut scores, domain);
        }
        let is_found = |scores: &[u32]| scores.iter().any(|score| *score > 0);
        if !is_found(&scores) {
            scores = self.scores_of([domain_term(domain)]);
        }
        is_found(&scores).then_some(scores)
    }

    /// Each needed word of the query must start a word of the row. Zero is the score of the other rows.
    fn scores_of_words(&self, typed: &str) -> Vec<u32> {
        let query = Query::new(typed);
        let (needed, small): (Vec<_>, Vec<_>) = query.words.iter().partition(|word| word.is_needed);
        let mut totals = vec![u32::from(!needed.is_empty()); self.title_lengths.len()];
        for word in needed {
            let spellings = word.spellings.iter();
            let scores = self.scores_of(spellings.flat_map(|own| [acronym(own), own.clone()]));
            for (total, score) in totals.iter_mut().zip(scores) {
                *total = if *total > 0 && score > 0 {
                    *total + score
                } else {
                    0
                };
            }
        }
        let names = query.spellings.iter().map(|own| whole_name(own)).collect();
        let domain = vec![domain_term(typed.trim())];
        let small = small.into_iter().map(|word| (word.spellings.clone(), 1));
        for (terms, most) in [(names, u32::MAX), (domain, u32::MAX)]
            .into_iter()
            .chain(small)
        {
            for (total, score) in totals.iter_mut().zip(self.scores_of(terms)) {
                *total += if *total > 0 { score.min(most) } else { 0 };
            }
        }
        if typed.contains('.') && !typed.trim().contains(' ') {
            self.add_patterns(&mut totals, typed.trim());
        }
        totals
    }

    fn add_patterns(&self, scores: &mut [u32], domain: &str) {
        for (pattern, row) in &self.patterns {
            if let Some(score) = scores
                .get_mut(*row)
                .filter(|_| pattern.is_match(cut(domain)))
            {
                *score += IN_FULL;
            }
        }
    }

    /// Each row's best among the terms that start with one of `prefixes`.
    fn scores_of(&self, prefixes: impl IntoIterator<Item = String>) -> Vec<u32> {
        let mut scores = self.no_scores();
        for prefix in prefixes {
            raise(&mut scores, self.starting_with(&prefix), &prefix);
        }
        scores
    }

    fn no_scores(&self) -> Vec<u32> {
        vec![0; self.title_lengths.len()]
    }

    fn starting_with(&self, prefix: &str) -> &[Posting] {
        let prefix = cut(prefix).as_bytes();
        let postings = &self.postings;
        let first = postings.partition_point(|posting| posting.term(&self.text) < prefix);
        let rest = postings.get(first..).unwrap_or_default();
        let count = rest.partition_point(|posting| posting.term(&self.text).starts_with(prefix));
        rest.get(..count).unwrap_or_default()
    }

    pub fn weight(&self) -> usize {
        self.text.len() + size_of_val(&self.postings[..]) + size_of_val(&self.title_lengths[..])
    }
}

impl Posting {
    fn term<'a>(&self, text: &'a str) -> &'a [u8] {
        let start = self.start as usize;
        let term = text.as_bytes().get(start..start + usize::from(self.length));
        term.unwrap_or_default()
    }

    /// `prefix` is known to start its term.
    fn is_all_of(&self, prefix: &str) -> bool {
        usize::from(self.length) == cut(prefix).len()
    }
}

/// Raises each row's score to its best among the `postings`, which start with `prefix`.
fn raise(scores: &mut [u32], postings: &[Posting], prefix: &str) {
    for posting in postings {
        let weight = posting.field as u32;
        let score = if posting.is_all_of(prefix) {
            weight * IN_FULL
        } else {
            weight
        };
        if let Some(best) = scores.get_mut(posting.row as usize) {
            *best = score.max(*best);
        }
    }
}

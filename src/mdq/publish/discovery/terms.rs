//! A sorted list of the terms by which rows are found, and the ranking of a search.

use std::{cmp::Reverse, collections::HashMap};

use super::words::{entry_points, words};
use crate::text::fold;

/// Terms and queries are cut to this many bytes.
const LONGEST_TERM: usize = 120;

/// No entity can blow up the index, and no query can make a search slow.
const MOST_TERMS_PER_ROW: usize = 1000;
const MOST_WORDS_PER_QUERY: usize = 12;

/// These marks start the terms that are not single words, which no word can start with.
const WHOLE_NAME: char = '=';
const DOMAIN: char = '@';

/// What a term comes from, from the least telling to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Field {
    Keyword = 1,
    DomainLabel = 2,
    Name = 3,
    /// All of a name, or of a domain. It only adds to the score of a row whose words match.
    Whole = 20,
}

/// The terms of one row, while they are collected.
#[derive(Default)]
pub struct RowTerms(Vec<(String, Reverse<Field>)>);

/// The terms of all rows.
#[derive(Default)]
pub struct Terms {
    /// All terms, one after the other.
    text: String,
    postings: Vec<Posting>,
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

impl RowTerms {
    pub fn add_name(&mut self, name: &str) {
        let name = fold(name);
        self.add(&whole_name(&name), Field::Whole);
        self.add_words(&name, Field::Name);
    }

    pub fn add_keywords(&mut self, keywords: &str) {
        self.add_words(&fold(keywords), Field::Keyword);
    }

    pub fn add_domain(&mut self, domain: &str) {
        self.add(&domain_term(domain), Field::Whole);
        self.add_words(&fold(domain), Field::DomainLabel);
    }

    fn add_words(&mut self, folded: &str, field: Field) {
        for term in words(folded).flat_map(entry_points) {
            self.add(term, field);
        }
    }

    fn add(&mut self, term: &str, field: Field) {
        if self.0.len() < MOST_TERMS_PER_ROW {
            self.0.push((cut(term).into(), Reverse(field)));
        }
    }
}

impl Terms {
    /// Adds the next row. [`Self::sort`] must follow the last.
    pub fn push(&mut self, RowTerms(mut terms): RowTerms, title: &str) {
        let row = self.title_lengths.len();
        self.title_lengths.push(title.chars().count());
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

    /// An address finds the rows with its domain, or else with the nearest domain above that, or
    /// else with those that start so, since the user may still be typing. None if there is none.
    fn scores_of_address(&self, domain: &str) -> Option<Vec<u32>> {
        if domain.is_empty() {
            return None;
        }
        let dots = domain.match_indices('.').take(MOST_WORDS_PER_QUERY);
        let above = dots.filter_map(|(position, _)| domain.get(position + 1..));
        for candidate in [domain].into_iter().chain(above) {
            let term = domain_term(candidate);
            let postings = self.starting_with(&term);
            let exact = postings.partition_point(|posting| posting.is_all_of(&term));
            if exact > 0 {
                return Some(self.scores(postings.get(..exact)?, &term));
            }
        }
        let term = domain_term(domain);
        let postings = self.starting_with(&term);
        (!postings.is_empty()).then(|| self.scores(postings, &term))
    }

    /// Each word of the query must start a word of the row. Zero is the score of the other rows.
    fn scores_of_words(&self, query: &str) -> Vec<u32> {
        let folded = fold(query);
        let mut words = words(&folded).take(MOST_WORDS_PER_QUERY);
        let Some(first) = words.next() else {
            return Vec::new();
        };
        let mut totals = self.scores_of_term(first);
        for word in words {
            for (total, score) in totals.iter_mut().zip(self.scores_of_term(word)) {
                *total = if *total > 0 && score > 0 {
                    *total + score
                } else {
                    0
                };
            }
        }
        for whole in [whole_name(&folded), domain_term(query.trim())] {
            for (total, score) in totals.iter_mut().zip(self.scores_of_term(&whole)) {
                if *total > 0 {
                    *total += score;
                }
            }
        }
        totals
    }

    fn scores_of_term(&self, term: &str) -> Vec<u32> {
        self.scores(self.starting_with(term), term)
    }

    /// Each row's best among the `postings`. One that is all of `term` counts double.
    fn scores(&self, postings: &[Posting], term: &str) -> Vec<u32> {
        let mut scores = vec![0; self.title_lengths.len()];
        for posting in postings {
            let factor = if posting.is_all_of(term) { 2 } else { 1 };
            if let Some(best) = scores.get_mut(posting.row as usize) {
                *best = (factor * posting.field as u32).max(*best);
            }
        }
        scores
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

fn cut(term: &str) -> &str {
    let end = term.floor_char_boundary(LONGEST_TERM);
    term.get(..end).unwrap_or_default()
}

fn whole_name(folded: &str) -> String {
    format!(
        "{WHOLE_NAME}{}",
        words(folded).collect::<Vec<_>>().join(" ")
    )
}

/// A domain with accents is the same as its form in ASCII.
fn domain_term(domain: &str) -> String {
    if !domain.is_ascii()
        && let Ok(host) = url::Host::parse(domain)
    {
        return format!("{DOMAIN}{host}");
    }
    format!("{DOMAIN}{}", domain.to_ascii_lowercase())
}

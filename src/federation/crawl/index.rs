//! The rows of all pages of a listing, in bytewise order of their identifiers.
//!
//! Sorted rows lie all over memory, and cache misses are what makes a large listing slower than a
//! small one. So the index points straight at a row's text, without a detour through its page.

use std::{ops::RangeInclusive, sync::Arc};

use super::rows::{Audit, Rows, Span};

/// Rows are read this many at a time, which lets the processor overlap their cache misses.
const BATCH: usize = 64;

/// One subordinate in an upstream's listing.
#[derive(Clone, Copy, Default)]
pub struct Row<'a> {
    pub id: &'a str,
    /// The upstream's JSON object for this row, or nothing if it was not worth keeping.
    pub members: &'a str,
    /// The latest of its audit timestamps in whole seconds, or zero if the listing has none.
    changed: u64,
}

impl Row<'_> {
    pub fn is_revoked(&self) -> bool {
        self.members.contains("\"revoked\"") && Audit::of(self.members).is_revoked()
    }

    /// The members are parsed only if the fraction of the timestamp decides.
    pub fn changed_within(&self, range: &RangeInclusive<f64>) -> bool {
        let second = self.changed as f64;
        if range.start().floor() != second && range.end().floor() != second {
            return range.contains(&second);
        }
        range.contains(&Audit::of(self.members).changed().unwrap_or(second))
    }
}

/// Finds the rows of a listing by binary search.
pub struct Index {
    /// The text of each page.
    texts: Vec<Arc<str>>,
    /// The page number and span of each row, in sorted order.
    locations: Arc<[(u32, Span)]>,
    /// The latest timestamp of each row, in the same order. It is empty if no page has any.
    changed: Arc<[u64]>,
}

impl Index {
    /// Of an identifier that is listed twice, the first row counts. Some upstreams list
    /// themselves, but the `issuer` is not its own subordinate.
    pub fn new(pages: &[&Rows], issuer: &str) -> Self {
        let mut sorted = Vec::with_capacity(pages.iter().map(|rows| rows.len()).sum());
        for (rows, page) in pages.iter().zip(0..=u32::MAX) {
            for row in (0..=u32::MAX).take(rows.len()) {
                if let Some((id, _)) = rows.span(row).and_then(|span| span.read(rows.text()))
                    && id != issuer
                {
                    sorted.push((id, page, row));
                }
            }
        }
        sorted.sort_unstable();
        sorted.dedup_by_key(|(id, ..)| *id);

        let has_timestamps = pages.iter().any(|rows| rows.changed(0).is_some());
        let mut locations = Vec::with_capacity(sorted.len());
        let mut changed = Vec::new();
        for (_, page, row) in sorted {
            let Some(rows) = pages.get(page as usize) else {
                continue;
            };
            locations.push((page, rows.span(row).unwrap_or_default()));
            if has_timestamps {
                changed.push(rows.changed(row).unwrap_or(0));
            }
        }
        Self {
            texts: texts(pages),
            locations: locations.into(),
            changed: changed.into(),
        }
    }

    /// The index for `pages` that have the same contents as those that this one was made from.
    pub fn reused_for(&self, pages: &[&Rows]) -> Self {
        Self {
            texts: texts(pages),
            locations: Arc::clone(&self.locations),
            changed: Arc::clone(&self.changed),
        }
    }

    pub fn len(&self) -> usize {
        self.locations.len()
    }

    /// Without the texts, which the pages count.
    pub fn weight(&self) -> usize {
        size_of_val(&*self.locations) + size_of_val(&*self.changed)
    }

    /// The rows from the first identifier that is not below `start`.
    pub fn rows_from<'a>(&'a self, start: &str) -> impl Iterator<Item = Row<'a>> + use<'a> {
        (self.seek(start)..self.len())
            .step_by(BATCH)
            .flat_map(|first| self.batch(first))
    }

    pub fn identifiers(&self) -> impl Iterator<Item = &str> {
        self.rows_from("").map(|row| row.id)
    }

    pub fn find(&self, id: &str) -> Option<Row<'_>> {
        self.row(self.seek(id)).filter(|row| row.id == id)
    }

    pub fn contains(&self, id: &str) -> bool {
        self.find(id).is_some()
    }

    fn batch(&self, first: usize) -> Vec<Row<'_>> {
        let mut batch = Vec::with_capacity(BATCH);
        batch.extend((first..first + BATCH).map_while(|position| self.row(position)));
        batch
    }

    fn row(&self, position: usize) -> Option<Row<'_>> {
        let (id, members) = self.read(self.locations.get(position)?)?;
        Some(Row {
            id,
            members,
            changed: self.changed.get(position).copied().unwrap_or(0),
        })
    }

    fn read(&self, (page, span): &(u32, Span)) -> Option<(&str, &str)> {
        span.read(self.texts.get(*page as usize)?)
    }

    /// The position of the first identifier that is not below `id`.
    fn seek(&self, id: &str) -> usize {
        self.locations.partition_point(|location| {
            let (other, _) = self.read(location).unwrap_or_default();
            other < id
        })
    }
}

fn texts(pages: &[&Rows]) -> Vec<Arc<str>> {
    pages.iter().map(|rows| Arc::clone(rows.text())).collect()
}

//! The rows of a listing's pages, in bytewise order of their identifiers.
//!
//! Sorted rows lie all over memory, and waiting for it is what makes a large listing slower than a
//! small one. So the index leads straight to a row's text, past its page.

use std::sync::Arc;

use super::listing::Page;

#[derive(Clone, Copy, Default)]
pub struct Row<'a> {
    pub id: &'a str,
    /// The upstream's JSON object, or nothing if it held no more than the identifier.
    pub members: &'a str,
    pub changed: u64,
}

/// Where a row lies in the text of its page. Its members follow its identifier.
#[derive(Clone, Copy, Default)]
pub struct Span {
    pub start: u32,
    pub id_end: u32,
    pub end: u32,
}

pub struct Index {
    /// Of each page.
    texts: Vec<Arc<str>>,
    /// The page and span of each row.
    places: Arc<[(u32, Span)]>,
    /// The latest timestamp of each row, or nothing if no page has any.
    changed: Arc<[u64]>,
}

impl Index {
    /// Of an identifier that is listed twice, the first row counts.
    pub fn new(pages: &[&Page]) -> Self {
        let mut rows = Vec::with_capacity(pages.iter().map(|page| page.len()).sum());
        for (page, number) in pages.iter().zip(0..=u32::MAX) {
            let row = |row| Some((page.span(row)?.read(page.text())?.0, number, row));
            rows.extend((0..=u32::MAX).take(page.len()).filter_map(row));
        }
        rows.sort_unstable();
        rows.dedup_by_key(|(id, ..)| *id);
        let span = |number: u32, row| pages.get(number as usize)?.span(row);
        let changed = |number: u32, row| pages.get(number as usize)?.changed(row);
        let timed = if pages.iter().any(|page| page.changed(0).is_some()) {
            &rows[..]
        } else {
            &[]
        };
        Self {
            texts: texts(pages),
            places: rows
                .iter()
                .map(|&(_, number, row)| (number, span(number, row).unwrap_or_default()))
                .collect(),
            changed: timed
                .iter()
                .map(|&(_, number, row)| changed(number, row).unwrap_or(0))
                .collect(),
        }
    }

    /// For `pages` with the same contents as those that it was made from.
    pub fn reused_for(&self, pages: &[&Page]) -> Self {
        Self {
            texts: texts(pages),
            places: Arc::clone(&self.places),
            changed: Arc::clone(&self.changed),
        }
    }

    pub fn len(&self) -> usize {
        self.places.len()
    }

    /// Without the texts, which are the pages' own.
    pub fn weight(&self) -> usize {
        size_of_val(&*self.places) + size_of_val(&*self.changed)
    }

    /// The rows from the first identifier that is not below `start`. They are read in batches, which
    /// lets the processor wait for many at once.
    pub fn rows_from<'a>(&'a self, start: &str) -> impl Iterator<Item = Row<'a>> + use<'a> {
        const BATCH: usize = 64;
        (self.seek(start)..self.len())
            .step_by(BATCH)
            .flat_map(|first| {
                let mut batch = Vec::with_capacity(BATCH);
                batch.extend((first..first + BATCH).map_while(|position| self.row(position)));
                batch
            })
    }

    pub fn contains(&self, id: &str) -> bool {
        self.row(self.seek(id)).is_some_and(|row| row.id == id)
    }

    fn row(&self, position: usize) -> Option<Row<'_>> {
        let (id, members) = self.read(self.places.get(position)?)?;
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
        self.places
            .partition_point(|place| self.read(place).unwrap_or_default().0 < id)
    }
}

impl Span {
    /// The identifier and the members. None only in a damaged record.
    fn read(self, text: &str) -> Option<(&str, &str)> {
        let [start, id_end, end] =
            [self.start, self.id_end, self.end].map(|position| position as usize);
        text.get(start..id_end).zip(text.get(id_end..end))
    }
}

fn texts(pages: &[&Page]) -> Vec<Arc<str>> {
    pages.iter().map(|page| Arc::clone(page.text())).collect()
}

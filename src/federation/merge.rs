//! The merged listing, as a view over each upstream's sorted one.
//!
//! Nothing is built when an upstream changes: a page costs one search per upstream plus its own size.

use std::sync::Arc;

use super::{index::Row, listing::Listing};

/// Both lists are in order of priority, with None for an upstream that is left out.
pub struct Merge {
    pub listings: Vec<Option<Arc<Listing>>>,
    /// Where `listings` are filtered: the unfiltered ones, which say whose verdict counts.
    pub owners: Vec<Option<Arc<Listing>>>,
}

impl Merge {
    /// Whether some upstream lists `id`, be it the owner or not.
    pub fn contains(&self, id: &str) -> bool {
        self.listings
            .iter()
            .flatten()
            .any(|listing| listing.index.contains(id))
    }

    /// Each identifier once, in bytewise order from `start` on, with the upstream that it is from.
    pub fn from<'a>(&'a self, start: &str) -> impl Iterator<Item = (usize, Row<'a>)> + use<'a> {
        let rows = |(source, listing): (usize, &'a Option<Arc<Listing>>)| {
            Some((source, listing.as_ref()?.index.rows_from(start).peekable()))
        };
        let mut cursors: Vec<_> = self.listings.iter().enumerate().filter_map(rows).collect();
        let next = move || {
            let heads = cursors
                .iter_mut()
                .filter_map(|(source, rows)| Some((*source, *rows.peek()?)));
            let least = heads.min_by_key(|(_, row)| row.id)?.1.id;
            let owner = self.owners.iter().position(|owner| {
                owner
                    .as_ref()
                    .is_some_and(|owner| owner.index.contains(least))
            });
            let namesakes = cursors
                .iter_mut()
                .filter_map(|(source, rows)| Some((*source, rows.next_if(|row| row.id == least)?)));
            // An upstream above the owner can match only if it has just gained the entity.
            Some(
                namesakes
                    .fold(None, |first, next| first.or(Some(next)))
                    .filter(|(source, _)| owner.is_none_or(|owner| *source <= owner)),
            )
        };
        std::iter::from_fn(next).flatten()
    }
}

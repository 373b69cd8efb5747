//! The merged listing, as a view over each upstream's sorted one.
//!
//! Nothing is built when an upstream changes: a page costs one search per upstream, plus its own
//! rows.

use std::{iter::Peekable, sync::Arc};

use crate::federation::crawl::{Listing, Row};

/// The share of each upstream, in order of priority.
pub struct Merge(pub Vec<Share>);

/// What one upstream brings to a [`Merge`].
#[derive(Default)]
pub struct Share {
    /// Its listing for the request's selection. None if a partial listing lacks it.
    pub selected: Option<Arc<Listing>>,
    /// Its unfiltered listing, where that is needed to tell which entities it owns or has revoked.
    pub everyone: Option<Arc<Listing>>,
}

/// A row of the merged listing.
#[derive(Clone, Copy)]
pub struct MergedRow<'a> {
    /// The position of the upstream that the row is from. Zero is the highest.
    pub rank: usize,
    pub row: Row<'a>,
}

impl Merge {
    /// Whether some upstream selected `id`, be it the owner or not.
    pub fn contains(&self, id: &str) -> bool {
        self.0
            .iter()
            .filter_map(|share| share.selected.as_ref())
            .any(|listing| listing.index.contains(id))
    }

    /// Each identifier once, in bytewise order from `start` on.
    pub fn rows_from<'a>(&'a self, start: &str) -> impl Iterator<Item = MergedRow<'a>> + use<'a> {
        let mut cursors = Vec::new();
        for (rank, share) in self.0.iter().enumerate() {
            if let Some(listing) = &share.selected {
                let rows = listing.index.rows_from(start);
                cursors.push(rows.map(move |row| MergedRow { rank, row }).peekable());
            }
        }
        std::iter::from_fn(move || take_least(&mut cursors))
            .filter(|merged| !self.is_owned_above(merged))
    }

    /// Whether the upstream that the row is from has revoked the entity. A filtered listing does not
    /// say that itself.
    pub fn is_revoked(&self, merged: &MergedRow<'_>) -> bool {
        let everyone = self
            .0
            .get(merged.rank)
            .and_then(|share| share.everyone.as_ref());
        let unfiltered = everyone.and_then(|listing| listing.index.find(merged.row.id));
        merged.row.is_revoked() || unfiltered.is_some_and(|row| row.is_revoked())
    }

    /// Whether a higher upstream lists the entity, but did not select it. Only the owner's verdict
    /// on a filter counts, so the entity is then left out.
    fn is_owned_above(&self, merged: &MergedRow<'_>) -> bool {
        self.0
            .iter()
            .take(merged.rank)
            .filter_map(|share| share.everyone.as_ref())
            .any(|listing| listing.index.contains(merged.row.id))
    }
}

/// The row with the least identifier, from the highest upstream that has it.
fn take_least<'a>(
    cursors: &mut [Peekable<impl Iterator<Item = MergedRow<'a>>>],
) -> Option<MergedRow<'a>> {
    // Of equal identifiers, `min_by_key` returns the first.
    let least = cursors
        .iter_mut()
        .filter_map(|cursor| cursor.peek().copied())
        .min_by_key(|merged| merged.row.id)?;
    // Every cursor moves past this identifier, or a lower upstream would yield it again.
    for cursor in cursors {
        cursor.next_if(|merged| merged.row.id == least.row.id);
    }
    Some(least)
}

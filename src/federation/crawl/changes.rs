//! Which subordinates have come, gone or changed between two crawls.

use super::{index::Row, listing::Listing};
use crate::{
    federation::readable,
    json,
    report::{Comparable, Differences},
};

/// One pass over both listings, which are sorted.
pub fn compare(old: Option<&Listing>, new: Option<&Listing>, found: &mut Differences) {
    let (Some(old), Some(new)) = (old, new) else {
        return;
    };
    found.size_before = old.index.len();
    let mut earlier = old.index.rows_from("").peekable();
    for row in new.index.rows_from("") {
        while let Some(gone) = earlier.next_if(|before| before.id < row.id) {
            found.removed(gone.id);
        }
        match earlier.next_if(|before| before.id == row.id) {
            None => found.added(row.id),
            Some(before) if before.members == row.members => {}
            // A row that is only an identifier says nothing about the entity.
            Some(before) => {
                if let (before @ Some(_), after @ Some(_)) = (comparable(before), comparable(row)) {
                    found.compare(row.id, before, after);
                }
            }
        }
    }
    for gone in earlier {
        found.removed(gone.id);
    }
}

fn comparable(row: Row<'_>) -> Option<Comparable> {
    let members = json::parse(row.members.as_bytes(), readable::NESTING);
    members.ok().map(readable::comparable)
}

//! Reading one upstream's listing to its end, and holding it in sorted order.
//!
//! A [`Selection`] says what to ask for. A [`Crawl`] asks for it page by page, and gives the cache
//! one [`Listing`]: the pages as they came, each with its validators, and an index that sorts the
//! [`Row`]s of all pages by identifier. Nothing here knows of other upstreams, or of clients.

mod changes;
mod index;
mod listing;
mod pager;
mod plan;
mod rows;
mod selection;
mod source;

pub use self::{
    index::Row,
    listing::Listing,
    rows::Cursor,
    selection::{STATEMENT, Selection},
    source::Crawl,
};

/// For the fuzzer: the listings that `input` makes as an upstream's page, and as a stored record.
#[cfg(fuzzing)]
pub fn exercise(input: &[u8]) -> Vec<Listing> {
    let parsed = [
        rows::Rows::from_extended(input, true, 128),
        rows::Rows::from_plain(input, 128),
    ];
    let pages = parsed
        .into_iter()
        .flatten()
        .map(|rows| listing::UpstreamPage {
            url: String::new(),
            validators: Default::default(),
            rows: rows.into(),
        });
    let crawled = Listing::new(pages.collect(), "", Default::default(), None);
    let bytes = bytes::Bytes::copy_from_slice(input);
    let stored = [None, Some(bytes.clone())].map(|preface| {
        let stored = crate::cache::Stored {
            preface,
            bytes: bytes.clone(),
            digest: None,
        };
        Listing::from_record(&stored, "")
    });
    stored.into_iter().flatten().chain([crawled]).collect()
}

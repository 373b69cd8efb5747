//! The URLs that one crawl asks for.

use std::collections::HashMap;

use url::Url;

use super::{
    listing::{Listing, UpstreamPage},
    rows::Cursor,
    selection::Selection,
};
use crate::federation::endpoints::{Endpoint, Kind};

const ROWS_ASKED: &str = "1000";

/// What stays the same from one page of a crawl to the next.
pub struct Plan<'a> {
    first_page: Url,
    pub endpoint: &'a Endpoint,
    /// Whether it has a parameter of our own that the upstream may refuse.
    pub is_trial: bool,
    /// The pages of the last crawl, by URL. They are revalidated, and not downloaded again.
    pub copies: HashMap<&'a str, &'a UpstreamPage>,
}

impl<'a> Plan<'a> {
    pub fn new(
        endpoint: &'a Endpoint,
        selection: &Selection,
        previous: Option<&'a Listing>,
    ) -> Self {
        let pairs = if endpoint.kind == Kind::ExtendedList {
            let limit = vec![("limit".into(), ROWS_ASKED.into())];
            [selection.filters.clone(), selection.extras(), limit].concat()
        } else {
            selection.plain_filters()
        };
        let mut first_page = endpoint.url.clone();
        if !pairs.is_empty() {
            first_page.query_pairs_mut().extend_pairs(pairs);
        }
        let pages = previous.into_iter().flat_map(|listing| &listing.pages);
        Self {
            first_page,
            endpoint,
            is_trial: false,
            copies: pages.map(|page| (page.url.as_str(), page)).collect(),
        }
    }

    pub fn is_extended(&self) -> bool {
        self.endpoint.kind == Kind::ExtendedList
    }

    pub fn url(&self, cursor: Option<&Cursor>) -> Url {
        let mut url = self.first_page.clone();
        let (name, value) = match cursor {
            None => return url,
            Some(Cursor::EntityId(id)) => ("from_entity_id", id),
            Some(Cursor::Opaque(token)) => ("from", token),
        };
        url.query_pairs_mut().append_pair(name, value);
        url
    }
}

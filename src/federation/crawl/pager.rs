//! Asking an upstream for one page after another, until its listing ends.

use std::{collections::HashSet, fmt, sync::Arc};

use bytes::Bytes;
use http::{HeaderValue, StatusCode};
use parking_lot::Mutex;

use super::{
    listing::UpstreamPage,
    plan::Plan,
    rows::{Cursor, Rows},
    selection::Selection,
};
use crate::{
    cache::Validators,
    digest::Digest,
    federation::{entity::Entity, wire::JSON},
    upstream::{Bulk, Failure, Response},
    work,
};

/// A crawl whose cursor repeats or vanishes starts again, up to this many times in all.
const ATTEMPTS: usize = 3;
const MOST_EMPTY_PAGES: usize = 100;

/// Reads the pages of one [`Selection`] of one entity's listing.
pub struct Pager<'a> {
    pub entity: &'a Entity,
    pub selection: &'a Selection,
    /// Whether a plain list may be as large as an aggregate.
    pub is_bulk: bool,
    /// Where the number of rows read so far is told.
    pub progress: &'a Mutex<Option<usize>>,
}

/// Why a pass over the pages ended early.
enum Interruption {
    /// The listing changed under it, so another pass may succeed.
    Cursor(&'static str),
    Failed(Failure),
}

impl From<Failure> for Interruption {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl Pager<'_> {
    /// All pages, from one unbroken pass.
    pub async fn read(&self, plan: &Plan<'_>) -> Result<Vec<UpstreamPage>, Failure> {
        let mut reason = "";
        for _ in 0..ATTEMPTS {
            match self.read_pages(plan).await {
                Ok(pages) => return Ok(pages),
                Err(Interruption::Failed(failure)) => return Err(failure),
                Err(Interruption::Cursor(why)) => reason = why,
            }
        }
        Err(self.reject(format!("its listing {reason} in each of {ATTEMPTS} crawls")))
    }

    /// One pass from the first page to the last.
    async fn read_pages(&self, plan: &Plan<'_>) -> Result<Vec<UpstreamPage>, Interruption> {
        let size_limit = self.entity.cache.network.limits.listing;
        let mut pages = Vec::new();
        let mut cursors_seen = HashSet::new();
        let mut cursor = None;
        let mut rows_read = 0;
        let mut size = 0;
        let mut empty_in_a_row = 0;
        loop {
            *self.progress.lock() = Some(rows_read);
            let page = self.read_page(plan, cursor.as_ref()).await?;
            rows_read += page.rows.len();
            size += page.rows.size.max(page.weight());
            if page.rows.len() == 0 {
                empty_in_a_row += 1;
            } else {
                empty_in_a_row = 0;
            }
            cursor = page.rows.next.clone();
            pages.push(page);

            if size > size_limit {
                let failure = Failure::too_large((size_limit, "limits.listing"));
                return Err(self.reject(failure.of("its listing")).into());
            }
            let Some(next) = &cursor else {
                return Ok(pages);
            };
            if empty_in_a_row > MOST_EMPTY_PAGES {
                let failure = self.reject("its listing has empty pages without end");
                return Err(failure.into());
            }
            if !cursors_seen.insert(next.clone()) {
                return Err(Interruption::Cursor("repeated a cursor"));
            }
        }
    }

    async fn read_page(
        &self,
        plan: &Plan<'_>,
        cursor: Option<&Cursor>,
    ) -> Result<UpstreamPage, Interruption> {
        let url = plan.url(cursor);
        let copy = plan.copies.get(url.as_str()).copied();
        let accept = HeaderValue::from_static(JSON);
        let (upstream, mut request) = self.entity.request(plan.endpoint, url.clone(), accept);
        request.is_custom |= !self.selection.filters.is_empty() || self.selection.has_extras();
        if !plan.is_extended() && self.is_bulk {
            // A plain list is not paged, so it is as large as an aggregate.
            request.bulk = Bulk::Aggregate;
        }
        request.validator = copy.and_then(|copy| copy.validators.validator());

        let result = upstream.first().send(&request).await;
        let response = self.judge(result, plan, cursor.is_some())?;
        match (response.status, copy) {
            (StatusCode::NOT_MODIFIED, Some(copy)) => Ok(UpstreamPage {
                url: url.into(),
                validators: Validators::of(&response, Some(&copy.validators)),
                rows: Arc::clone(&copy.rows),
            }),
            (StatusCode::OK, _) => {
                let known = copy.map(|copy| Arc::clone(&copy.rows));
                let rows = self.parse(response.body.clone(), plan.is_extended(), known);
                let mirror = self.entity.upstream.first();
                Ok(UpstreamPage {
                    url: url.into(),
                    validators: Validators::of(&response, None),
                    rows: rows.await.map_err(|failure| mirror.reject(failure))?,
                })
            }
            (status, _) => {
                let failure = self.reject(format!("its listing endpoint answered {status}"));
                Err(failure.into())
            }
        }
    }

    fn judge(
        &self,
        result: Result<Response, Failure>,
        plan: &Plan<'_>,
        has_cursor: bool,
    ) -> Result<Response, Interruption> {
        const LOST: Interruption = Interruption::Cursor("lost a cursor");
        let failure = match result {
            Ok(response) if has_cursor && response.is_absence() => return Err(LOST),
            Ok(response) => return Ok(response),
            Err(failure) => failure,
        };
        if let Some("entity_id_not_found" | "page_not_found") = failure.error_code() {
            return Err(LOST);
        }
        // A refusal drops the cached copy. That is right if the upstream refuses our credentials or
        // a parameter that it need not know. Any other 4xx is a fault of the upstream.
        let is_about_parameters = !has_cursor && (plan.is_trial || !self.selection.is_everyone());
        if failure.is_refusal() && !failure.is_denial() && !is_about_parameters {
            return Err(Failure::invalid(failure).into());
        }
        Err(failure.into())
    }

    /// A body that equals that of the `known` rows is not parsed again.
    async fn parse(
        &self,
        body: Bytes,
        is_extended: bool,
        known: Option<Arc<Rows>>,
    ) -> Result<Arc<Rows>, Failure> {
        let keep_members = self.selection.has_extras();
        let nesting = self.entity.cache.network.limits.nesting;
        work::by_size(body.len(), move || {
            match known.filter(|known| known.digest == Digest::of(&body)) {
                Some(known) => Ok(known),
                None if is_extended => {
                    Rows::from_extended(&body, keep_members, nesting).map(Arc::new)
                }
                None => Rows::from_plain(&body, nesting).map(Arc::new),
            }
        })
        .await?
    }

    fn reject(&self, problem: impl fmt::Display) -> Failure {
        let mirror = self.entity.upstream.first();
        mirror.reject(Failure::invalid(problem))
    }
}

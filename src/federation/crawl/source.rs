//! Asking an upstream for one page after another, until its listing ends.

use std::{
    collections::{HashMap, HashSet},
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, StatusCode};
use parking_lot::Mutex;
use url::Url;

use super::{
    listing::{Listing, UpstreamPage},
    rows::{Cursor, Rows},
    selection::Selection,
};
use crate::{
    cache::{Bounds, Entry, Format, Freshness, Key, Source, Subject, Validators},
    clock::Timestamp,
    digest::Digest,
    federation::{anchor::Anchor, configuration::Endpoints, wire::JSON},
    reply::Storable,
    upstream::{Bulk, Failure, Purpose, Reach, Request, Response, Target, Upstream},
    work,
};

/// A crawl whose cursor repeats or vanishes starts again, up to this many times in all.
const ATTEMPTS: usize = 3;
const MOST_EMPTY_PAGES: usize = 100;
const ROWS_ASKED: &str = "1000";

/// The cache's source for one [`Selection`] of one upstream's listing.
pub struct Crawl {
    anchor: Arc<Anchor>,
    selection: Selection,
    /// The rows read so far, while a crawl is under way.
    progress: Mutex<Option<usize>>,
    has_warned: AtomicBool,
}

/// What stays the same from one page of a crawl to the next.
struct Plan<'a> {
    first_page: Url,
    reach: Reach,
    is_extended: bool,
    /// The pages of the last crawl, by URL. They are revalidated, and not downloaded again.
    copies: HashMap<&'a str, &'a UpstreamPage>,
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

impl Plan<'_> {
    fn url(&self, cursor: Option<&Cursor>) -> Url {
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

impl Crawl {
    pub fn new(anchor: &Arc<Anchor>, selection: Selection) -> Self {
        Self {
            anchor: Arc::clone(anchor),
            selection,
            progress: Mutex::default(),
            has_warned: AtomicBool::new(false),
        }
    }

    pub fn key(&self) -> Key {
        let namespace = self.anchor.namespace.variant(self.selection.fingerprint());
        namespace.key(Subject::default())
    }

    /// The rows read so far, while a crawl is under way.
    pub fn progress(&self) -> Option<usize> {
        *self.progress.lock()
    }

    /// A filter that a client chose makes it a search.
    fn purpose(&self) -> Purpose {
        if self.selection.is_everyone() {
            Purpose::Listing
        } else {
            Purpose::Search
        }
    }

    async fn read_all(&self, previous: Option<&Listing>) -> Result<Vec<UpstreamPage>, Failure> {
        let endpoints = self.anchor.endpoints().await?;
        let _permit = self.anchor.cache.network.crawls.acquire().await;
        let plan = self.plan(&endpoints, previous)?;
        let mut reason = "";
        for _ in 0..ATTEMPTS {
            match self.read_pages(&plan).await {
                Ok(pages) => return Ok(pages),
                Err(Interruption::Failed(failure)) => return Err(failure),
                Err(Interruption::Cursor(why)) => reason = why,
            }
        }
        Err(self.reject(format!("its listing {reason} in each of {ATTEMPTS} crawls")))
    }

    /// Prefers the extended listing to the plain one.
    fn plan<'a>(
        &self,
        endpoints: &Endpoints,
        previous: Option<&'a Listing>,
    ) -> Result<Plan<'a>, Failure> {
        let mut pairs = self.selection.filters.clone();
        let mut first_page = match (&endpoints.extended_list, &endpoints.list) {
            (Some(extended), _) => {
                pairs.extend(self.selection.extras());
                pairs.push(("limit".into(), ROWS_ASKED.into()));
                extended.clone()
            }
            (None, Some(plain)) => plain.clone(),
            (None, None) => return Err(self.reject("its configuration names no listing endpoint")),
        };
        if !pairs.is_empty() {
            first_page.query_pairs_mut().extend_pairs(pairs);
        }
        let pages = previous.into_iter().flat_map(|listing| &listing.pages);
        Ok(Plan {
            first_page,
            reach: endpoints.reach,
            is_extended: endpoints.extended_list.is_some(),
            copies: pages.map(|page| (page.url.as_str(), page)).collect(),
        })
    }

    /// One pass from the first page to the last.
    async fn read_pages(&self, plan: &Plan<'_>) -> Result<Vec<UpstreamPage>, Interruption> {
        let size_limit = self.anchor.cache.network.limits.listing;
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
        let target = Target::At(Box::new(url.clone()), plan.reach);
        let mut request = Request::get(target, HeaderValue::from_static(JSON));
        request.purpose = self.purpose();
        request.is_custom = !self.selection.is_everyone();
        if !plan.is_extended {
            // A plain list is not paged, so it is as large as an aggregate.
            request.bulk = Bulk::Aggregate;
        }
        request.validator = copy.and_then(|copy| copy.validators.validator());

        let response = self.send(&request, cursor.is_some()).await?;
        match (response.status, copy) {
            (StatusCode::NOT_MODIFIED, Some(copy)) => Ok(UpstreamPage {
                url: url.into(),
                validators: Validators::of(&response, Some(&copy.validators)),
                rows: Arc::clone(&copy.rows),
            }),
            (StatusCode::OK, _) => {
                let known = copy.map(|copy| Arc::clone(&copy.rows));
                let rows = self.parse(response.body.clone(), plan.is_extended, known);
                let mirror = self.anchor.upstream.first();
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

    async fn send(&self, request: &Request, has_cursor: bool) -> Result<Response, Interruption> {
        const LOST: Interruption = Interruption::Cursor("lost a cursor");
        let failure = match self.anchor.upstream.first().send(request).await {
            Ok(response) if has_cursor && response.is_absence() => return Err(LOST),
            Ok(response) => return Ok(response),
            Err(failure) => failure,
        };
        if let Some("entity_id_not_found" | "page_not_found") = failure.error_code() {
            return Err(LOST);
        }
        // A refusal drops the cached copy. That is right if the upstream refuses our credentials or
        // the client's own parameters. Any other 4xx is a fault of the upstream.
        let is_about_client = !has_cursor && !self.selection.is_everyone();
        if failure.is_refusal() && !failure.is_denial() && !is_about_client {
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
        let nesting = self.anchor.cache.network.limits.nesting;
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

    /// A listing is as fresh as its least fresh page. Its lifetime counts from the crawl's end, or a
    /// long crawl could never finish in time.
    fn freshness_of(&self, pages: &[UpstreamPage], ended: Timestamp) -> Freshness {
        let rules = self.anchor.upstream.lifetimes();
        let jitter = fastrand::f64();
        pages
            .iter()
            .map(|page| &page.validators.terms)
            .map(|headers| Freshness::new(headers, Some(Bounds::NONE), rules, ended, jitter))
            .reduce(Freshness::and)
            .unwrap_or(Freshness::NONE)
    }

    fn warn_of_forced_crawls(&self) {
        if self.selection.is_everyone() && !self.has_warned.swap(true, Relaxed) {
            tracing::warn!(
                upstream = self.anchor.name(),
                "its listing forbids caching, which forces a crawl per request; set min_lifetime on this upstream to override that"
            );
        }
    }

    fn reject(&self, problem: impl fmt::Display) -> Failure {
        let mirror = self.anchor.upstream.first();
        mirror.reject(Failure::invalid(problem))
    }
}

impl Source for Crawl {
    type Value = Listing;

    fn upstream(&self) -> Option<&Upstream> {
        Some(&self.anchor.upstream)
    }

    async fn load(&self, copy: Option<&Entry<Listing>>) -> Result<Entry<Listing>, Failure> {
        let previous = copy.and_then(|copy| copy.value.clone());
        let started = self.anchor.cache.now();
        let limit = self.anchor.upstream.first().settings().bulk_timeout;
        let read = tokio::time::timeout(limit, self.read_all(previous.as_deref())).await;
        *self.progress.lock() = None;
        let Ok(pages) = read else {
            return Err(Failure::timeout("bulk_timeout", limit).of(self.anchor.name()));
        };
        let pages = pages?;

        let ended = self.anchor.cache.now();
        let mut freshness = self.freshness_of(&pages, ended);
        if freshness.storable != Storable::Yes || freshness.fresh_until <= freshness.born {
            self.warn_of_forced_crawls();
        }
        // Its age counts from the start, since clients that poll for changes go by that.
        freshness.born = freshness.born - Duration::from_secs(ended.since(started).as_secs());

        let listing = work::offload(move || Listing::new(pages, previous.as_deref())).await?;
        let entry = Entry::new(Some(Arc::new(listing)), freshness, Validators::default());
        Ok(entry.given_by(self.anchor.upstream.first()))
    }

    async fn restore(&self, bytes: Bytes, format: Format) -> Result<Arc<Listing>, Failure> {
        // The keys of format 1 covered the pinned keys.
        if format != Format::One {
            self.anchor.confirm_pinned_keys().await?;
        }
        work::offload(move || {
            let pages = UpstreamPage::read_all(&bytes, format).map_err(Failure::invalid)?;
            Ok(Arc::new(Listing::new(pages, None)))
        })
        .await?
    }

    async fn check_again(&self, listing: &Arc<Listing>) -> Result<Arc<Listing>, Failure> {
        self.anchor.confirm_pinned_keys().await?;
        Ok(Arc::clone(listing))
    }

    fn freshness(
        &self,
        listing: Option<&Listing>,
        _: &Validators,
        received: Timestamp,
    ) -> Freshness {
        listing.map_or(Freshness::NONE, |listing| {
            self.freshness_of(&listing.pages, received)
        })
    }

    fn is_ailing(&self) -> bool {
        self.anchor.upstream.is_ailing(self.purpose())
    }

    fn is_bulk(&self) -> bool {
        true
    }
}

//! Asking an upstream for one page after another, until its listing ends.

use std::{
    collections::HashSet,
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

use super::{
    changes,
    listing::{Listing, UpstreamPage},
    plan::Plan,
    rows::{Cursor, Rows},
    selection::Selection,
};
use crate::{
    cache::{
        Answer, Bounds, Entry, Format, Freshness, Key, Namespace, Source, Subject, Validators, Wait,
    },
    clock::Timestamp,
    digest::Digest,
    federation::{
        endpoints::{Endpoint, Endpoints, Kind},
        entity::Entity,
        wire::JSON,
    },
    reply::Storable,
    upstream::{Bulk, Failure, Purpose, Response, Upstream},
    work,
};

/// A crawl whose cursor repeats or vanishes starts again, up to this many times in all.
const ATTEMPTS: usize = 3;
const MOST_EMPTY_PAGES: usize = 100;

/// The cache's source for one [`Selection`] of one entity's listing.
pub struct Crawl {
    entity: Arc<Entity>,
    selection: Selection,
    /// The rows read so far, while a crawl is under way.
    progress: Mutex<Option<usize>>,
    /// Whether the last crawl gave a listing that cannot be kept.
    forces_crawls: AtomicBool,
    /// Whether the upstream has refused to give audit timestamps that no client had asked for.
    refuses_timestamps: AtomicBool,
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

impl Crawl {
    pub fn new(entity: &Arc<Entity>, selection: Selection) -> Self {
        Self {
            entity: Arc::clone(entity),
            selection,
            progress: Mutex::default(),
            forces_crawls: AtomicBool::new(false),
            refuses_timestamps: AtomicBool::new(false),
        }
    }

    pub fn namespace(&self) -> Namespace {
        self.entity.namespace.variant(self.selection.fingerprint())
    }

    pub fn key(&self) -> Key {
        self.namespace().key(Subject::default())
    }

    /// Its listing, as an entry within the memory budget.
    pub async fn get(self) -> Result<Answer<Listing>, Failure> {
        let cache = Arc::clone(&self.entity.cache);
        cache.get(&self.key(), Wait::Fully, || self).await
    }

    /// Like [`Self::get`], but revalidates even a fresh copy.
    pub async fn refresh(self) -> Result<Answer<Listing>, Failure> {
        let cache = Arc::clone(&self.entity.cache);
        cache.refresh(&self.key(), self).await
    }

    /// Whether [`Self::get`] would cost the upstream nothing more.
    pub fn is_at_hand(&self) -> bool {
        self.entity.cache.is_fresh_or_coming::<Listing>(&self.key())
    }

    pub fn forces_crawls(&self) -> bool {
        self.forces_crawls.load(Relaxed)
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

    /// A leaf has no subordinates, so its listing has no pages.
    async fn read_all(&self, previous: Option<&Listing>) -> Result<Vec<UpstreamPage>, Failure> {
        let endpoints = self.entity.endpoints().await?;
        if endpoints.is_leaf() {
            return Ok(Vec::new());
        }
        let endpoint = self.endpoint(&endpoints)?;
        let mut _permit = None;
        if self.is_bulk() && !self.selection.prefers_plain {
            _permit = Some(self.entity.cache.network.crawls.acquire().await);
        }

        // Only the audit timestamps tell which entities are revoked.
        let mut selection = self.selection.clone();
        let wants_timestamps = endpoint.kind == Kind::ExtendedList && selection.filters.is_empty();
        if selection.timestamps || !wants_timestamps || self.refuses_timestamps.load(Relaxed) {
            return self
                .read_with_restarts(&Plan::new(endpoint, &selection, previous))
                .await;
        }
        selection.timestamps = true;
        let mut plan = Plan::new(endpoint, &selection, previous);
        plan.is_trial = true;
        match self.read_with_restarts(&plan).await {
            Err(failure) if refuses_parameter(&failure) => {
                let pages = self
                    .read_with_restarts(&Plan::new(endpoint, &self.selection, previous))
                    .await?;
                self.refuses_timestamps.store(true, Relaxed);
                Ok(pages)
            }
            result => result,
        }
    }

    fn endpoint<'a>(&self, endpoints: &'a Endpoints) -> Result<&'a Endpoint, Failure> {
        let plain = endpoints.get(Kind::List);
        let extended = endpoints.get(Kind::ExtendedList);
        let preferred = if self.selection.prefers_plain {
            plain.or(extended)
        } else {
            extended.or(plain)
        };
        preferred.ok_or_else(|| self.reject("its configuration names no listing endpoint"))
    }

    async fn read_with_restarts(&self, plan: &Plan<'_>) -> Result<Vec<UpstreamPage>, Failure> {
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
        if !plan.is_extended() && self.is_bulk() {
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

    /// A listing is as fresh as its least fresh page. Its lifetime counts from the crawl's end, or a
    /// long crawl could never finish in time.
    fn freshness_of(&self, pages: &[UpstreamPage], ended: Timestamp) -> Freshness {
        let rules = self.entity.upstream.lifetimes();
        let jitter = fastrand::f64();
        // The empty listing of a leaf has the default lifetime.
        let of_leaf = pages.is_empty().then(Validators::default);
        pages
            .iter()
            .map(|page| &page.validators)
            .chain(&of_leaf)
            .map(|validators| &validators.terms)
            .map(|headers| Freshness::new(headers, Some(Bounds::NONE), rules, ended, jitter))
            .reduce(Freshness::and)
            .unwrap_or(Freshness::NONE)
    }

    fn note_cacheability(&self, freshness: &Freshness) {
        let forces_crawls =
            freshness.storable != Storable::Yes || freshness.fresh_until <= freshness.born;
        let did_before = self.forces_crawls.swap(forces_crawls, Relaxed);
        if forces_crawls && !did_before && self.selection.is_everyone() {
            tracing::warn!(
                upstream = self.entity.name(),
                "its listing forbids caching, which forces a crawl per request; set min_lifetime on this upstream to override that"
            );
        }
    }

    async fn confirm_pinned_keys(&self) -> Result<(), Failure> {
        match self.entity.configured() {
            Some(configured) => configured.confirm_pinned_keys().await,
            None => Ok(()),
        }
    }

    fn reject(&self, problem: impl fmt::Display) -> Failure {
        let mirror = self.entity.upstream.first();
        mirror.reject(Failure::invalid(problem))
    }
}

impl Source for Crawl {
    type Value = Listing;

    fn upstream(&self) -> Option<&Upstream> {
        Some(&self.entity.upstream)
    }

    async fn load(&self, copy: Option<&Entry<Listing>>) -> Result<Entry<Listing>, Failure> {
        let previous = copy.and_then(|copy| copy.value.clone());
        let started = self.entity.cache.now();
        let settings = self.entity.upstream.first().settings();
        let (setting, limit) = if self.is_bulk() {
            ("bulk_timeout", settings.bulk_timeout)
        } else {
            ("document_timeout", settings.document_timeout)
        };
        let read = tokio::time::timeout(limit, self.read_all(previous.as_deref())).await;
        *self.progress.lock() = None;
        let Ok(pages) = read else {
            return Err(Failure::timeout(setting, limit).of(self.entity.name()));
        };
        let pages = pages?;

        let ended = self.entity.cache.now();
        let mut freshness = self.freshness_of(&pages, ended);
        self.note_cacheability(&freshness);
        // Its age counts from the start, since clients that poll for changes go by that.
        freshness.born = freshness.born - Duration::from_secs(ended.since(started).as_secs());

        let issuer = Arc::clone(&self.entity.id);
        let size = pages.iter().map(|page| page.rows.size).sum();
        let listing = work::by_size(size, move || {
            Listing::new(pages, &issuer, started, previous.as_deref())
        })
        .await?;
        let entry = Entry::new(Some(Arc::new(listing)), freshness, Validators::default());
        Ok(entry.given_by(self.entity.upstream.first()))
    }

    async fn restore(&self, bytes: Bytes, format: Format) -> Result<Arc<Listing>, Failure> {
        // The keys of format 1 covered the pinned keys.
        if format != Format::One {
            self.confirm_pinned_keys().await?;
        }
        let issuer = Arc::clone(&self.entity.id);
        let listing = work::by_size(bytes.len(), move || {
            Listing::from_record(&bytes, format, &issuer)
        })
        .await?;
        listing.map(Arc::new).map_err(Failure::invalid)
    }

    async fn check_again(&self, listing: &Arc<Listing>) -> Result<Arc<Listing>, Failure> {
        self.confirm_pinned_keys().await?;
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
        self.entity.upstream.is_ailing(self.purpose())
    }

    /// What leaves a filtered listing may well still exist.
    fn note_change(&self, old: Option<&Arc<Listing>>, new: Option<&Arc<Listing>>) {
        let entity = &self.entity;
        if entity.configured().is_some() && self.selection.is_everyone() {
            let notify = entity.cache.watcher(entity.name().into(), changes::compare);
            notify(old, new);
        }
    }

    /// Only an upstream is trusted with the limits of an aggregate, and with one of the few crawls.
    fn is_bulk(&self) -> bool {
        self.entity.configured().is_some()
    }
}

fn refuses_parameter(failure: &Failure) -> bool {
    let is_refusal = failure.is_refusal() && !failure.is_denial();
    is_refusal || failure.has_status(StatusCode::NOT_IMPLEMENTED)
}

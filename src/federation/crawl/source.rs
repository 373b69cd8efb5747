//! A listing as an entry of the cache: which endpoint it is read from, and how long it is fresh.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use http::StatusCode;
use parking_lot::Mutex;

use super::{
    changes,
    listing::{Listing, UpstreamPage},
    pager::Pager,
    plan::Plan,
    selection::Selection,
};
use crate::{
    cache::{
        Answer, Bounds, Entry, FormerKey, Freshness, Key, Namespace, Source, Stored, Subject,
        Transition, Validators, Wait,
    },
    clock::Timestamp,
    federation::{
        endpoints::{Endpoint, Endpoints, Kind},
        entity::Entity,
    },
    reply::Storable,
    upstream::{Failure, Purpose, Upstream},
    work,
};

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

    pub fn namespace(&self) -> Namespace<Listing> {
        self.entity.namespace.variant(self.selection.fingerprint())
    }

    pub fn key(&self) -> Key<Listing> {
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
        self.entity.cache.is_fresh_or_coming(&self.key())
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
        let result = self.read_at(endpoint, previous).await;
        // An anchor may advertise this very proxy's listing as its extended one.
        let is_loop = result
            .as_ref()
            .is_err_and(|own| own.has_status(StatusCode::LOOP_DETECTED));
        match endpoints.get(Kind::List) {
            Some(plain) if is_loop && self.selection.is_everyone() && plain.url != endpoint.url => {
                Box::pin(self.read_at(plain, previous)).await
            }
            _ => result,
        }
    }

    async fn read_at(
        &self,
        endpoint: &Endpoint,
        previous: Option<&Listing>,
    ) -> Result<Vec<UpstreamPage>, Failure> {
        let pager = Pager {
            entity: &self.entity,
            selection: &self.selection,
            is_bulk: self.is_bulk(),
            progress: &self.progress,
        };
        let mut _permit = None;
        if self.is_bulk() && !self.selection.prefers_plain {
            _permit = Some(self.entity.cache.network.crawls.acquire().await);
        }

        // Only the audit timestamps tell which entities are revoked.
        let mut selection = self.selection.clone();
        let wants_timestamps = endpoint.kind == Kind::ExtendedList && selection.filters.is_empty();
        if selection.timestamps || !wants_timestamps || self.refuses_timestamps.load(Relaxed) {
            return pager.read(&Plan::new(endpoint, &selection, previous)).await;
        }
        selection.timestamps = true;
        let mut plan = Plan::new(endpoint, &selection, previous);
        plan.is_trial = true;
        match pager.read(&plan).await {
            Err(failure) if refuses_parameter(&failure) => {
                let pages = pager
                    .read(&Plan::new(endpoint, &self.selection, previous))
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
        let mirror = self.entity.upstream.first();
        preferred.ok_or_else(|| {
            mirror.reject(Failure::invalid(
                "its configuration names no listing endpoint",
            ))
        })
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

    async fn restore(&self, stored: Stored) -> Result<Arc<Listing>, Failure> {
        self.confirm_pinned_keys().await?;

        let issuer = Arc::clone(&self.entity.id);
        let listing = work::by_size(stored.bytes.len(), move || {
            Listing::from_record(&stored, &issuer)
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
    fn note_change(&self, transition: Transition<'_, Listing>) {
        let is_whole = match self.entity.configured() {
            Some(_) => self.selection.is_everyone(),
            None => self.selection == Selection::plain(),
        };
        if is_whole && let Some(watcher) = self.entity.watcher(changes::compare) {
            watcher.note_change(transition);
        }
    }

    fn is_optional(&self) -> bool {
        !self.selection.is_everyone()
    }

    fn former_key(&self) -> Option<FormerKey> {
        let upstream = self.entity.configured()?.former_key;
        Some(upstream.listing(self.selection.fingerprint()))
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

//! Reading an upstream's listing to its end. To the cache, a whole crawl is one entry.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, StatusCode};
use url::Url;

use super::{
    JSON,
    anchor::Anchor,
    error_code,
    listing::{Cursor, Leaf, Listing, Page},
    query::Selection,
    statement::Endpoints,
};
use crate::{
    cache::{Bounds, Entry, Freshness, Key, Source, Subject, Validators},
    digest::Digest,
    reply::Storable,
    upstream::{Bulk, Failure, Request, Target},
    work,
};

/// A crawl whose cursor repeats or vanishes starts again, up to this many times in all.
const ATTEMPTS: usize = 3;
const MOST_EMPTY_PAGES: usize = 100;
const ROWS_ASKED: &str = "1000";
const IDLE: usize = usize::MAX;

pub struct Crawl {
    anchor: Arc<Anchor>,
    selection: Selection,
    /// The rows read so far, or [`IDLE`].
    progress: AtomicUsize,
    warned: AtomicBool,
}

/// Why a pass over the pages ended early.
enum Interruption {
    /// The listing changed under it.
    Cursor(&'static str),
    Failed(Failure),
}

impl From<Failure> for Interruption {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl Crawl {
    pub fn new(anchor: &Arc<Anchor>, selection: Selection) -> Self {
        Self {
            anchor: Arc::clone(anchor),
            selection,
            progress: AtomicUsize::new(IDLE),
            warned: AtomicBool::new(false),
        }
    }

    pub fn key(&self) -> Key {
        self.anchor
            .namespace
            .variant(self.selection.fingerprint())
            .key(Subject::default())
    }

    pub fn progress(&self) -> Option<usize> {
        Some(self.progress.load(Relaxed)).filter(|rows| *rows != IDLE)
    }

    async fn read_all(&self, previous: Option<&Listing>) -> Result<Vec<Leaf>, Failure> {
        let endpoints = self.anchor.endpoints().await?;
        let _place = self.anchor.cache.network.crawls.acquire().await;
        let known = previous
            .iter()
            .flat_map(|listing| &listing.leaves)
            .map(|leaf| (leaf.url.as_str(), leaf))
            .collect();
        let mut reason = "";
        for _ in 0..ATTEMPTS {
            match self.read_pages(&endpoints, &known).await {
                Ok(leaves) => return Ok(leaves),
                Err(Interruption::Failed(failure)) => return Err(failure),
                Err(Interruption::Cursor(why)) => reason = why,
            }
        }
        Err(self.reject(format!("its listing {reason} in each of {ATTEMPTS} crawls")))
    }

    async fn read_pages(
        &self,
        endpoints: &Endpoints,
        known: &HashMap<&str, &Leaf>,
    ) -> Result<Vec<Leaf>, Interruption> {
        let limit = self.anchor.cache.network.limits.listing;
        let (mut leaves, mut cursors, mut cursor) = (Vec::new(), HashSet::new(), None);
        let (mut rows, mut size, mut empty_pages) = (0, 0, 0);
        loop {
            self.progress.store(rows, Relaxed);
            let url = self.url(endpoints, cursor.as_ref())?;
            let copy = known.get(url.as_str()).copied();
            let leaf = self
                .read_page(url, endpoints, cursor.is_some(), copy)
                .await?;
            rows += leaf.page.len();
            size += leaf.page.size.max(leaf.weight());
            empty_pages = if leaf.page.len() == 0 {
                empty_pages + 1
            } else {
                0
            };
            cursor = leaf.page.next.clone();
            leaves.push(leaf);
            match &cursor {
                _ if size > limit => {
                    return Err(self
                        .reject(Failure::too_large((limit, "limits.listing")).of("its listing"))
                        .into());
                }
                None => return Ok(leaves),
                Some(_) if empty_pages > MOST_EMPTY_PAGES => {
                    return Err(self
                        .reject("its listing has empty pages without end")
                        .into());
                }
                Some(next) if !cursors.insert(next.clone()) => {
                    return Err(Interruption::Cursor("repeated a cursor"));
                }
                Some(_) => {}
            }
        }
    }

    fn url(&self, endpoints: &Endpoints, cursor: Option<&Cursor>) -> Result<Url, Failure> {
        let endpoint = endpoints.extended_list.as_ref().or(endpoints.list.as_ref());
        let mut url = endpoint
            .ok_or_else(|| self.reject("its configuration names no listing endpoint"))?
            .clone();
        let mut pairs = self.selection.filters.clone();
        if endpoints.extended_list.is_some() {
            pairs.extend(self.selection.extras());
            pairs.push(("limit".into(), ROWS_ASKED.into()));
            pairs.extend(cursor.cloned().map(|cursor| match cursor {
                Cursor::EntityId(id) => ("from_entity_id".into(), id),
                Cursor::Opaque(token) => ("from".into(), token),
            }));
        }
        if !pairs.is_empty() {
            url.query_pairs_mut().extend_pairs(pairs);
        }
        Ok(url)
    }

    async fn read_page(
        &self,
        url: Url,
        endpoints: &Endpoints,
        is_later: bool,
        copy: Option<&Leaf>,
    ) -> Result<Leaf, Interruption> {
        let (is_extended, address) = (endpoints.extended_list.is_some(), url.to_string());
        let mut request = Request::get(
            Target::At(Box::new(url), endpoints.reach),
            HeaderValue::from_static(JSON),
        );
        request.is_custom = !self.selection.is_everyone();
        if !is_extended {
            // A plain list is not paged, so it is as large as an aggregate.
            request.bulk = Bulk::Aggregate;
        }
        request
            .headers
            .extend(copy.and_then(|copy| copy.validators.condition()));
        let is_lost = |body: &[u8]| {
            matches!(
                error_code(body).as_deref(),
                Some("entity_id_not_found" | "page_not_found")
            )
        };
        let response = match self.anchor.upstream.first().send(&request).await {
            Ok(response) if is_later && response.is_absence() => {
                return Err(Interruption::Cursor("lost a cursor"));
            }
            Ok(response) => response,
            Err(failure)
                if failure
                    .response()
                    .is_some_and(|response| is_lost(&response.body)) =>
            {
                return Err(Interruption::Cursor("lost a cursor"));
            }
            // Only a refusal of the client's own parameters, or of our credentials, is meant as one.
            Err(failure)
                if failure.is_refusal()
                    && !failure.is_denial()
                    && (is_later || self.selection.is_everyone()) =>
            {
                return Err(Failure::invalid(failure).into());
            }
            Err(failure) => return Err(failure.into()),
        };
        let (page, validators) = match (response.status, copy) {
            (StatusCode::NOT_MODIFIED, Some(copy)) => (
                Arc::clone(&copy.page),
                Validators::of(&response, Some(&copy.validators)),
            ),
            (StatusCode::OK, _) => {
                let page = self
                    .parse(
                        response.body.clone(),
                        is_extended,
                        copy.map(|copy| Arc::clone(&copy.page)),
                    )
                    .await;
                (
                    page.map_err(|failure| self.anchor.upstream.first().reject(failure))?,
                    Validators::of(&response, None),
                )
            }
            (status, _) => {
                return Err(self
                    .reject(format!("its listing endpoint answered {status}"))
                    .into());
            }
        };
        Ok(Leaf {
            url: address,
            validators,
            page,
        })
    }

    async fn parse(
        &self,
        body: Bytes,
        is_extended: bool,
        known: Option<Arc<Page>>,
    ) -> Result<Arc<Page>, Failure> {
        let (keep_members, nesting) = (
            self.selection.has_extras(),
            self.anchor.cache.network.limits.nesting,
        );
        work::by_size(body.len(), move || {
            match known.filter(|known| known.digest == Digest::of(&body)) {
                Some(known) => Ok(known),
                None if is_extended => {
                    Page::from_extended(&body, keep_members, nesting).map(Arc::new)
                }
                None => Page::from_plain(&body, nesting).map(Arc::new),
            }
        })
        .await?
    }

    fn reject(&self, problem: impl std::fmt::Display) -> Failure {
        self.anchor
            .upstream
            .first()
            .reject(Failure::invalid(problem))
    }
}

impl Source for Crawl {
    type Value = Listing;

    async fn load(&self, copy: Option<&Entry<Listing>>) -> Result<Entry<Listing>, Failure> {
        let (anchor, previous) = (&self.anchor, copy.and_then(|copy| copy.value.clone()));
        let (started, limit) = (
            anchor.cache.now(),
            anchor.upstream.first().settings().bulk_timeout,
        );
        let leaves = tokio::time::timeout(limit, self.read_all(previous.as_deref())).await;
        self.progress.store(IDLE, Relaxed);
        let leaves =
            leaves.map_err(|_| Failure::timeout("bulk_timeout", limit).of(anchor.name()))??;

        // It is fresh from the crawl's end, or a long crawl could never finish in time. Its age counts
        // from the start, since pollers go by that.
        let (now, jitter) = (anchor.cache.now(), fastrand::f64());
        let of_page = |leaf: &Leaf| {
            Freshness::new(
                &leaf.validators.terms,
                Some(Bounds::NONE),
                anchor.upstream.lifetimes(),
                now,
                jitter,
            )
        };
        let mut freshness = leaves
            .iter()
            .map(of_page)
            .reduce(Freshness::and)
            .unwrap_or(Freshness::NONE);
        let forces_crawls =
            freshness.storable != Storable::Yes || freshness.fresh_until <= freshness.born;
        freshness.born = freshness.born - Duration::from_secs(now.since(started).as_secs());
        if forces_crawls && self.selection.is_everyone() && !self.warned.swap(true, Relaxed) {
            tracing::warn!(
                upstream = anchor.name(),
                "its listing forbids caching, which forces a crawl per request; set min_lifetime on this upstream to override that"
            );
        }
        let listing = work::offload(move || Listing::new(leaves, previous.as_deref())).await?;
        Ok(Entry::new(
            Some(Arc::new(listing)),
            freshness,
            Validators::default(),
        ))
    }

    async fn restore(&self, bytes: Bytes) -> Result<Arc<Listing>, Failure> {
        work::offload(move || {
            Ok(Arc::new(Listing::new(
                postcard::from_bytes(&bytes).map_err(Failure::invalid)?,
                None,
            )))
        })
        .await?
    }

    fn is_bulk(&self) -> bool {
        true
    }
}

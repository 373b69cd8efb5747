//! The common source: one request or file, and a check that turns its body into a document.

use std::{path::Path, sync::Arc};

use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::{
    cache::{
        Checked, Document, Entry, FormerKey, Freshness, Origin, Payload, Source, Stored,
        Transition, Validators, Watcher, Weigh,
        entry::headers::whole_seconds,
        source::origin::{file_version, read_file},
    },
    clock::Timestamp,
    report::Finding,
    upstream::{
        Bulk, Cause, ErrorAnswer, Failure, Mirror, Network, Purpose, Request, Target, Upstream,
    },
    work,
};

/// Verifying an aggregate takes several times its size in memory, so they go one at a time.
static AGGREGATE_TURN: Semaphore = Semaphore::const_new(1);

/// Returns None for a body that stands for an absence, under any rules.
type Check<F> = dyn Fn(&Payload, Timestamp) -> Result<Option<Checked<F>>, Failure> + Send + Sync;

type Acceptance<F> = dyn Fn(&F) -> bool + Send + Sync;

/// Fails if the first of two documents is to be kept in place of the second.
type Guard<F> = dyn Fn(&Document<F>, &Document<F>, Timestamp) -> Result<(), Failure> + Send + Sync;

/// Says how the second of two documents is older than the first, if it is.
type StepBack<F> = fn(&F, &F) -> Option<String>;

/// One request or file, and the check that its body has to pass.
pub struct Fetch<F> {
    network: Arc<Network>,
    origin: Origin,
    request: Request,
    check: Arc<Check<F>>,
    /// Whether a 404 is a failure, and no absence.
    required: bool,
    remembers_refusals: bool,
    is_only_served: bool,
    former_key: Option<FormerKey>,
    is_optional: bool,
    still_accepts: Option<Box<Acceptance<F>>>,
    guard: Option<Box<Guard<F>>>,
    step_back: StepBack<F>,
    watcher: Option<Arc<Watcher<Document<F>>>>,
    /// The last document of a subscription, if that had expired when it came.
    expired: Mutex<Option<Arc<Document<F>>>>,
}

impl<F: Weigh> Fetch<F> {
    pub fn new(
        network: &Arc<Network>,
        origin: Origin,
        request: Request,
        check: impl Fn(&Payload, Timestamp) -> Result<Option<Checked<F>>, Failure>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        Self {
            network: Arc::clone(network),
            origin,
            is_optional: request.purpose == Purpose::Search,
            request,
            check: Arc::new(check),
            required: false,
            remembers_refusals: false,
            is_only_served: false,
            former_key: None,
            still_accepts: None,
            guard: None,
            step_back: |_, _| None,
            watcher: None,
            expired: Mutex::default(),
        }
    }

    /// For a document that must exist, whose last good copy a 404 does not replace.
    pub fn required(self) -> Self {
        Self {
            required: true,
            ..self
        }
    }

    /// Has a 4xx cached like a 404, for `negative_lifetime`. The caller must tell the two apart by
    /// the answer's reason.
    pub fn remembering_refusals(self) -> Self {
        Self {
            remembers_refusals: true,
            ..self
        }
    }

    /// For a document that [is only served](Source::is_only_served).
    pub fn only_to_serve(self) -> Self {
        Self {
            is_only_served: true,
            ..self
        }
    }

    /// See [`Source::former_key`].
    pub fn formerly(self, former_key: FormerKey) -> Self {
        Self {
            former_key: Some(former_key),
            ..self
        }
    }

    /// See [`Source::is_optional`]. A search is so by itself.
    pub fn optional(self) -> Self {
        Self {
            is_optional: true,
            ..self
        }
    }

    /// See [`Source::still_accepts`].
    pub fn still_accepting(mut self, test: impl Fn(&F) -> bool + Send + Sync + 'static) -> Self {
        self.still_accepts = Some(Box::new(test));
        self
    }

    /// See [`Source::may_replace`].
    pub fn guarded_by(
        mut self,
        guard: impl Fn(&Document<F>, &Document<F>, Timestamp) -> Result<(), Failure>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        self.guard = Some(Box::new(guard));
        self
    }

    /// For documents with dates. A further mirror's older one then never replaces a usable copy.
    pub fn dated_by(self, step_back: StepBack<F>) -> Self {
        Self { step_back, ..self }
    }

    /// Tells `watcher` what [`Source::note_change`] is told.
    pub fn on_change(mut self, watcher: Arc<Watcher<Document<F>>>) -> Self {
        self.watcher = Some(watcher);
        self
    }

    pub(in crate::cache) fn expired_document(&self) -> Option<Arc<Document<F>>> {
        self.expired.lock().clone()
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// Loads it past the cache for `metagate check`, and adds what is amiss to `findings`.
    pub async fn probe(&self, findings: &mut Vec<Finding>) -> Option<Entry<Document<F>>> {
        let name = self.origin.name();
        let entry = match self.load(None).await {
            Ok(entry) => entry,
            Err(failure) => {
                let mut finding = failure.finding(&name);
                if self.is_local() {
                    finding.remedy = Some("correct the file");
                }
                findings.push(finding);
                return None;
            }
        };
        if let Origin::Upstream(upstream) = &self.origin
            && entry.value.is_some()
        {
            findings.extend(entry.validators.findings(&name, upstream.lifetimes()));
        }
        Some(entry)
    }

    /// Asks each mirror in turn, until one answers or refuses.
    async fn ask_mirrors(
        &self,
        upstream: &Upstream,
        copy: Option<&Entry<Document<F>>>,
    ) -> Result<Entry<Document<F>>, Failure> {
        let mut mirror = upstream.first();
        let mut others = upstream.others().iter();
        let mut bad_signature = None;
        loop {
            let mut result = self.ask(mirror, copy).await;
            if !std::ptr::eq(mirror, upstream.first())
                && let Some(step) = result.as_ref().ok().and_then(|new| self.lag(copy?, new))
            {
                result = Err(Failure::invalid(format!("it lags behind: {step}")).of(mirror.name()));
            }
            let failure = match result {
                Err(failure) if !failure.is_refusal() => failure,
                settled => return settled,
            };
            match others.next() {
                Some(next) => mirror = next,
                // A later mirror that is merely down must not hide a bad signature.
                None => return Err(bad_signature.unwrap_or(failure)),
            }
            if bad_signature.is_none() && matches!(failure.cause, Cause::Untrusted) {
                bad_signature = Some(failure);
            }
        }
    }

    fn lag(&self, copy: &Entry<Document<F>>, new: &Entry<Document<F>>) -> Option<String> {
        let old = copy
            .value
            .as_ref()
            .filter(|_| copy.is_usable(self.network.clock.now()))?;
        (self.step_back)(&old.parsed, &new.value.as_ref()?.parsed)
    }

    async fn ask(
        &self,
        mirror: &Mirror,
        copy: Option<&Entry<Document<F>>>,
    ) -> Result<Entry<Document<F>>, Failure> {
        // A document is revalidated in the form that fetched it. A 404 for that says nothing about ours.
        if let Some(path) = copy.and_then(|copy| copy.validators.path.as_deref())
            && let Target::Below(ours) = &self.request.target
            && path != ours
        {
            let entry = self
                .ask_for(Target::Below(path.into()), mirror, copy)
                .await?;
            if entry.value.is_some() {
                return Ok(entry);
            }
            return self
                .ask_for(self.request.target.clone(), mirror, None)
                .await;
        }
        self.ask_for(self.request.target.clone(), mirror, copy)
            .await
    }

    async fn ask_for(
        &self,
        target: Target,
        mirror: &Mirror,
        copy: Option<&Entry<Document<F>>>,
    ) -> Result<Entry<Document<F>>, Failure> {
        let validator = copy.and_then(|copy| copy.validators.validator());
        let request = self.request.aimed_at(target, validator);
        let response = mirror.send(&request).await?;
        let known = copy.and_then(|copy| copy.value.as_ref());
        let confirmed = copy.filter(|_| response.status == StatusCode::NOT_MODIFIED);
        let mut validators = Validators::of(&response, confirmed.map(|copy| &copy.validators));
        let value = match (response.status, known) {
            (StatusCode::NOT_MODIFIED, Some(known)) => Ok(Some(Arc::clone(known))),
            (StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION, _) => {
                self.examine(Payload::of(&response), known).await
            }
            _ if response.is_absence() && !self.required => {
                let answer = ErrorAnswer::of(&response);
                validators.reason = answer.description.is_some().then(|| answer.into());
                Ok(None)
            }
            (status, _) => Err(Failure::invalid(format!("it answered {status}"))),
        };
        if let Target::Below(path) = request.target {
            validators.path = Some(path.into());
        }
        match value.and_then(|value| self.entry(value, validators, response.received)) {
            Ok(entry) => Ok(entry.given_by(mirror)),
            Err(failure) => Err(mirror.reject(failure)),
        }
    }

    async fn read(
        &self,
        path: &Path,
        copy: Option<&Entry<Document<F>>>,
    ) -> Result<Entry<Document<F>>, Failure> {
        let known = copy.and_then(|copy| copy.value.as_ref());
        let version = file_version(path).await;
        let is_unchanged =
            version.is_some() && copy.is_some_and(|copy| copy.validators.etag == version);
        let value = if is_unchanged {
            known.cloned()
        } else {
            let limit = self.request.bulk.size_limit(&self.network.limits);
            let body = read_file(path, limit).await?;
            self.examine(Payload::from_file(body), known).await?
        };
        let validators = Validators {
            etag: version,
            ..Validators::default()
        };
        self.entry(value, validators, self.network.clock.now())
    }

    /// Runs the check, unless the body is that of the `known` document: many upstreams never send a 304.
    async fn examine(
        &self,
        payload: Payload,
        known: Option<&Arc<Document<F>>>,
    ) -> Result<Option<Arc<Document<F>>>, Failure> {
        let _turn = match self.request.bulk {
            Bulk::Aggregate => AGGREGATE_TURN.acquire().await.ok(),
            Bulk::Document => None,
        };
        let check = Arc::clone(&self.check);
        let known = self.expired_document().or(known.cloned());
        let now = self.network.clock.now();
        // A small aggregate may be a compressed large one.
        let size = if self.is_bulk() {
            usize::MAX
        } else {
            payload.body.len()
        };
        work::by_size(size, move || {
            if let Some(known) = known
                && known.is_made_of(&payload)
            {
                return Ok(Some(known));
            }
            let checked = check(&payload, now)?;
            Ok(checked.map(|checked| Arc::new(Document::new(payload, checked))))
        })
        .await?
    }

    fn entry(
        &self,
        value: Option<Arc<Document<F>>>,
        validators: Validators,
        received: Timestamp,
    ) -> Result<Entry<Document<F>>, Failure> {
        if value.is_none() && self.required {
            return Err(Failure::invalid("the document is empty"));
        }
        let now = self.network.clock.now();
        let expired = value
            .as_ref()
            .filter(|document| document.bounds.expiry <= now);
        if self.origin.lifetimes().is_subscription {
            *self.expired.lock() = expired.cloned();
        }
        if let Some(document) = expired {
            let message = format!("the document expired at {}", document.bounds.expiry);
            return Err(Failure::new(Cause::Expired, message));
        }
        let validators = match value {
            Some(_) => validators,
            // An absence is asked for anew, so it needs no validator.
            None => Validators {
                terms: validators.terms,
                reason: validators.reason,
                ..Validators::default()
            },
        };
        let freshness = self.freshness(value.as_deref(), &validators, received);
        Ok(Entry::new(value, freshness, validators))
    }

    /// The absence that stands for `failure`, if that is a refusal. A 429 is one only where no
    /// `copy` can stand in.
    fn refusal_entry(
        &self,
        failure: &Failure,
        copy: Option<&Entry<Document<F>>>,
    ) -> Option<Entry<Document<F>>> {
        let now = self.network.clock.now();
        let is_limited = failure.has_status(StatusCode::TOO_MANY_REQUESTS)
            && !copy.is_some_and(|copy| copy.is_usable(now));
        let answer = failure
            .answer()
            .filter(|_| failure.is_refusal() || is_limited)?;
        let mut validators = Validators {
            reason: Some(answer.clone().into()),
            ..Validators::default()
        };
        if let Some(wait) = answer.retry_after {
            let lifetime = wait.min(self.origin.lifetimes().negative);
            validators.terms.control.max_age = Some(whole_seconds(lifetime));
        }
        self.entry(None, validators, now).ok()
    }

    async fn check_copy(&self, payload: Payload) -> Result<Arc<Document<F>>, Failure> {
        let document = self.examine(payload, None).await?;
        document.ok_or_else(|| Failure::invalid("the copy holds no document"))
    }
}

impl<F: Weigh> Source for Fetch<F> {
    type Value = Document<F>;

    fn upstream(&self) -> Option<&Upstream> {
        match &self.origin {
            Origin::Upstream(upstream) => Some(upstream),
            Origin::File(..) => None,
        }
    }

    async fn load(&self, copy: Option<&Entry<Document<F>>>) -> Result<Entry<Document<F>>, Failure> {
        let copy = copy.filter(|copy| copy.value.is_some());
        match &self.origin {
            Origin::Upstream(upstream) => match self.ask_mirrors(upstream, copy).await {
                Err(failure) if self.remembers_refusals => {
                    let entry = self.refusal_entry(&failure, copy).ok_or(failure)?;
                    Ok(entry.given_by(upstream.first()))
                }
                other => other,
            },
            Origin::File(path, _) => {
                let entry = Box::pin(self.read(path, copy)).await;
                entry.map_err(|failure| failure.of(&self.origin.name()))
            }
        }
    }

    async fn restore(&self, stored: Stored) -> Result<Arc<Document<F>>, Failure> {
        let payload = Payload::from_record(&stored).map_err(Failure::invalid)?;
        self.check_copy(payload).await
    }

    async fn check_again(&self, document: &Arc<Document<F>>) -> Result<Arc<Document<F>>, Failure> {
        self.check_copy(document.payload()).await
    }

    fn freshness(
        &self,
        document: Option<&Document<F>>,
        validators: &Validators,
        received: Timestamp,
    ) -> Freshness {
        let bounds = document.map(|document| document.bounds);
        let rules = self.origin.lifetimes();
        Freshness::new(&validators.terms, bounds, rules, received, fastrand::f64())
    }

    fn is_bulk(&self) -> bool {
        self.request.bulk == Bulk::Aggregate
    }

    fn is_ailing(&self) -> bool {
        self.upstream()
            .is_some_and(|upstream| upstream.is_ailing(self.request.purpose))
    }

    fn is_only_served(&self) -> bool {
        self.is_only_served
    }

    fn is_optional(&self) -> bool {
        self.is_optional
    }

    fn still_accepts(&self, document: &Document<F>) -> bool {
        self.still_accepts
            .as_ref()
            .is_some_and(|test| test(&document.parsed))
    }

    fn is_guarded(&self) -> bool {
        self.guard.is_some()
    }

    fn may_replace(&self, old: &Document<F>, new: &Document<F>) -> Result<(), Failure> {
        let now = self.network.clock.now();
        let result = self
            .guard
            .as_ref()
            .map_or(Ok(()), |guard| guard(old, new, now));
        result.map_err(|failure| failure.of(&self.origin.name()))
    }

    fn former_key(&self) -> Option<FormerKey> {
        self.former_key
    }

    async fn has_changed(&self, copy: &Entry<Document<F>>) -> bool {
        match &self.origin {
            Origin::Upstream(_) => false,
            Origin::File(path, _) => file_version(path).await != copy.validators.etag,
        }
    }

    fn note_change(&self, transition: Transition<'_, Document<F>>) {
        if let Some(watcher) = &self.watcher {
            watcher.note_change(transition);
        }
    }
}

//! The common source: one request or file, and a check that turns its body into a document.

use std::{path::Path, sync::Arc};

use bytes::Bytes;
use http::StatusCode;
use tokio::sync::Semaphore;

use super::{
    Bounds, Checked, Document, Entry, Freshness, Origin, Payload, Source, Validators, Weigh,
    origin::{file_version, read_file},
};
use crate::{
    clock::Timestamp,
    config::Lifetimes,
    report::Finding,
    upstream::{Bulk, Cause, Failure, Mirror, Network, Reach, Request, Target, Upstream},
    work,
};

/// Verifying an aggregate takes several times its size in memory, so they go one at a time.
static AGGREGATE_TURN: Semaphore = Semaphore::const_new(1);

/// Returns None for a body that stands for an absence.
type Check<F> = dyn Fn(&Payload, Timestamp) -> Result<Option<Checked<F>>, Failure> + Send + Sync;

/// One request or file, and the check that its body has to pass.
pub struct Fetch<F> {
    network: Arc<Network>,
    origin: Origin,
    request: Request,
    check: Arc<Check<F>>,
    /// Whether a 404 is a failure, and no absence.
    required: bool,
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
            request,
            check: Arc::new(check),
            required: false,
        }
    }

    /// For a document that must exist, whose last good copy a 404 does not replace.
    pub fn required(self) -> Self {
        Self {
            required: true,
            ..self
        }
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
            let failure = match self.ask(mirror, upstream.lifetimes(), copy).await {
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

    async fn ask(
        &self,
        mirror: &Mirror,
        rules: &Lifetimes,
        copy: Option<&Entry<Document<F>>>,
    ) -> Result<Entry<Document<F>>, Failure> {
        // A document is revalidated in the form that fetched it. A 404 for that says nothing about ours.
        if let Some(path) = copy.and_then(|copy| copy.validators.path.as_deref())
            && let Target::Below(ours) = &self.request.target
            && path != ours
        {
            let entry = self
                .ask_for(Target::Below(path.into()), mirror, rules, copy)
                .await?;
            if entry.value.is_some() {
                return Ok(entry);
            }
            return self
                .ask_for(self.request.target.clone(), mirror, rules, None)
                .await;
        }
        self.ask_for(self.request.target.clone(), mirror, rules, copy)
            .await
    }

    async fn ask_for(
        &self,
        target: Target,
        mirror: &Mirror,
        rules: &Lifetimes,
        copy: Option<&Entry<Document<F>>>,
    ) -> Result<Entry<Document<F>>, Failure> {
        let condition = copy.and_then(|copy| copy.validators.condition());
        let request = self.request.aimed_at(target, condition);
        let response = mirror.send(&request).await?;
        let known = copy.and_then(|copy| copy.value.as_ref());
        let confirmed = copy.filter(|_| response.status == StatusCode::NOT_MODIFIED);
        let mut validators = Validators::of(&response, confirmed.map(|copy| &copy.validators));
        let value = match (response.status, known) {
            (StatusCode::NOT_MODIFIED, Some(known)) => Ok(Some(Arc::clone(known))),
            (StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION, _) => {
                self.examine(Payload::of(&response), known).await
            }
            _ if response.is_absence() && !self.required => Ok(None),
            (status, _) => Err(Failure::invalid(format!("it answered {status}"))),
        };
        if let Target::Below(path) = request.target {
            validators.path = Some(path.into());
        }
        value
            .and_then(|value| self.entry(value, validators, rules, response.received))
            .map_err(|failure| mirror.reject(failure))
    }

    async fn read(
        &self,
        path: &Path,
        rules: &Lifetimes,
        copy: Option<&Entry<Document<F>>>,
    ) -> Result<Entry<Document<F>>, Failure> {
        let known = copy.and_then(|copy| copy.value.as_ref());
        let version = file_version(path);
        let is_unchanged =
            version.is_some() && copy.is_some_and(|copy| copy.validators.etag == version);
        let value = if is_unchanged {
            known.cloned()
        } else {
            let path = path.to_owned();
            let limit = self.request.bulk.size_limit(&self.network.limits);
            let body = work::offload(move || read_file(&path, limit)).await??;
            let payload = Payload {
                content_type: String::new(),
                last_modified: None,
                reach: Reach::Anywhere,
                body,
            };
            self.examine(payload, known).await?
        };
        self.entry(
            value,
            Validators {
                etag: version,
                ..Validators::default()
            },
            rules,
            self.network.clock.now(),
        )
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
        let known = known.cloned();
        let now = self.network.clock.now();
        work::by_size(payload.body.len(), move || {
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
        rules: &Lifetimes,
        received: Timestamp,
    ) -> Result<Entry<Document<F>>, Failure> {
        let bounds = value.as_ref().map(|document| document.bounds);
        let freshness = Freshness::new(&validators.terms, bounds, rules, received, fastrand::f64());
        match bounds {
            Some(Bounds { expiry, .. }) if expiry <= self.network.clock.now() => Err(Failure::new(
                Cause::Expired,
                format!("the document expired at {expiry}"),
            )),
            Some(_) => Ok(Entry::new(value, freshness, validators)),
            None if self.required => Err(Failure::invalid("the document is empty")),
            None => Ok(Entry::new(None, freshness, Validators::default())),
        }
    }
}

impl<F: Weigh> Source for Fetch<F> {
    type Value = Document<F>;

    async fn load(&self, copy: Option<&Entry<Document<F>>>) -> Result<Entry<Document<F>>, Failure> {
        let copy = copy.filter(|copy| copy.value.is_some());
        match &self.origin {
            Origin::Upstream(upstream) => self.ask_mirrors(upstream, copy).await,
            Origin::File(path, rules) => {
                let entry = Box::pin(self.read(path, rules, copy)).await;
                entry.map_err(|failure| failure.of(&self.origin.name()))
            }
        }
    }

    async fn restore(&self, bytes: Bytes) -> Result<Arc<Document<F>>, Failure> {
        let payload = Payload::from_record(&bytes).map_err(Failure::invalid)?;
        self.examine(payload, None)
            .await?
            .ok_or_else(|| Failure::invalid("the record holds no document"))
    }

    fn is_bulk(&self) -> bool {
        self.request.bulk == Bulk::Aggregate
    }

    fn is_local(&self) -> bool {
        matches!(self.origin, Origin::File(..))
    }

    fn has_changed(&self, copy: &Entry<Document<F>>) -> bool {
        matches!(&self.origin, Origin::File(path, _) if file_version(path) != copy.validators.etag)
    }
}

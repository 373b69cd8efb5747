//! The common source: one request or file, and a check that turns its body into a document.

use std::{
    fs,
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use http::{HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::{Bounds, Entry, Freshness, Source, Validators, Value, Weigh};
use crate::{
    clock::Timestamp,
    config::{Lifetimes, Location, UpstreamSettings},
    digest::Digest,
    reply::Representation,
    report::Finding,
    upstream::{Bulk, Cause, Failure, Mirror, Network, Reach, Request, Target, Upstream},
    work,
};

/// Verifying an aggregate takes several times its size in memory, so they go one at a time.
static AGGREGATE_TURN: Semaphore = Semaphore::const_new(1);

/// A body as it arrived, which is also what a store keeps.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Payload {
    /// Lower case, without parameters.
    pub media_type: String,
    pub last_modified: Option<String>,
    /// How far the URLs in it may point.
    pub reach: Reach,
    #[serde(skip)]
    pub body: Bytes,
}

/// What a check learned from a good document.
pub struct Checked<F> {
    pub facts: F,
    pub bounds: Bounds,
    pub content_type: HeaderValue,
}

/// Returns None for a body that stands for an absence.
type Check<F> = dyn Fn(&Payload, Timestamp) -> Result<Option<Checked<F>>, Failure> + Send + Sync;

pub struct Document<F> {
    pub representation: Representation,
    pub facts: F,
    pub bounds: Bounds,
    pub last_modified: Option<HeaderValue>,
    pub reach: Reach,
    media_type: Box<str>,
}

impl<F: Weigh> Weigh for Document<F> {
    fn weight(&self) -> usize {
        size_of::<Self>() + 2 * self.media_type.len() + self.representation.weight() + self.facts.weight()
    }
}

impl<F: Weigh> Value for Document<F> {
    fn digest(&self) -> &Digest {
        self.representation.digest()
    }

    fn expiry(&self) -> Timestamp {
        self.bounds.expiry
    }

    fn write_to(&self, record: Vec<u8>) -> postcard::Result<Vec<u8>> {
        let last_modified = self.last_modified.as_ref().and_then(|date| date.to_str().ok()).map(Into::into);
        let payload =
            Payload { media_type: self.media_type.to_string(), last_modified, reach: self.reach, body: Bytes::new() };
        let mut record = postcard::to_extend(&payload, record)?;
        record.extend_from_slice(self.representation.body());
        Ok(record)
    }
}

#[derive(Clone)]
pub enum Origin {
    Upstream(Arc<Upstream>),
    File(PathBuf, Lifetimes),
}

impl Origin {
    pub fn at(location: &Location, mirrors: Vec<url::Url>, settings: UpstreamSettings, network: &Arc<Network>) -> Self {
        match location {
            Location::Url(url) => Self::Upstream(Upstream::configured(network, settings, url.clone(), mirrors)),
            Location::File(path) => Self::File(path.clone(), settings.lifetimes),
        }
    }

    pub fn name(&self) -> String {
        match self {
            Self::Upstream(upstream) => upstream.name().into(),
            Self::File(path, _) => path.display().to_string(),
        }
    }

    pub fn fingerprint(&self) -> Digest {
        match self {
            Self::Upstream(upstream) => upstream.fingerprint(),
            Self::File(path, _) => Digest::of(path.as_os_str().as_encoded_bytes()),
        }
    }
}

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
        check: impl Fn(&Payload, Timestamp) -> Result<Option<Checked<F>>, Failure> + Send + Sync + 'static,
    ) -> Self {
        Self { network: Arc::clone(network), origin, request, check: Arc::new(check), required: false }
    }

    /// For a document that must exist, whose last good copy a 404 does not replace.
    pub fn required(self) -> Self {
        Self { required: true, ..self }
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// Loads it past the cache for `metagate check`, and adds what is amiss to `findings`.
    pub async fn probe(&self, findings: &mut Vec<Finding>) -> Option<Entry<Document<F>>> {
        let name = self.origin.name();
        let entry = self.load(None).await.map_err(|failure| findings.push(failure.finding(&name))).ok()?;
        if let (Origin::Upstream(upstream), Some(_)) = (&self.origin, &entry.value) {
            findings.extend(entry.validators.findings(&name, upstream.lifetimes()));
        }
        Some(entry)
    }

    async fn ask(
        &self,
        mirror: &Mirror,
        rules: &Lifetimes,
        copy: Option<&Entry<Document<F>>>,
    ) -> Result<Entry<Document<F>>, Failure> {
        // A document is revalidated in the form that fetched it. A 404 for that says nothing about ours.
        if let (Some(path), Target::Below(ours)) =
            (copy.and_then(|copy| copy.validators.path.as_deref()), &self.request.target)
            && path != ours
        {
            let entry = self.ask_for(Target::Below(path.into()), mirror, rules, copy).await?;
            if entry.value.is_some() {
                return Ok(entry);
            }
            return self.ask_for(self.request.target.clone(), mirror, rules, None).await;
        }
        self.ask_for(self.request.target.clone(), mirror, rules, copy).await
    }

    async fn ask_for(
        &self,
        target: Target,
        mirror: &Mirror,
        rules: &Lifetimes,
        copy: Option<&Entry<Document<F>>>,
    ) -> Result<Entry<Document<F>>, Failure> {
        let mut request = Request { target, ..self.request.clone() };
        if let Some(copy) = copy {
            copy.validators.add_condition(&mut request.headers);
        }
        let response = mirror.send(&request).await?;
        let known = copy.and_then(|copy| copy.value.as_ref());
        let mut validators =
            Validators::of(&response, copy.filter(|_| response.status == 304).map(|copy| &copy.validators));
        let value = match (response.status, known) {
            (StatusCode::NOT_MODIFIED, Some(known)) => Ok(Some(Arc::clone(known))),
            (StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION, _) => {
                let text = |name| response.headers.get(name).and_then(|value: &HeaderValue| value.to_str().ok());
                let media_type = text(header::CONTENT_TYPE).and_then(|kind| kind.split(';').next()).unwrap_or_default();
                let payload = Payload {
                    media_type: media_type.trim().to_ascii_lowercase(),
                    last_modified: text(header::LAST_MODIFIED)
                        .filter(|date| Timestamp::from_http_date(date).is_some())
                        .map(Into::into),
                    reach: response.reach,
                    body: response.body.clone(),
                };
                self.examine(payload, known).await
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
        let (known, version) = (copy.and_then(|copy| copy.value.as_ref()), file_version(path));
        let value = if version.is_some() && copy.is_some_and(|copy| copy.validators.etag == version) {
            known.cloned()
        } else {
            let (path, limit) = (path.to_owned(), self.request.bulk.size_limit(&self.network.limits));
            let body = work::offload(move || read_file(&path, limit)).await??;
            let payload = Payload { media_type: String::new(), last_modified: None, reach: Reach::Anywhere, body };
            self.examine(payload, known).await?
        };
        self.entry(value, Validators { etag: version, ..Validators::default() }, rules, self.network.clock.now())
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
        let (check, known, now) = (Arc::clone(&self.check), known.cloned(), self.network.clock.now());
        let job = move |payload: Payload| {
            if let Some(known) =
                known.filter(|known| *known.representation.body() == payload.body && known.reach == payload.reach)
            {
                return Ok(Some(known));
            }
            Ok(check(&payload, now)?.map(|checked| Arc::new(Document::new(payload, checked))))
        };
        work::by_size(payload.body.len(), || job(payload)).await?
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
            Some(Bounds { expiry, .. }) if expiry <= self.network.clock.now() => {
                Err(Failure::new(Cause::Expired, format!("the document expired at {expiry}")))
            }
            Some(_) => Ok(Entry::new(value, freshness, validators)),
            None if self.required => Err(Failure::invalid("the document is empty")),
            None => Ok(Entry::new(None, freshness, Validators::default())),
        }
    }
}

impl<F> Document<F> {
    fn new(payload: Payload, checked: Checked<F>) -> Self {
        Self {
            representation: Representation::new(payload.body, checked.content_type),
            facts: checked.facts,
            bounds: checked.bounds,
            last_modified: payload.last_modified.and_then(|date| date.try_into().ok()),
            reach: payload.reach,
            media_type: payload.media_type.into(),
        }
    }
}

impl<F: Weigh> Source for Fetch<F> {
    type Value = Document<F>;

    async fn load(&self, copy: Option<&Entry<Document<F>>>) -> Result<Entry<Document<F>>, Failure> {
        let copy = copy.filter(|copy| copy.value.is_some());
        let upstream = match &self.origin {
            Origin::Upstream(upstream) => upstream,
            Origin::File(path, rules) => {
                return Box::pin(self.read(path, rules, copy)).await.map_err(|failure| failure.of(&self.origin.name()));
            }
        };
        let mut others = upstream.others().iter();
        let mut mirror = upstream.first();
        let mut bad_signature = None;
        loop {
            let failure = match self.ask(mirror, upstream.lifetimes(), copy).await {
                Err(failure) if !failure.is_refusal() => failure,
                settled => return settled,
            };
            match others.next() {
                Some(next) => mirror = next,
                None => return Err(bad_signature.unwrap_or(failure)),
            }
            // A mirror that is merely down must not hide it.
            bad_signature = bad_signature.or(matches!(failure.cause, Cause::Untrusted).then_some(failure));
        }
    }

    async fn restore(&self, bytes: Bytes) -> Result<Arc<Document<F>>, Failure> {
        let (payload, body) = postcard::take_from_bytes::<Payload>(&bytes).map_err(Failure::invalid)?;
        let payload = Payload { body: bytes.slice_ref(body), ..payload };
        self.examine(payload, None).await?.ok_or_else(|| Failure::invalid("the record holds no document"))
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

/// Stands in for an ETag.
fn file_version(path: &Path) -> Option<Box<[u8]>> {
    use std::os::unix::fs::MetadataExt;
    let file = fs::metadata(path).ok()?;
    Some(format!("{} {} {}.{}", file.ino(), file.len(), file.ctime(), file.ctime_nsec()).into_bytes().into())
}

fn read_file(path: &Path, limit: (usize, &str)) -> Result<Bytes, Failure> {
    let unreadable = |error| Failure::invalid(format!("cannot read it: {error}"));
    let file = fs::File::open(path).map_err(unreadable)?;
    let length = file.metadata().map_err(unreadable)?.len();
    let mut bytes = Vec::with_capacity(
        usize::try_from(length).ok().filter(|length| *length <= limit.0).ok_or_else(|| Failure::too_large(limit))?,
    );
    file.take(length).read_to_end(&mut bytes).map_err(unreadable)?;
    Ok(bytes.into())
}

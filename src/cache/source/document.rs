//! A body that has passed its check, with what the check learned.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, header};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{
    cache::{
        Answer, Bounds, Entry, Freshness, Stored, Validators, Value, Weigh,
        entry::value::ResizeHook,
    },
    clock::Timestamp,
    digest::Digest,
    reply::{Owner, Representation, Storable},
    upstream::{Failure, Reach, Response},
};

const ENCLOSED_LIFETIME: Duration = Duration::from_mins(5);

/// A body as it arrived, which is also what a store keeps.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Payload {
    pub content_type: String,
    pub last_modified: Option<String>,
    /// How far the URLs in it may point.
    pub reach: Reach,
    /// The upstream's `Access-Control-Allow-Origin`.
    pub allow_origin: Option<String>,
    #[serde(skip)]
    pub body: Bytes,
    /// That of the body, if it is known already.
    #[serde(skip)]
    pub digest: Option<Digest>,
}

/// What a check learned from a good document.
pub struct Checked<F> {
    pub parsed: F,
    pub bounds: Bounds,
    pub content_type: HeaderValue,
}

impl Payload {
    pub(in crate::cache) fn of(response: &Response) -> Self {
        let content_type = text(response, header::CONTENT_TYPE).unwrap_or_default();
        let last_modified = text(response, header::LAST_MODIFIED)
            .filter(|date| Timestamp::from_http_date(date).is_some());
        Self {
            content_type: content_type.into(),
            last_modified: last_modified.map(Into::into),
            reach: response.reach,
            allow_origin: text(response, header::ACCESS_CONTROL_ALLOW_ORIGIN).map(Into::into),
            body: response.body.clone(),
            digest: None,
        }
    }

    /// A body that came without headers.
    pub(in crate::cache) fn from_file(body: Bytes) -> Self {
        Self {
            content_type: String::new(),
            last_modified: None,
            reach: Reach::Anywhere,
            allow_origin: None,
            body,
            digest: None,
        }
    }

    /// The inverse of [`Document::write_to`] and [`Document::write_apart`].
    pub(in crate::cache) fn from_record(stored: &Stored) -> postcard::Result<Self> {
        let (mut payload, rest) =
            postcard::take_from_bytes::<Self>(stored.preface.as_ref().unwrap_or(&stored.bytes))?;
        payload.body = match stored.preface {
            Some(_) => stored.bytes.clone(),
            None => stored.bytes.slice_ref(rest),
        };
        payload.digest = stored.digest;
        Ok(payload)
    }
}

fn header_text(value: &Option<HeaderValue>) -> Option<&str> {
    value.as_ref()?.to_str().ok()
}

fn text(response: &Response, name: HeaderName) -> Option<&str> {
    response.headers.get(name)?.to_str().ok()
}

/// A body that is ready to send, with what its protocol `parsed` from it.
pub struct Document<F> {
    pub representation: Representation,
    pub bounds: Bounds,
    pub parsed: F,
    pub last_modified: Option<HeaderValue>,
    pub reach: Reach,
    /// The upstream's `Access-Control-Allow-Origin`.
    pub allow_origin: Option<HeaderValue>,
    /// The `Content-Type` as the upstream gave it.
    given_type: Box<str>,
    /// None while it is not within the memory budget.
    on_resize: Mutex<Option<ResizeHook>>,
}

impl<F: Send + Sync + 'static> Owner for Document<F> {
    fn representation(&self) -> &Representation {
        &self.representation
    }

    fn note_growth(&self) {
        let on_resize = self.on_resize.lock().clone();
        if let Some(weigh_again) = on_resize {
            weigh_again();
        }
    }
}

impl<F: Weigh> Weigh for Document<F> {
    fn weight(&self) -> usize {
        size_of::<Self>()
            + 2 * self.given_type.len()
            + self.representation.heap_size()
            + self.parsed.weight()
    }

    fn set_resize_hook(&self, on_resize: ResizeHook) {
        *self.on_resize.lock() = Some(on_resize);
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
        let mut record = postcard::to_extend(&self.payload(), record)?;
        record.extend_from_slice(self.representation.body());
        Ok(record)
    }

    fn write_apart(&self) -> postcard::Result<(Vec<u8>, Bytes)> {
        let payload = self.payload();
        Ok((postcard::to_stdvec(&payload)?, payload.body))
    }
}

impl<F: Weigh> Document<F> {
    pub(in crate::cache) fn is_made_of(&self, payload: &Payload) -> bool {
        *self.representation.body() == payload.body
            && self.reach == payload.reach
            && header_text(&self.allow_origin) == payload.allow_origin.as_deref()
    }

    /// The body as it arrived.
    pub(in crate::cache) fn payload(&self) -> Payload {
        Payload {
            content_type: self.given_type.to_string(),
            last_modified: header_text(&self.last_modified).map(Into::into),
            reach: self.reach,
            allow_origin: header_text(&self.allow_origin).map(Into::into),
            body: self.representation.body().clone(),
            digest: Some(*self.representation.digest()),
        }
    }

    pub(in crate::cache) fn new(payload: Payload, checked: Checked<F>) -> Self {
        let digest = payload.digest.unwrap_or_else(|| Digest::of(&payload.body));
        Self {
            representation: Representation::with_digest(digest, payload.body, checked.content_type),
            on_resize: Mutex::default(),

            parsed: checked.parsed,
            bounds: checked.bounds,
            last_modified: payload.last_modified.and_then(|date| date.try_into().ok()),
            reach: payload.reach,
            allow_origin: payload
                .allow_origin
                .and_then(|origin| origin.try_into().ok()),
            given_type: payload.content_type.into(),
        }
    }
}

impl<F: Weigh> Answer<Document<F>> {
    /// For a `body` that came within another document, and so is checked but not cached.
    pub fn enclosed(
        body: Bytes,
        reach: Reach,
        now: Timestamp,
        check: impl FnOnce(&Payload) -> Result<Checked<F>, Failure>,
    ) -> Result<Self, Failure> {
        let payload = Payload {
            reach,
            ..Payload::from_file(body)
        };
        let checked = check(&payload)?;
        let expiry = checked.bounds.expiry;
        let freshness = Freshness {
            born: now,
            received: now,
            fresh_until: expiry.min(now + ENCLOSED_LIFETIME),
            if_error_until: expiry,
            storable: Storable::Yes,
            ..Freshness::NONE
        };
        let document = Arc::new(Document::new(payload, checked));
        let entry = Entry::new(Some(document), freshness, Validators::default());
        Ok(Self::as_it_is(Arc::new(entry), now))
    }
}

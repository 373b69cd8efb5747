//! A body that has passed its check, with what the check learned.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, header};
use serde::{Deserialize, Serialize};

use super::{Bounds, Value, Weigh};
use crate::{
    clock::Timestamp,
    digest::Digest,
    reply::Representation,
    upstream::{Reach, Response},
};

/// A body as it arrived, which is also what a store keeps.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Payload {
    pub content_type: String,
    pub last_modified: Option<String>,
    /// How far the URLs in it may point.
    pub reach: Reach,
    #[serde(skip)]
    pub body: Bytes,
}

/// What a check learned from a good document.
pub struct Checked<F> {
    pub parsed: F,
    pub bounds: Bounds,
    pub content_type: HeaderValue,
}

impl Payload {
    pub(super) fn of(response: &Response) -> Self {
        let content_type = text(response, header::CONTENT_TYPE).unwrap_or_default();
        let last_modified = text(response, header::LAST_MODIFIED)
            .filter(|date| Timestamp::from_http_date(date).is_some());
        Self {
            content_type: content_type.into(),
            last_modified: last_modified.map(Into::into),
            reach: response.reach,
            body: response.body.clone(),
        }
    }

    /// The inverse of [`Document::write_to`].
    pub(super) fn from_record(bytes: &Bytes) -> postcard::Result<Self> {
        let (payload, body) = postcard::take_from_bytes::<Self>(bytes)?;
        Ok(Self {
            body: bytes.slice_ref(body),
            ..payload
        })
    }
}

fn text(response: &Response, name: HeaderName) -> Option<&str> {
    response.headers.get(name)?.to_str().ok()
}

/// A body that is ready to send, with what its protocol `parsed` from it.
///
/// The fields keep their order, so that those which a hit reads come first.
#[repr(C)]
pub struct Document<F> {
    pub representation: Representation,
    pub parsed: F,
    pub bounds: Bounds,
    pub last_modified: Option<HeaderValue>,
    pub reach: Reach,
    /// The `Content-Type` as the upstream gave it.
    given_type: Box<str>,
    /// Kept, since each revalidation asks for it.
    parsed_weight: usize,
}

impl<F> AsRef<Representation> for Document<F> {
    fn as_ref(&self) -> &Representation {
        &self.representation
    }
}

impl<F: Weigh> Weigh for Document<F> {
    fn weight(&self) -> usize {
        size_of::<Self>()
            + 2 * self.given_type.len()
            + self.representation.weight()
            + self.parsed_weight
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
        let last_modified = self
            .last_modified
            .as_ref()
            .and_then(|date| date.to_str().ok())
            .map(Into::into);
        let payload = Payload {
            content_type: self.given_type.to_string(),
            last_modified,
            reach: self.reach,
            body: Bytes::new(),
        };
        let mut record = postcard::to_extend(&payload, record)?;
        record.extend_from_slice(self.representation.body());
        Ok(record)
    }
}

impl<F: Weigh> Document<F> {
    pub(super) fn is_made_of(&self, payload: &Payload) -> bool {
        *self.representation.body() == payload.body && self.reach == payload.reach
    }

    pub(super) fn new(payload: Payload, checked: Checked<F>) -> Self {
        Self {
            representation: Representation::new(payload.body, checked.content_type),
            parsed_weight: checked.parsed.weight(),
            parsed: checked.parsed,
            bounds: checked.bounds,
            last_modified: payload.last_modified.and_then(|date| date.try_into().ok()),
            reach: payload.reach,
            given_type: payload.content_type.into(),
        }
    }
}

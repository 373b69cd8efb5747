//! A body that has passed its check, with what the check learned.

use bytes::Bytes;
use http::{HeaderValue, header};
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
        let text = |name| {
            response
                .headers
                .get(name)
                .and_then(|value: &HeaderValue| value.to_str().ok())
        };
        Self {
            content_type: text(header::CONTENT_TYPE).unwrap_or_default().into(),
            last_modified: text(header::LAST_MODIFIED)
                .filter(|date| Timestamp::from_http_date(date).is_some())
                .map(Into::into),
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

/// Laid out like an [`super::Entry`]: what a hit reads comes first.
#[repr(C)]
pub struct Document<F> {
    pub representation: Representation,
    pub parsed: F,
    pub bounds: Bounds,
    pub last_modified: Option<HeaderValue>,
    pub reach: Reach,
    /// As the upstream gave it.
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

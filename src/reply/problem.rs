//! A refusal, before a protocol gives it its own format.

use std::{borrow::Cow, time::Duration};

use bytesize::ByteSize;
use http::{HeaderName, HeaderValue, StatusCode, header};

use super::{Outcome, Reply, Validity};
use crate::{
    budget::Spent,
    upstream::{Cause, Failure},
};

/// Why a request gets no document: a bad request, an absence or an outage.
#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    pub description: Cow<'static, str>,
    /// The protocol's name for it, where the status does not imply one.
    pub code: Option<&'static str>,
    /// Set on absences, which may be cached.
    pub(super) validity: Option<Validity>,
    pub(super) outcome: Outcome,
    pub(super) headers: Vec<(HeaderName, HeaderValue)>,
}

impl Problem {
    pub fn new(status: StatusCode, description: impl Into<Cow<'static, str>>) -> Self {
        let description = description.into();
        Self {
            status,
            description,
            code: None,
            validity: None,
            outcome: Outcome::Local,
            headers: Vec::new(),
        }
    }

    pub fn bad_request(description: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, description.to_string())
    }

    pub fn absent(description: impl Into<Cow<'static, str>>, validity: Validity) -> Self {
        Self {
            validity: Some(validity),
            ..Self::new(StatusCode::NOT_FOUND, description)
        }
    }

    /// A part of the request is larger than the `limit` of this `setting`.
    pub fn too_large(status: StatusCode, setting: &str, limit: usize) -> Self {
        Self::new(
            status,
            format!("the request exceeds {setting} ({})", ByteSize(limit as u64)),
        )
    }

    /// `setting` names the allowance that is spent.
    pub fn too_many(setting: &str, Spent(wait): Spent) -> Self {
        Self::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("too many requests: {setting} is spent"),
        )
        .retry_after(wait)
    }

    pub fn coded(self, code: &'static str) -> Self {
        Self {
            code: Some(code),
            ..self
        }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn with(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.push((name, value));
        self
    }

    /// The text of a header that was added with [`Self::with`].
    pub fn header(&self, name: &HeaderName) -> Option<&str> {
        let (_, value) = self.headers.iter().find(|(known, _)| known == name)?;
        value.to_str().ok()
    }

    /// As one line of text, for where no protocol applies.
    pub fn into_text(self) -> Reply {
        let mut reply = Reply::text(self.status, &self.description);
        reply.response.headers_mut().extend(self.headers);
        reply
    }

    /// Replaces the headers with this `Allow`.
    pub fn allowing(self, methods: &'static str) -> Self {
        Self {
            headers: vec![(header::ALLOW, HeaderValue::from_static(methods))],
            ..self
        }
    }

    pub fn retry_after(self, wait: Duration) -> Self {
        let seconds = wait
            .as_secs()
            .saturating_add((wait.subsec_nanos() > 0).into());
        self.with(header::RETRY_AFTER, seconds.max(1).into())
    }
}

/// Always a 5xx: an outage is not an absence.
impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let problem = Self {
            outcome: Outcome::Failed,
            ..Self::new(StatusCode::BAD_GATEWAY, failure.to_string())
        };
        match failure.cause {
            Cause::Timeout | Cause::Slow => problem.with_status(StatusCode::GATEWAY_TIMEOUT),
            Cause::Withheld(wait) => problem
                .with_status(StatusCode::SERVICE_UNAVAILABLE)
                .retry_after(wait),
            _ => problem,
        }
    }
}

//! The little that is kept of a response with an error status.

use std::time::Duration;

use http::{StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Response, message::is_absence, retry_after};
use crate::text::printable;

/// An error code or a language tag that is longer than this is none.
const LONGEST_WORD: usize = 64;

/// The bytes of all `WWW-Authenticate` headers that are kept.
const MOST_CHALLENGE_BYTES: usize = 1024;

/// An error status, and what the protocols read from its headers and its JSON body.
///
/// Failures are remembered outside the memory budget, so each field is bounded. Each is also a
/// copy: a header value would keep the connection's whole read buffer alive.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ErrorAnswer {
    status: u16,
    pub retry_after: Option<Duration>,
    /// The values of `WWW-Authenticate`.
    pub challenges: Vec<Box<str>>,
    /// The body's `error`, as OpenID Federation sends it.
    pub code: Option<Box<str>>,
    /// The body's `description`, as IIIDAP sends it, in one printable line.
    pub description: Option<Box<str>>,
    /// The body's `lang`, which is the language of that description.
    pub lang: Option<Box<str>>,
    /// Whether it is a 401 or a 403 that says nothing about our right to the document, as a firewall's.
    #[serde(skip)]
    pub is_barrier: bool,
}

impl ErrorAnswer {
    pub fn of(response: &Response) -> Self {
        let body: Value = serde_json::from_slice(&response.body).unwrap_or_default();
        Self {
            status: response.status.as_u16(),
            retry_after: retry_after(&response.headers, response.received),
            challenges: challenges(response),
            code: word(body.get("error")),
            description: body.get("description").and_then(line),
            lang: word(body.get("lang")),
            is_barrier: !response.may_deny && matches!(response.status.as_u16(), 401 | 403),
        }
    }

    /// The bytes of memory that it takes.
    pub fn weight(&self) -> usize {
        let texts = [&self.code, &self.description, &self.lang]
            .into_iter()
            .flatten();
        let bytes: usize = texts.chain(&self.challenges).map(|text| text.len()).sum();
        size_of::<Self>() + bytes
    }

    pub fn is_absence(&self) -> bool {
        is_absence(self.status())
    }

    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::BAD_GATEWAY)
    }
}

fn challenges(response: &Response) -> Vec<Box<str>> {
    let mut room = MOST_CHALLENGE_BYTES;
    let mut kept = Vec::new();
    for value in response.headers.get_all(header::WWW_AUTHENTICATE) {
        if let Ok(challenge) = value.to_str()
            && (1..=room).contains(&challenge.len())
        {
            room -= challenge.len();
            kept.push(challenge.into());
        }
    }
    kept
}

fn word(value: Option<&Value>) -> Option<Box<str>> {
    let text = value?.as_str()?;
    (text.len() <= LONGEST_WORD).then(|| text.into())
}

/// A list of strings, or a lone one, as one line.
fn line(value: &Value) -> Option<Box<str>> {
    let parts: Vec<_> = match value {
        Value::Array(parts) => parts.iter().filter_map(Value::as_str).collect(),
        lone => vec![lone.as_str()?],
    };
    let line = printable(&parts.join(" "));
    (!line.is_empty()).then(|| line.into())
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use http::{HeaderMap, HeaderValue};
    use serde_json::json;

    use super::*;
    use crate::{
        clock::Timestamp,
        upstream::{Failure, Reach},
    };

    fn refusal(headers: HeaderMap, body: Bytes) -> Response {
        Response {
            status: StatusCode::UNAUTHORIZED,
            headers,
            body,
            reach: Reach::Public,
            url: Default::default(),
            redirects: Vec::new(),
            received: Timestamp::EPOCH,
            delay: Duration::ZERO,
            may_deny: true,
            _reservation: None,
        }
    }

    #[test]
    fn a_failure_keeps_little_of_a_large_answer_and_none_of_its_buffers() {
        let long = "x".repeat(15_000);
        let body = json!({"error": long, "description": [long], "lang": long, "other": long});
        let body = Bytes::from(body.to_string());
        let read_buffer = Bytes::from(format!("Bearer {long}"));
        let mut headers = HeaderMap::new();
        for end in [15_000, 600, 600, 6] {
            let challenge = HeaderValue::from_maybe_shared(read_buffer.slice(..end));
            headers.append(header::WWW_AUTHENTICATE, challenge.unwrap());
        }

        let failure = Failure::from_status(&refusal(headers, body.clone()));
        assert!(body.is_unique() && read_buffer.is_unique());
        let kept = failure.answer().unwrap();
        assert_eq!(kept.challenges.len(), 2);
        assert!(postcard::to_stdvec(kept).unwrap().len() < 1300);
    }
}

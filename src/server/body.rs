//! The body of a client's request, which only purges and relayed requests have.

use bytes::Bytes;
use http::StatusCode;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;

use crate::{config::Limits, reply::Problem};

/// Reads it whole, within `limits.request_body` and `limits.header_timeout`.
pub async fn read_body(body: Incoming, limits: &Limits) -> Result<Bytes, Problem> {
    let reading = Limited::new(body, limits.request_body).collect();
    match tokio::time::timeout(limits.header_timeout, reading).await {
        Ok(Ok(whole)) => Ok(whole.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(Problem::too_large(
            StatusCode::PAYLOAD_TOO_LARGE,
            "limits.request_body",
            limits.request_body,
        )),
        Ok(Err(_)) => Err(Problem::bad_request("the request's body is cut short")),
        Err(_) => Err(Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            "the request's body took longer than limits.header_timeout",
        )),
    }
}

//! The body of a client's request, which only purges and relayed requests have.

use bytes::Bytes;
use bytesize::ByteSize;
use http::StatusCode;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;

use crate::{config::Limits, reply::Problem};

pub async fn read_body(body: Incoming, limits: &Limits) -> Result<Bytes, Problem> {
    match tokio::time::timeout(limits.header_timeout, Limited::new(body, limits.request_body).collect()).await {
        Ok(Ok(whole)) => Ok(whole.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            let limit = ByteSize(limits.request_body as u64);
            Err(Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the request exceeds limits.request_body ({limit})"),
            ))
        }
        Ok(Err(_)) => Err(Problem::bad_request("the request's body is cut short")),
        Err(_) => {
            Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "the request's body took longer than limits.header_timeout"))
        }
    }
}

//! Letting scripts from any origin read an open mount, as discovery services need to.

use http::{HeaderValue, Method, Response, StatusCode, header};

use crate::reply::{Call, Outcome, Reply};

/// The answer if the `call` is a browser's preflight request.
pub fn preflight(call: &Call<'_>) -> Option<Reply> {
    let headers = &call.head.headers;
    let is_preflight = call.head.method == Method::OPTIONS
        && headers.contains_key(header::ACCESS_CONTROL_REQUEST_METHOD);
    if !is_preflight || call.private {
        return None;
    }
    let mut response = Response::default();
    *response.status_mut() = StatusCode::NO_CONTENT;
    response.headers_mut().extend(
        [
            (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD"),
            (header::ACCESS_CONTROL_ALLOW_HEADERS, "*"),
            (header::ACCESS_CONTROL_MAX_AGE, "86400"),
        ]
        .map(|(name, value)| (name, HeaderValue::from_static(value))),
    );
    Some(Reply {
        response,
        outcome: Outcome::Local,
    })
}

//! What goes on the wire beside the documents: error objects (Federation 1.0, section 8.9), ours and the
//! upstreams', and the headers of partial listings and of CORS.

use http::{HeaderName, HeaderValue, StatusCode, header};
use serde_json::json;

use crate::{
    reply::{Call, Problem, Reply},
    upstream::Failure,
};

/// Real clients reject a `charset` here.
pub const JSON: &str = "application/json";

/// Names what a partial listing lacks.
const PARTIAL: HeaderName = HeaderName::from_static("metagate-partial");

/// Sends `problem` as an error object.
pub fn refuse(call: &Call<'_>, problem: Problem) -> Reply {
    let code = problem.code.unwrap_or(match problem.status.as_u16() {
        401 | 403 => "invalid_client",
        404 => "not_found",
        429 | 502..=504 => "temporarily_unavailable",
        500.. => "server_error",
        _ => "invalid_request",
    });
    let body = json!({"error": code, "error_description": problem.description}).to_string();
    call.refuse(problem, JSON, body)
}

/// An upstream's 400 for a parameter that came from the client. Any other failure gives None.
pub fn relay_refusal(failure: &Failure) -> Option<Problem> {
    if !failure.has_status(StatusCode::BAD_REQUEST) {
        return None;
    }
    let code = match failure.error_code()? {
        "unsupported_parameter" => "unsupported_parameter",
        "invalid_request" => "invalid_request",
        _ => return None,
    };
    Some(Problem::bad_request(format!("{failure} ({code})")).coded(code))
}

/// The answer to a request for a listing that cannot be had whole.
pub fn unavailable(failure: Failure) -> Problem {
    Problem::from(failure).with_status(StatusCode::SERVICE_UNAVAILABLE)
}

/// Says that `reply` lacks the subordinates of those in `missing`, if there are any.
pub fn declare_partial(reply: Reply, missing: &[String]) -> Reply {
    match HeaderValue::try_from(missing.join(", ")) {
        Ok(names) if !missing.is_empty() => reply.with(PARTIAL, names),
        _ => reply,
    }
}

/// Lets a browser read `reply` if the upstream lets it.
pub fn with_cors(reply: Reply, allow_origin: Option<&HeaderValue>) -> Reply {
    match allow_origin {
        Some(origin) => reply.with(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone()),
        None => reply,
    }
}

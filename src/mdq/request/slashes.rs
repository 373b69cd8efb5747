//! Noticing a proxy in front that decodes `%2F`, and so turns each entityID into a path.

use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;

use crate::{
    clock::Uptime,
    reply::{Call, Problem},
    report::{Concern, Trouble},
    text::printable,
};

const REPORTED_FOR: Duration = Duration::from_mins(15);

const EXPLANATION: &str = "this looks like an entityID whose slashes are not sent as %2F; \
    if the client encodes them, a proxy or load balancer on the way has decoded them";

/// The last request whose path looked like that, and when it came.
#[derive(Default)]
pub struct DecodedSlashes(Mutex<Option<(String, Uptime)>>);

impl DecodedSlashes {
    /// Replaces the `problem` of a call that has found nothing, if that is the likely reason.
    pub fn explain(&self, call: &Call<'_>, problem: Problem) -> Problem {
        let has_found_nothing = matches!(
            problem.status,
            StatusCode::NOT_FOUND | StatusCode::BAD_REQUEST
        );
        if !has_found_nothing || !is_uri_with_slashes(call.path) {
            return problem;
        }
        *self.0.lock() = Some((printable(call.path), call.clock.uptime()));
        Problem::bad_request(EXPLANATION)
    }

    pub fn concern(&self, mount: &str, now: Uptime) -> Option<Concern> {
        let (path, at) = self.0.lock().clone()?;
        let cause =
            format!("a request for {path} was refused, because its slashes had been decoded");
        let remedy = "make the load balancer pass %2F unchanged; the manual's page on deployment has the settings";
        let concern = Concern::warning(Trouble::SlashesDecoded, mount, cause, remedy);
        (now.since(at) < REPORTED_FOR).then_some(concern)
    }
}

/// The tags that name a responder's collections have no scheme.
fn is_uri_with_slashes(path: &str) -> bool {
    let identifier = path.trim_start_matches('/').strip_prefix("entities/");
    let Some((first, _)) = identifier.and_then(|rest| rest.split_once('/')) else {
        return false;
    };
    first.contains(':') || first.to_ascii_lowercase().contains("%3a")
}

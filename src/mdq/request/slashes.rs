//! Noticing a proxy in front that decodes `%2F`, and so turns each entityID into a path.

use std::time::Duration;

use http::StatusCode;

use crate::{
    mdq::Mdq,
    reply::{Call, Problem},
    report::{Concern, Trouble},
    text::printable,
};

const REPORTED_FOR: Duration = Duration::from_mins(15);

const EXPLANATION: &str = "this looks like an entityID whose slashes are not sent as %2F; \
    if the client encodes them, a proxy or load balancer on the way has decoded them";

impl Mdq {
    /// Replaces the `problem` of a call that has found nothing, if decoded slashes are the likely reason.
    pub(super) fn explain_slashes(&self, call: &Call<'_>, problem: Problem) -> Problem {
        let has_found_nothing = matches!(
            problem.status,
            StatusCode::NOT_FOUND | StatusCode::BAD_REQUEST
        );
        if !has_found_nothing || !is_uri_with_slashes(call.path) {
            return problem;
        }
        let cause = format!(
            "a request for {} was refused: its slashes had been decoded",
            printable(call.path)
        );
        let remedy = "make the load balancer pass %2F unchanged; the manual's page on deployment has the settings";
        let concern = Concern::warning(Trouble::SlashesDecoded, &self.name, cause, remedy);
        self.cache.notices.raise(concern, "", REPORTED_FOR);
        Problem::bad_request(EXPLANATION)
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

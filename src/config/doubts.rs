//! Settings that are valid, but most likely not what was meant.

use super::Config;
use crate::{base_url::BaseUrl, report::Finding};

impl Config {
    /// They are logged at each start and reload, and `check` shows them.
    pub(crate) fn doubts(&self) -> Vec<Finding> {
        let upstreams = self.mdq.iter().flat_map(|mount| &mount.upstream);
        upstreams
            .filter_map(|upstream| doubt_about_base(upstream.url.as_ref()?))
            .collect()
    }
}

/// A responder answers 404 below a wrong base URL, just as it does for an unknown entity.
fn doubt_about_base(base: &BaseUrl) -> Option<Finding> {
    let path = base.url().path().to_ascii_lowercase();
    let last = path.trim_end_matches('/').rsplit('/').next()?;
    let (text, remedy) = if last.ends_with(".xml")
        || last.ends_with(".gz")
        || last.contains("aggregate")
    {
        (
            "this looks like an aggregate and not like an MDQ responder, so all entities may be 404",
            "give it as aggregate in an [[mdq.upstream]]",
        )
    } else if path.contains("/entities/") {
        (
            "this base URL has \"entities\" in it already, so all entities may be 404",
            "end the URL before \"entities\"",
        )
    } else {
        return None;
    };
    Some(Finding::warning(base.url().as_str(), text, remedy))
}

//! Settings that are valid, but most likely not what was meant.

use super::{Config, MdqMount, MdqUpstream};
use crate::{base_url::BaseUrl, report::Finding};

impl Config {
    /// They are logged at each start and reload, and `check` shows them.
    pub(crate) fn doubts(&self) -> Vec<Finding> {
        let mut doubts = Vec::new();
        for mount in &self.mdq {
            doubts.extend(doubt_about_lists(mount));
            for upstream in &mount.upstream {
                doubts.extend(upstream.url.as_ref().and_then(doubt_about_base));
                doubts.extend(doubts_about_names(upstream));
            }
        }
        doubts
    }
}

fn doubt_about_lists(mount: &MdqMount) -> Option<Finding> {
    let has_lists = mount.discovery || !mount.collection.is_empty();
    let omits_all = mount.upstream.iter().all(|each| each.omit_from_entities);
    (has_lists && omits_all).then(|| {
        Finding::warning(
            "omit_from_entities",
            "every upstream of a mount has it, so its collections and discovery lists are empty",
            "add an upstream that offers all its entities, such as the federation's aggregate",
        )
    })
}

/// Several names in one string, as a flag would take them, are one name that no entity has.
fn doubts_about_names(upstream: &MdqUpstream) -> impl Iterator<Item = Finding> {
    let names = upstream.scope.0.iter().chain(&upstream.preload.0);
    names.filter(|text| looks_like_several(text)).map(|text| {
        Finding::warning(
            text,
            "this counts as one entityID or pattern, but looks like several",
            "write a list, with each in quotes of its own",
        )
    })
}

fn looks_like_several(text: &str) -> bool {
    let text = text.trim();
    text.contains(char::is_whitespace) || text.contains(",http") || text.contains(",urn:")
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

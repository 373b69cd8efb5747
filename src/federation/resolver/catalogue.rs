//! The resolved entities of one tree, as the collection endpoint lists them.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::{StreamExt, stream};
use serde_json::{Map, Value};

use super::{
    chain::Break,
    pace::Pace,
    reader::{Fault, Reader},
    resolution::{Resolution, Resolved, walked_fault},
    sites::{Site, Sites},
    tree::Tree,
    trust_mark::TrustMark,
    walk::WalkLimits,
};
use crate::{
    clock::Timestamp,
    federation::endpoints::Endpoint,
    search::{Match, Query, RowTerms},
};

/// The parameters that describe an entity to people (Federation 1.0, section 5.2.2).
pub const UI_CLAIMS: [&str; 9] = [
    "contacts",
    "description",
    "display_name",
    "information_uri",
    "keywords",
    "logo_uri",
    "organization_name",
    "organization_uri",
    "policy_uri",
];

/// Those of them in which `query` searches.
const SEARCHED: [&str; 4] = [
    "description",
    "display_name",
    "keywords",
    "organization_name",
];

/// What stands in for a `display_name` that is missing.
const OTHER_NAMES: [&str; 2] = ["client_name", "resource_name"];

const RESOLUTIONS_AT_A_TIME: usize = 64;

/// Most resolutions fetch nothing, since the walk has just read their documents.
const RESOLUTIONS_PER_ROUND: usize = 4;

/// Every entity of a tree that has a valid chain.
#[derive(Default)]
pub struct Catalogue {
    /// Sorted by identifier.
    pub entries: Vec<Entry>,
    /// The entities that may be missing, or may lack a trust mark, because of an outage.
    pub doubtful: Vec<Arc<str>>,
    /// The entities that are listed by a superior, but have no valid chain.
    pub broken: Vec<(Arc<str>, Break)>,
    /// The `jwks_uri` and `signed_jwks_uri` in resolved metadata.
    pub key_sets: Sites,
    /// Whether its time ran out.
    pub is_cut_short: bool,
    /// Roughly the bytes that it takes.
    pub weight: usize,
}

/// One entity in a [`Catalogue`].
pub struct Entry {
    pub id: Arc<str>,
    /// Each of its entity types, with those of [`UI_CLAIMS`] that it has, in every language.
    pub ui_infos: BTreeMap<String, Map<String, Value>>,
    pub trust_marks: Vec<TrustMark>,
    /// Its identifier, names, descriptions and keywords, folded for searching.
    pub words: String,
    pub expiry: Timestamp,
}

impl Catalogue {
    /// Resolves every entity of `tree`, in half of a walk's time. A link that failed in the walk is not tried again.
    pub async fn compile(tree: &Tree, reader: &Reader, limits: WalkLimits) -> Self {
        let resolution = &Resolution::new(tree, reader).with_patience(limits.patience());
        let pace = &Pace::new(RESOLUTIONS_PER_ROUND);
        let mut results = stream::iter(tree.ids.clone().into_iter().enumerate())
            .map(|(position, id)| async move {
                pace.turn(1).await;
                (position, Box::pin(entry(tree, resolution, id)).await)
            })
            .buffer_unordered(RESOLUTIONS_AT_A_TIME)
            .take_until(Box::pin(tokio::time::sleep(limits.timeout / 2)));
        let mut catalogue = Self::default();
        let mut verdicts: Vec<_> = tree.ids.iter().map(|_| None).collect();
        while let Some((position, verdict)) = results.next().await {
            if let Ok(compiled) = &verdict {
                catalogue.weight += compiled.entry.weight();
            }
            if let Some(slot) = verdicts.get_mut(position) {
                *slot = Some(verdict);
            }
        }

        catalogue.is_cut_short = verdicts.iter().any(Option::is_none);
        for (id, verdict) in tree.ids.iter().cloned().zip(verdicts) {
            match verdict {
                Some(Ok(Compiled {
                    entry,
                    lacks_marks,
                    key_sets,
                })) => {
                    for endpoint in key_sets {
                        catalogue.weight += 256 + endpoint.url.as_str().len();
                        catalogue.key_sets.add(Site {
                            id: Arc::clone(&id),
                            endpoint: Some(Box::new(endpoint)),
                            is_linked: true,
                        });
                    }
                    catalogue.entries.push(entry);
                    catalogue.doubtful.extend(lacks_marks.then_some(id));
                }
                Some(Err(Fault::Broken(broken))) => catalogue.broken.push((id, broken)),
                Some(Err(Fault::Outage(_))) | None => catalogue.doubtful.push(id),
            }
        }
        catalogue
    }
}

struct Compiled {
    entry: Entry,
    /// Whether one of its trust marks could not be checked.
    lacks_marks: bool,
    key_sets: Vec<Endpoint>,
}

async fn entry(tree: &Tree, resolution: &Resolution<'_>, id: Arc<str>) -> Result<Compiled, Fault> {
    let paths = tree.sound_paths(&id);
    let fault = match resolution.resolve(&id, &paths).await {
        Ok(resolved) => {
            let mut dropped = resolved.dropped_marks.iter();
            let lacks_marks = dropped.any(|mark| matches!(mark.fault, Fault::Outage(_)));
            return Ok(Compiled {
                key_sets: resolved.key_sets(),
                entry: Entry::new(id, resolved),
                lacks_marks,
            });
        }
        Err(fault) => fault,
    };
    match walked_fault(tree, &id) {
        Some(walked) if paths.is_empty() || matches!(walked, Fault::Outage(_)) => Err(walked),
        _ => Err(fault),
    }
}

impl Entry {
    fn new(id: Arc<str>, resolved: Resolved) -> Self {
        let expiry = resolved.expiry();
        let mut words = id.to_string();
        let mut ui_infos = BTreeMap::new();
        for (entity_type, parameters) in resolved.metadata {
            let info = ui_info(parameters);
            let searched = info
                .iter()
                .filter(|(name, _)| SEARCHED.contains(&without_language(name)));
            for (_, value) in searched {
                let items = value
                    .as_array()
                    .map_or(std::slice::from_ref(value), Vec::as_slice);
                for text in items.iter().filter_map(Value::as_str) {
                    words.push('\n');
                    words.push_str(text);
                }
            }
            ui_infos.insert(entity_type, info);
        }
        Self {
            id,
            ui_infos,
            trust_marks: resolved.trust_marks,
            words: Query::haystack(&words),
            expiry,
        }
    }

    /// As the status page finds it.
    pub fn row(&self) -> (Match, RowTerms) {
        let claims = self.ui_infos.values().flatten();
        let named = |wanted| {
            claims
                .clone()
                .filter(move |(name, _)| without_language(name) == wanted)
        };
        let names = named("display_name").chain(named("organization_name"));
        let mut names = names.filter_map(|(_, value)| value.as_str()).peekable();
        let row = Match {
            identifier: self.id.to_string(),
            name: names.peek().map(|first| (*first).into()),
            kinds: self.ui_infos.keys().cloned().collect(),
        };
        let mut terms = RowTerms::default();
        names.for_each(|name| terms.add_name(name));
        (row, terms)
    }

    fn weight(&self) -> usize {
        let claims: usize = self
            .ui_infos
            .values()
            .map(|info| 768 + 96 * info.len())
            .sum();
        let marks: usize = self
            .trust_marks
            .iter()
            .map(|mark| 256 + mark.trust_mark.len())
            .sum();
        size_of::<Self>() + 2 * self.words.len() + claims + marks
    }
}

/// Picks the informational claims from the parameters of one entity type.
fn ui_info(parameters: Map<String, Value>) -> Map<String, Value> {
    let mut info = Map::new();
    for (name, value) in parameters {
        let claim = without_language(&name);
        if UI_CLAIMS.contains(&claim) {
            info.insert(name, value);
        } else if OTHER_NAMES.contains(&claim) {
            let display_name = name.replacen(claim, "display_name", 1);
            info.entry(display_name).or_insert(value);
        }
    }
    info
}

/// `display_name` for `display_name#de`.
pub fn without_language(name: &str) -> &str {
    name.split_once('#').map_or(name, |(claim, _)| claim)
}

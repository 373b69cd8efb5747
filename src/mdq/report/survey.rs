//! What an MDQ mount tells the operator about itself, beside its holdings.

use super::{expiry::expiries, faults::faults};
use crate::{
    clock::Timestamp,
    mdq::{
        Mdq,
        choose::Collection,
        request::Wanted,
        source::{Kind, Provider},
    },
    report::{Concern, Survey, Trouble},
    signing::SigningKey,
};

impl Mdq {
    pub fn survey(&self, survey: &mut Survey) {
        let now = self.cache.now();
        for collection in self.collections.iter().chain([&self.everything]) {
            survey.concerns.extend(of_collection(collection));
        }
        survey.concerns.extend(self.missing_aggregate());
        survey
            .concerns
            .extend(self.publisher.key().and_then(SigningKey::concern));
        if let Some(discovery) = &self.discovery {
            survey.concerns.extend(discovery.concern());
        }
        for provider in &self.providers {
            survey.concerns.extend(of_entities(provider, now));
            let mut rules = unused_selection(provider);
            rules.extend(self.unused_preload(provider));
            survey.concerns.extend(unused_rules(&provider.name, &rules));

            survey.expiries.extend(expiries(provider, now));
        }
    }

    /// A responder that has just answered `entities` with a 404, so that no merge can be built.
    fn missing_aggregate(&self) -> Option<Concern> {
        let is_merged = self.covering(&Wanted::All).count() > 1 || !self.collections.is_empty();
        let provider = self
            .covering(&Wanted::All)
            .find(|provider| match &provider.kind {
                _ if provider.is_optional => false,
                Kind::Responder(responder) => responder
                    .all
                    .fresh()
                    .is_some_and(|all| all.value().is_none()),
                Kind::Aggregate(_) | Kind::Folder(_) => false,
            })?;
        let cause = format!("it cannot be built: {} offers no aggregate", provider.name);
        let remedy = "use that federation's aggregate, or set omit_from_entities";
        is_merged.then(|| Concern::warning(Trouble::LoadFailing, "entities", cause, remedy))
    }

    /// `--mdq-preload` gives each responder the same patterns, so it is enough that one uses a pattern.
    fn unused_preload(&self, provider: &Provider) -> Vec<String> {
        let Some(preload) = &provider.preload else {
            return Vec::new();
        };
        let mut patterns = preload.unused_patterns();
        patterns.retain(|pattern| {
            let mut preloads = self.providers.iter().flat_map(|each| &each.preload);
            !preloads.any(|each| each.uses(pattern))
        });
        preload_rules(&patterns)
    }
}

/// The `patterns` of `preload`, as the configuration has them.
pub fn preload_rules(patterns: &[String]) -> Vec<String> {
    let patterns = patterns.iter();
    patterns.map(|text| format!("preload = {text:?}")).collect()
}

/// What was amiss when it was last asked for.
fn of_collection(collection: &Collection) -> Option<Concern> {
    let latest = collection.latest();
    let selected = latest.value().ok()?;
    let label = collection.label();
    let Err(failure) = &selected.aggregate else {
        return unused_rules(&label, &selected.unused_rules);
    };
    let cause = format!("it cannot be built: {failure}");
    let remedy = "raise limits.aggregate, or select fewer entities";
    Some(Concern::warning(
        Trouble::LoadFailing,
        &label,
        cause,
        remedy,
    ))
}

/// One for each kind of fault among its entities.
fn of_entities(provider: &Provider, now: Timestamp) -> Vec<Concern> {
    let documents = provider.held();
    let faults = faults(&documents, now);
    let kinds = faults.chunk_by(|one, other| one.kind == other.kind);
    kinds
        .filter_map(|alike| {
            Concern::joined(alike.iter().map(|fault| fault.concern(&provider.name)))
        })
        .collect()
}

/// The rules of its `select` and `exclude` that match nothing.
pub fn unused_rules_of(provider: &Provider) -> Option<Concern> {
    unused_rules(&provider.name, &unused_selection(provider))
}

/// Nothing is known of a responder's rules until its `entities` has been loaded.
fn unused_selection(provider: &Provider) -> Vec<String> {
    let documents = provider.held();
    if documents.is_empty() {
        return Vec::new();
    }
    provider.rules.unused(&documents)
}

/// `subject` is the upstream or the collection whose `rules` they are.
pub fn unused_rules(subject: &str, rules: &[String]) -> Option<Concern> {
    if rules.is_empty() {
        return None;
    }
    let cause = format!("no entity matches {}", rules.join(", nor "));
    let remedy = "compare the rule with the metadata, letter by letter, or remove it";
    Some(Concern::warning(
        Trouble::RuleUnused,
        subject,
        cause,
        remedy,
    ))
}

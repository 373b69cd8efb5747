//! `metagate check` for MDQ upstreams.

use std::sync::Arc;

use http::HeaderValue;
use memchr::memmem;
use url::Url;

use super::{
    faults::{Named, faults},
    survey::{preload_rules, unused_rules},
};
use crate::{
    base_url::Segment,
    cache::{Entry, Source, Subject},
    clock::Timestamp,
    mdq::{
        Mdq,
        admit::Metadata,
        choose::Merge,
        request::Wanted,
        source::{Feed, Folder, Held, Inventory, Kind, Preload, Provider, Responder, preload},
    },
    report::{Expiry, Finding, Grade, Perishable, Probe},
    upstream::{Bulk, Reach, Request, Target},
};

const CHECK_BASE: &str =
    "if it should have this entity, check the base URL, which ends before \"entities\"";

/// So many of an upstream's entities are named for each kind of fault.
const MOST_NAMED: usize = 20;

/// So many of the entityIDs in `preload` are asked for.
const MOST_TRIED: usize = 20;

/// The probe of one upstream.
struct Examination<'a> {
    provider: &'a Provider,
    probe: &'a Probe,
    now: Timestamp,
    /// Whether the mount has collections or discovery, which are made from `entities`.
    needs_entities: bool,
    findings: &'a mut Vec<Finding>,
    /// Its aggregate, its files or its `entities`, as far as they have been loaded.
    documents: Vec<Named>,
    /// The same as a merge would have them: with those that have expired.
    held: Vec<Held>,
}

impl Mdq {
    pub async fn probe(&self, probe: &Probe) -> Vec<Finding> {
        let mut findings = Vec::new();
        // Nothing is known of the collections unless each upstream in `entities` has been loaded.
        let mut merge = Some(self.empty_merge());
        for provider in &self.providers {
            let earlier = findings.len();
            let mut examination = Examination {
                provider,
                probe,
                now: self.cache.now(),
                needs_entities: self.discovery.is_some() || !self.collections.is_empty(),
                findings: &mut findings,
                documents: Vec::new(),
                held: Vec::new(),
            };
            examination.run().await;
            let Examination { held, now, .. } = examination;
            if provider.is_optional {
                for finding in findings
                    .iter_mut()
                    .skip(earlier)
                    .filter(|own| own.grade == Grade::Failed)
                {
                    finding.grade = Grade::Warning;
                    finding.text += " (it is optional)";
                }
            }
            if !provider.omit_from_entities {
                merge.take_if(|_| held.is_empty());
                if let Some(merge) = &mut merge {
                    merge.add(provider, Inventory::of_probed(&held, now));
                }
            }
        }
        findings.extend(merge.iter().flat_map(|merge| self.probe_collections(merge)));
        // With several upstreams, it is enough that one has the entity.
        let is_any_good = findings.iter().any(|finding| finding.grade == Grade::Good);
        if self.providers.len() > 1 && is_any_good {
            for finding in &mut findings {
                if finding.remedy == Some(CHECK_BASE) {
                    finding.grade = Grade::Warning;
                }
            }
        }
        findings
    }

    fn probe_collections(&self, merge: &Merge) -> Vec<Finding> {
        let mut findings = Vec::new();
        for collection in &self.collections {
            let label = collection.label();
            let (chosen, unused) = collection.choose(merge);
            findings.push(Finding::good(&label, entities(chosen.len())));
            findings.extend(warn_of_unused(&label, &unused));
        }
        findings
    }
}

impl Examination<'_> {
    async fn run(&mut self) {
        match &self.provider.kind {
            Kind::Responder(responder) => self.responder(responder).await,
            Kind::Aggregate(feed) => self.aggregate(feed).await,
            Kind::Folder(folder) => self.folder(folder).await,
        }
        self.findings.extend(of_faults(&self.documents, self.now));
        if !self.documents.is_empty() {
            self.describe_guards();
            let unused = self.provider.rules.unused(&self.documents);
            self.findings
                .extend(warn_of_unused(&self.provider.name, &unused));
        }
        let is_unchecked = self.provider.rules.verifier.is_none() && !self.provider.is_trusted;
        if is_unchecked && self.probe.network {
            self.warn("its signatures are not checked", "set certificate");
        }
    }

    async fn aggregate(&mut self, feed: &Feed) {
        if !self.probe.network && !feed.is_local() {
            return;
        }
        let entry = feed.resident.source().probe(self.findings).await;
        if let Some(document) = self.hold(feed, entry) {
            self.describe("the aggregate", &document);
            let expiry = Expiry::new(Perishable::Aggregate, feed.name(), document.bounds.expiry);
            self.findings.extend(expiry.warning(self.now));
            self.documents.push((feed.name(), document));
        }
    }

    /// Returns the document that the probe of `feed` has given, unless that has expired.
    fn hold(&mut self, feed: &Feed, entry: Option<Entry<Metadata>>) -> Option<Arc<Metadata>> {
        let document = entry.and_then(|entry| entry.value);
        let known = document.clone().or_else(|| feed.resident.last_known());
        self.held.extend(known.map(|known| Held::new(known, None)));
        document
    }

    /// A file that fails costs only itself, so it is no reason to refuse the configuration.
    async fn folder(&mut self, folder: &Folder) {
        let name = &self.provider.name;
        let feeds = match folder.unloaded_feeds().await {
            Ok(feeds) => feeds,
            Err(failure) => return self.findings.push(failure.finding(name)),
        };
        let mut failures = Vec::new();
        let mut count = 0;
        for feed in &feeds {
            let entry = feed.resident.source().probe(&mut failures).await;
            if let Some(document) = self.hold(feed, entry) {
                count += document.parsed.entities().len();
                self.documents.push((feed.name(), document));
            }
        }
        let good = feeds.len() - failures.len();
        let text = format!("the folder: {} in {good} of its files", entities(count));
        self.findings.push(Finding::good(name, text));
        for mut failure in failures {
            failure.grade = Grade::Warning;
            self.findings.push(failure);
        }
    }

    async fn responder(&mut self, responder: &Responder) {
        let rules = &self.provider.rules;
        let named = self.probe.entity.as_ref();
        if !self.probe.network || named.is_some_and(|id| rules.rules_out(id.as_bytes()).is_some()) {
            return;
        }
        let unknown = Wanted::Hash(Subject::default());
        if let Err(failure) = responder.fetch(&unknown).load(None).await {
            return self.findings.push(failure.finding(&self.provider.name));
        }
        let entity_id = match named {
            Some(entity_id) => Some(entity_id.clone()),
            None if self.provider.omit_from_entities => None,
            None => self.first_of_entities(responder).await,
        };
        if let (Some(preload), None) = (&self.provider.preload, named) {
            self.preload(responder, preload).await;
        }
        if let Some(entity_id) = &entity_id
            && let Ok(segment) = Segment::new(entity_id.as_bytes())
        {
            return self.entity(responder, entity_id, segment).await;
        }
        self.warn(
            "it answers, but no entity has been seen",
            "a wrong base URL looks the same; name one of its entities with --entity",
        );
    }

    /// Describes the responder's `entities`, and returns the entityID of the first.
    async fn first_of_entities(&mut self, responder: &Responder) -> Option<String> {
        let loaded = responder.all.source().load(None).await;
        match loaded.map(|entry| entry.value) {
            Ok(Some(all)) => {
                self.describe("entities", &all);
                self.documents.push((self.provider.name.clone(), Arc::clone(&all)));
self.held.push(Held::new(Arc::clone(&all), None));
                return Some(all.parsed.entities().first()?.id.to_string());
            }
            Ok(None) if serves_metadata_itself(responder).await => self.findings.push(Finding {
                grade: Grade::Failed,
                ..Finding::warning(
                    &self.provider.name,
                    "this is the URL of a metadata document, and not the base URL of a responder",
                    "give it as aggregate in an [[mdq.upstream]], or end the URL before \"entities\"",
                )
            }),
            Ok(None) if self.needs_entities => self.findings.push(Finding {
                grade: Grade::Failed,
                ..Finding::warning(
                    &self.provider.name,
                    "entities is 404, and the mount's collections and discovery are made from it",
                    "if the URL is right, use the federation's aggregate, or set omit_from_entities",
                )
            }),
            Ok(None) => self.warn(
                "entities is 404",
                "if the URL is right, set omit_from_entities",
            ),
            Err(failure) => self.findings.push(failure.finding(&self.provider.name)),
        }
        None
    }

    /// Warns of the names and patterns that would keep nothing in reserve.
    async fn preload(&mut self, responder: &Responder, preload: &Preload) {
        if let Some((_, all)) = self.documents.first() {
            let rules = preload_rules(&preload.patterns_unused_in(&all.parsed));
            self.findings
                .extend(warn_of_unused(&self.provider.name, &rules));
        }
        for name in preload.names().take(MOST_TRIED) {
            let Some(wanted) = preload::wanted(name) else {
                continue;
            };
            let text = match responder.fetch(&wanted).load(None).await {
                Ok(entry) if entry.value.is_some() => continue,
                Ok(_) => format!("{name} cannot be preloaded: it is not found"),
                Err(failure) => format!("{name} cannot be preloaded: {failure}"),
            };
            self.warn(
                text,
                "preload takes entityIDs, letter by letter, and patterns with *",
            );
        }
    }

    /// Asks for one entity by name and by hash.
    async fn entity(&mut self, responder: &Responder, entity_id: &str, segment: Segment<'_>) {
        let by_name = Wanted::identified(segment);
        let by_hash = Wanted::Hash(by_name.subject());
        let mut missed = Vec::new();
        for (form, wanted) in [("by name", by_name), ("by hash", by_hash)] {
            let Some(entry) = responder.fetch(&wanted).probe(self.findings).await else {
                continue;
            };
            match &entry.value {
                Some(document) => {
                    self.describe(&format!("{entity_id} {form}"), document);
                    let named = (self.provider.name.clone(), Arc::clone(document));
                    self.findings.extend(of_faults(&[named], self.now));
                }
                None => missed.push(form),
            }
        }
        let text = format!("{entity_id} is not found {}", missed.join(" or "));
        match missed.len() {
            0 => {}
            1 => self.warn(
                text,
                "clients that ask this way get a 404; if there is an aggregate, serve that instead",
            ),
            _ => self.findings.push(Finding {
                grade: Grade::Failed,
                ..Finding::warning(&self.provider.name, text, CHECK_BASE)
            }),
        }
    }

    fn describe(&mut self, what: &str, document: &Metadata) {
        let count = entities(document.parsed.entities().len());
        let signature = match self.provider.rules.verifier {
            Some(_) => ", signature verified",
            None => "",
        };
        let expiry = match document.bounds.expiry {
            Timestamp::NEVER => "no validUntil".into(),
            expiry => format!("valid until {expiry}"),
        };
        let text = format!("{what}: {count}{signature}, {expiry}");
        self.findings.push(Finding::good(&self.provider.name, text));
    }

    /// Says what the guards will do, since a probe has no earlier version to compare with.
    fn describe_guards(&mut self) {
        let guards = self.provider.rules.guards;
        if let Some(percent) = guards.max_shrink {
            let count: usize = self
                .documents
                .iter()
                .map(|(_, each)| each.parsed.entities().len())
                .sum();
            let text = format!(
                "max_shrink holds back a version that loses more than {}",
                entities(count * usize::from(percent) / 100)
            );
            self.findings.push(Finding::good(&self.provider.name, text));
        }
        let is_undated = |(_, each): &Named| {
            each.parsed.created.is_none() && each.parsed.valid_until == Timestamp::NEVER
        };
        if guards.refuse_older && self.documents.iter().all(is_undated) {
            self.warn(
                "refuse_older has no creationInstant or validUntil to go by",
                "ask its publisher for one, or remove the setting",
            );
        }
    }

    fn warn(&mut self, text: impl Into<String>, remedy: &'static str) {
        let finding = Finding::warning(&self.provider.name, text, remedy);
        self.findings.push(finding);
    }
}

/// Whether the base URL, without the slash that it was given, answers with SAML metadata.
async fn serves_metadata_itself(responder: &Responder) -> bool {
    let Ok(url) = Url::parse(responder.upstream.name().trim_end_matches('/')) else {
        return false;
    };
    let target = Target::At(url.into(), Reach::Anywhere);
    let mut request = Request::get(target, HeaderValue::from_static("*/*"));
    request.bulk = Bulk::Aggregate;
    let Ok(response) = responder.upstream.first().send(&request).await else {
        return false;
    };
    // A responder's start page may mention the namespace, but does not declare it.
    let declarations =
        ['"', '\''].map(|quote| format!("={quote}urn:oasis:names:tc:SAML:2.0:metadata"));
    response.status.is_success()
        && declarations
            .iter()
            .any(|text| memmem::find(&response.body, text.as_bytes()).is_some())
}

fn of_faults(documents: &[Named], now: Timestamp) -> Vec<Finding> {
    let faults = faults(documents, now);
    let kinds = faults.chunk_by(|one, other| one.kind == other.kind);
    let named = kinds.flat_map(|alike| alike.iter().take(MOST_NAMED));
    named
        .map(|fault| Finding::warning(fault.place, fault.text(), fault.remedy()))
        .collect()
}

fn warn_of_unused(subject: &str, rules: &[String]) -> Option<Finding> {
    let concern = unused_rules(subject, rules)?;
    Some(Finding::warning(subject, concern.cause, concern.remedy))
}

fn entities(count: usize) -> String {
    match count {
        1 => "1 entity".into(),
        _ => format!("{count} entities"),
    }
}

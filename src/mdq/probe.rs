//! `metagate check` for MDQ upstreams.

use std::sync::Arc;

use super::{
    Mdq,
    source::{Metadata, Source},
    wanted::Wanted,
};
use crate::{
    base_url::Segment,
    cache::{Origin, Source as _},
    clock::Timestamp,
    report::{Finding, Probe},
    upstream::Upstream,
};

impl Mdq {
    pub async fn probe(&self, probe: &Probe) -> Vec<Finding> {
        let mut findings = Vec::new();
        for source in &self.sources {
            match &source.responder {
                Some(responder) if probe.network => source.probe_responder(responder, probe, &mut findings).await,
                None if probe.network || matches!(source.all.source().origin(), Origin::File(..)) => {
                    let aggregate = source.all.source().probe(&mut findings).await.and_then(|entry| entry.value);
                    findings.extend(aggregate.map(|aggregate| source.describe("the aggregate", &aggregate)));
                }
                _ => {}
            }
            if source.rules.verifier.is_none() && probe.network {
                findings.push(Finding::warning(&source.name, "its signatures are not checked", "set certificate"));
            }
        }
        findings
    }
}

impl Source {
    async fn probe_responder(&self, responder: &Arc<Upstream>, probe: &Probe, findings: &mut Vec<Finding>) {
        let name = &self.name;
        let unknown = Wanted::Hash(Default::default());
        match self.fetch(responder, &unknown).load(None).await {
            Ok(_) => findings.push(Finding::good(name, "it answers, and knows an absence from an entity")),
            Err(failure) => return findings.push(failure.finding(name)),
        }
        let mut entity_id = probe.entity.clone();
        if entity_id.is_none() && !self.omit_from_entities {
            match self.all.source().load(None).await.map(|entry| entry.value) {
                Ok(Some(all)) => {
                    findings.push(self.describe("entities", &all));
                    entity_id = all.facts.entities().first().map(|entity| entity.id.to_string());
                }
                Ok(None) => findings.push(Finding::warning(name, "it offers no aggregate", "set omit_from_entities")),
                Err(failure) => findings.push(failure.finding(name)),
            }
        }
        let Some((id, Ok(segment))) = entity_id.as_ref().map(|id| (id, Segment::new(id.as_bytes()))) else {
            return findings.push(Finding::warning(name, "no entity was looked up", "name one with --entity"));
        };
        let by_name = Wanted::identified(segment);
        let by_hash = Wanted::Hash(by_name.subject());
        for (form, wanted) in [("by name", by_name), ("by hash", by_hash)] {
            match self.fetch(responder, &wanted).probe(findings).await.map(|entry| entry.value) {
                Some(Some(document)) => findings.push(self.describe(&format!("{id} {form}"), &document)),
                Some(None) => findings.push(Finding::warning(
                    name,
                    format!("{id} is not found {form}"),
                    "clients that ask this way get a 404; if there is an aggregate, serve that instead",
                )),
                None => {}
            }
        }
    }

    fn describe(&self, what: &str, document: &Metadata) -> Finding {
        let count = match document.facts.entities().len() {
            1 => "1 entity".into(),
            count => format!("{count} entities"),
        };
        let signature = if self.rules.verifier.is_some() { ", signature verified" } else { "" };
        let expiry = match document.bounds.expiry {
            Timestamp::NEVER => "no validUntil".into(),
            expiry => format!("valid until {expiry}"),
        };
        Finding::good(&self.name, format!("{what}: {count}{signature}, {expiry}"))
    }
}

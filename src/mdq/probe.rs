//! `metagate check` for MDQ upstreams.

use std::sync::Arc;

use super::{
    Mdq,
    source::{Metadata, Source},
    wanted::Wanted,
};
use crate::{
    base_url::Segment,
    cache::Source as _,
    clock::Timestamp,
    report::{Finding, Grade, Probe},
    upstream::Upstream,
};

const CHECK_BASE: &str =
    "if it should have this entity, check the base URL, which ends before \"entities\"";

impl Mdq {
    pub async fn probe(&self, probe: &Probe) -> Vec<Finding> {
        let mut findings = Vec::new();
        for source in &self.sources {
            match &source.responder {
                Some(_)
                    if probe
                        .entity
                        .as_ref()
                        .is_some_and(|id| !source.rules.scope.covers(id.as_bytes())) => {}
                Some(responder) if probe.network => {
                    source
                        .probe_responder(responder, probe, &mut findings)
                        .await
                }
                None if probe.network || source.all.source().is_local() => {
                    let aggregate = source
                        .all
                        .source()
                        .probe(&mut findings)
                        .await
                        .and_then(|entry| entry.value);
                    findings.extend(
                        aggregate.map(|aggregate| source.describe("the aggregate", &aggregate)),
                    );
                }
                _ => {}
            }
            if source.rules.verifier.is_none() && probe.network {
                findings.push(Finding::warning(
                    &source.name,
                    "its signatures are not checked",
                    "set certificate",
                ));
            }
        }
        // With several upstreams, it is enough that one has the entity.
        if self.sources.len() > 1 && findings.iter().any(|finding| finding.grade == Grade::Good) {
            let misses = findings
                .iter_mut()
                .filter(|finding| finding.remedy == Some(CHECK_BASE));
            misses.for_each(|finding| finding.grade = Grade::Warning);
        }
        findings
    }
}

impl Source {
    async fn probe_responder(
        &self,
        responder: &Arc<Upstream>,
        probe: &Probe,
        findings: &mut Vec<Finding>,
    ) {
        let name = &self.name;
        if let Err(failure) = self
            .fetch(responder, &Wanted::Hash(Default::default()))
            .load(None)
            .await
        {
            return findings.push(failure.finding(name));
        }
        let mut entity_id = probe.entity.clone();
        if entity_id.is_none() && !self.omit_from_entities {
            match self.all.source().load(None).await.map(|entry| entry.value) {
                Ok(Some(all)) => {
                    findings.push(self.describe("entities", &all));
                    entity_id = all
                        .parsed
                        .entities()
                        .first()
                        .map(|entity| entity.id.to_string());
                }
                Ok(None) => findings.push(Finding::warning(
                    name,
                    "entities is 404",
                    "if the URL is right, set omit_from_entities",
                )),
                Err(failure) => findings.push(failure.finding(name)),
            }
        }
        let Some((id, Ok(segment))) = entity_id
            .as_ref()
            .map(|id| (id, Segment::new(id.as_bytes())))
        else {
            let remedy = "a wrong base URL looks the same; name one of its entities with --entity";
            return findings.push(Finding::warning(
                name,
                "it answers, but no entity has been seen",
                remedy,
            ));
        };
        let by_name = Wanted::identified(segment);
        let by_hash = Wanted::Hash(by_name.subject());
        let mut missed = Vec::new();
        for (form, wanted) in [("by name", by_name), ("by hash", by_hash)] {
            match self
                .fetch(responder, &wanted)
                .probe(findings)
                .await
                .map(|entry| entry.value)
            {
                Some(Some(document)) => {
                    findings.push(self.describe(&format!("{id} {form}"), &document))
                }
                Some(None) => missed.push(form),
                None => {}
            }
        }
        let not_found = |remedy| {
            Finding::warning(
                name,
                format!("{id} is not found {}", missed.join(" or ")),
                remedy,
            )
        };
        match missed.len() {
            0 => {}
            1 => findings.push(not_found(
                "clients that ask this way get a 404; if there is an aggregate, serve that instead",
            )),
            _ => findings.push(Finding {
                grade: Grade::Failed,
                ..not_found(CHECK_BASE)
            }),
        }
    }

    fn describe(&self, what: &str, document: &Metadata) -> Finding {
        let count = match document.parsed.entities().len() {
            1 => "1 entity".into(),
            count => format!("{count} entities"),
        };
        let signature = if self.rules.verifier.is_some() {
            ", signature verified"
        } else {
            ""
        };
        let expiry = match document.bounds.expiry {
            Timestamp::NEVER => "no validUntil".into(),
            expiry => format!("valid until {expiry}"),
        };
        Finding::good(&self.name, format!("{what}: {count}{signature}, {expiry}"))
    }
}

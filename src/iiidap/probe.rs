//! `metagate check` for a bootstrap table and its nodes.

use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::{
    Iiidap,
    node::{Node, Question},
    table::Table,
};
use crate::{
    cache::{Document, Source},
    report::{Finding, Probe},
};

const NODES_AT_A_TIME: usize = 32;

impl Iiidap {
    pub async fn probe(&self, probe: &Probe) -> Vec<Finding> {
        let mut findings = Vec::new();
        let table = self.probe_table(probe, &mut findings).await;
        if probe.network {
            let directory = self.planner.plan(table.as_deref());
            let asking = stream::iter(directory.nodes()).map(|node| self.probe_node(node));
            findings.extend(asking.buffered(NODES_AT_A_TIME).collect::<Vec<_>>().await);
        }
        findings
    }

    async fn probe_table(
        &self,
        probe: &Probe,
        findings: &mut Vec<Finding>,
    ) -> Option<Arc<Document<Table>>> {
        let fetch = self.table.as_ref()?.source();
        if !probe.network && !fetch.is_local() {
            return None;
        }
        let table = fetch.probe(findings).await?.value?;
        let name = fetch.origin().name();
        let count = table.parsed.services.len();
        findings.push(Finding::good(
            &name,
            format!("the bootstrap table has {count} services"),
        ));
        for reason in &table.parsed.skipped.reasons {
            let text = format!("skipping {reason}");
            findings.push(Finding::warning(&name, text, "tell the table's publisher"));
        }
        Some(table)
    }

    async fn probe_node(&self, node: &Node) -> Finding {
        let fetch = node.fetch(&self.cache, &Question::Help, None);
        match fetch.load(None).await {
            Ok(entry) if entry.value.is_some() => Finding::good(node.name(), "it answers help"),
            Ok(_) => Finding::warning(
                node.name(),
                "it answers help with 404",
                "check that this is its base URL",
            ),
            Err(failure) => failure.finding(node.name()),
        }
    }
}

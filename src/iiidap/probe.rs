//! `metagate check` for a bootstrap table and its nodes.

use futures_util::{StreamExt, stream};

use super::{Iiidap, node::Question};
use crate::{
    cache::Source,
    report::{Finding, Probe},
};

const NODES_AT_A_TIME: usize = 32;

impl Iiidap {
    pub async fn probe(&self, probe: &Probe) -> Vec<Finding> {
        let (mut findings, mut table) = (Vec::new(), None);
        if let Some(fetch) = self.table.as_ref().map(|table| table.source())
            && (probe.network || fetch.is_local())
        {
            let name = fetch.origin().name();
            table = fetch
                .probe(&mut findings)
                .await
                .and_then(|entry| entry.value);
            for table in table.iter().map(|table| &table.parsed) {
                findings.push(Finding::good(
                    &name,
                    format!("the bootstrap table has {} services", table.services.len()),
                ));
                let skipped = |reason| {
                    Finding::warning(
                        &name,
                        format!("skipping {reason}"),
                        "tell the table's publisher",
                    )
                };
                findings.extend(table.skipped.iter().map(skipped));
            }
        }
        if probe.network {
            let directory = self.planner.plan(table.as_deref());
            let asking = stream::iter(directory.nodes()).map(async |node| {
                match node
                    .fetch(&self.cache, &Question::Help, None)
                    .load(None)
                    .await
                {
                    Ok(entry) if entry.value.is_some() => {
                        Finding::good(node.name(), "it answers help")
                    }
                    Ok(_) => Finding::warning(
                        node.name(),
                        "it answers help with 404",
                        "check that this is its base URL",
                    ),
                    Err(failure) => failure.finding(node.name()),
                }
            });
            findings.extend(asking.buffered(NODES_AT_A_TIME).collect::<Vec<_>>().await);
        }
        findings
    }
}

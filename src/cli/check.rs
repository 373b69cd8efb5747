//! `metagate check`: what works, and what to fix.

use std::sync::Arc;

use super::{CommandError, print};
use crate::{
    cache::Cache,
    clock::Clock,
    config::Flags,
    report::{Finding, Grade, Probe},
    server::Gateway,
    text::printable,
    upstream::Network,
};

/// The arguments of `check`.
#[derive(clap::Args)]
pub struct Options {
    /// Contact each upstream, and check its connection, signatures, expiry and cache headers
    #[arg(long)]
    probe: bool,

    /// Look this entity up at MDQ responders, instead of downloading their aggregates
    #[arg(long, value_name = "ENTITY_ID", requires = "probe")]
    entity: Option<String>,

    #[command(flatten)]
    flags: Flags,
}

pub(super) async fn run(options: Options) -> Result<(), CommandError> {
    let config = options.flags.load()?;
    // Without the stores, so that it can run beside a proxy that has them open.
    let network = Network::new(Clock::default(), config.limits);
    let cache = Arc::new(Cache::in_memory(&config, network));
    let gateway = Gateway::new(&config, &cache, None)?;
    let probe = Probe {
        network: options.probe,
        entity: options.entity,
    };
    let mut failures = 0;
    for mount in &gateway.mounts {
        print(&format!("{} {}\n", mount.protocol(), mount.name));
        let findings = mount.probe(&probe).await;
        failures += findings
            .iter()
            .filter(|finding| finding.grade == Grade::Failed)
            .count();
        print_by_upstream(mount.origins(), &findings);
    }
    let certificates = gateway.certificates();
    if !certificates.is_empty() {
        print("certificates\n");
        let findings: Vec<_> = certificates
            .iter()
            .map(|own| own.finding(cache.now()))
            .collect();
        print_by_upstream(Vec::new(), &findings);
    }
    if failures > 0 {
        return Err(CommandError::Failed(format!(
            "{failures} of the checks failed"
        )));
    }
    print(if probe.network {
        "The configuration is valid, and no probe failed.\n"
    } else {
        "The configuration is valid.\n"
    });
    Ok(())
}

/// Lists each of `upstreams`, and any other that a finding names, with its distinct findings.
fn print_by_upstream(mut upstreams: Vec<String>, findings: &[Finding]) {
    for finding in findings {
        if !upstreams.contains(&finding.upstream) {
            upstreams.push(finding.upstream.clone());
        }
    }
    for upstream in upstreams {
        let own = findings.iter().filter(|own| own.upstream == upstream);
        let mut lines = Vec::new();
        for line in own.map(describe) {
            if !lines.contains(&line) {
                lines.push(line);
            }
        }
        print(&format!("  {}\n{}", printable(&upstream), lines.concat()));
    }
}

fn describe(finding: &Finding) -> String {
    let grade = match finding.grade {
        Grade::Good => "ok",
        Grade::Warning => "warning",
        Grade::Failed => "FAILED",
    };
    let remedy = finding
        .remedy
        .map(|remedy| format!("             → {remedy}\n"))
        .unwrap_or_default();
    format!("    {grade:<9}{}\n{remedy}", printable(&finding.text))
}

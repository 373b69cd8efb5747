//! `metagate check`: what works, and what to fix.

use std::sync::Arc;

use super::{CommandError, explanation, print};
use crate::{
    cache::{Cache, try_redis},
    clock::Clock,
    config::{Config, Flags},
    report::{Finding, Grade, Probe},
    server::Gateway,
    text::printable,
    upstream::Network,
};

const PROXY_VARIABLES: [&str; 6] = [
    "HTTPS_PROXY",
    "https_proxy",
    "HTTP_PROXY",
    "http_proxy",
    "ALL_PROXY",
    "all_proxy",
];

/// The arguments of `check`.
#[derive(clap::Args)]
pub struct Options {
    /// Contact each upstream and Redis, and check its connection, signatures, expiry and cache headers
    #[arg(long)]
    probe: bool,

    /// Explain what clients get for this entity, instead of downloading MDQ responders' aggregates
    #[arg(long, value_name = "ENTITY_ID", requires = "probe")]
    entity: Option<String>,

    /// Check only what a start or a reload needs, and read no local metadata
    #[arg(long, conflicts_with = "probe")]
    settings_only: bool,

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
    let doubts = config.doubts();
    let mut failures = print_section("settings", &doubts);
    let mut is_served = false;
    let mounts = if options.settings_only {
        &[][..]
    } else {
        &gateway.mounts
    };
    for mount in mounts {
        print(&format!("{} {}\n", mount.protocol(), mount.name));
        failures += print_by_upstream(mount.origins(), &mount.probe(&probe).await);
        if let Some(entity) = &probe.entity {
            let explained = mount.explain(entity.trim(), &cache.network.clock).await;
            is_served |= explained.answer.status == http::StatusCode::OK;
            print(&explanation::describe(&explained));
        }
    }
    if probe.network {
        failures += print_section("redis", probe_redis(&config).await.as_slice());
        failures += print_section("environment", ignored_proxy(&config).as_slice());
    }
    let certificates = gateway.certificates();
    let findings: Vec<_> = certificates
        .iter()
        .map(|own| own.finding(cache.now()))
        .collect();
    print_section("certificates", &findings);
    if failures > 0 {
        return Err(CommandError::Failed(format!(
            "{failures} of the checks failed"
        )));
    }
    if probe.entity.is_some() && !is_served {
        return Err(CommandError::Failed("no mount serves this entity".into()));
    }
    print(if probe.network {
        "The configuration is valid, and no probe failed.\n"
    } else {
        "The configuration is valid.\n"
    });
    Ok(())
}

async fn probe_redis(config: &Config) -> Option<Finding> {
    let settings = config.redis.as_ref()?;
    let name = settings.url.to_string();
    Some(match try_redis(settings).await {
        Ok(()) => Finding::good(&name, "it takes every command that the store uses"),
        Err(error) => Finding {
            grade: Grade::Failed,
            ..Finding::warning(
                &name,
                error,
                "check its URL, the password, and the user's permissions",
            )
        },
    })
}

/// Other programs on this machine may reach an upstream only because they follow such a variable.
/// Its value is not shown, since it may hold a password.
fn ignored_proxy(config: &Config) -> Option<Finding> {
    let upstreams = config.upstream_settings();
    if upstreams.iter().any(|settings| settings.proxy.is_some()) {
        return None;
    }
    let variable = PROXY_VARIABLES
        .into_iter()
        .find(|name| std::env::var_os(name).is_some_and(|value| !value.is_empty()))?;
    Some(Finding::warning(
        variable,
        "it is set, but is ignored: upstreams are dialled directly",
        "if they need an egress proxy, set proxy.url under [upstream]",
    ))
}

/// Prints `title` and the `findings`, if there are any. Returns how many of them are failures.
fn print_section(title: &str, findings: &[Finding]) -> usize {
    if !findings.is_empty() {
        print(&format!("{title}\n"));
    }
    print_by_upstream(Vec::new(), findings)
}

/// Lists each of `upstreams`, and any other that a finding names, with its distinct findings.
/// Returns how many of the findings are failures.
pub(super) fn print_by_upstream(mut upstreams: Vec<String>, findings: &[Finding]) -> usize {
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
    findings
        .iter()
        .filter(|finding| finding.grade == Grade::Failed)
        .count()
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

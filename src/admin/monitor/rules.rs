//! The rules that turn figures into concerns.

use std::time::Duration;

use crate::{
    admin::history::{History, Served},
    cache::{StaleUse, StoreReport},
    clock::Timestamp,
    report::{Concern, Date, Expiry, Perishable, Trouble, roughly},
    text::counted,
    upstream::{Condition, HealthReport},
};

/// The verdict follows what has happened within this time.
pub const RECENT: Duration = Duration::from_mins(RECENT_MINUTES as u64);
const RECENT_MINUTES: usize = 5;

/// The shares of failed requests, in percent, from which a mount gets each verdict.
const WARNING_SHARE: u64 = 1;
const FAILING_SHARE: u64 = 25;

const CHECK_UPSTREAM: &str = "run metagate check --probe with this configuration; if the fault is not on this side, tell the upstream's operator";

/// A mount stops `failing` with the first minute of good answers, and is `ok` a few minutes later.
pub fn requests(mount: &str, history: &History, last_failure: Option<&str>) -> Option<Concern> {
    let minutes: Vec<_> = history.minutes().take(RECENT_MINUTES).collect();
    let recent: Served = minutes.iter().copied().sum();
    let latest = minutes.into_iter().find(|minute| minute.total() > 0)?;
    if !has_failed(recent, WARNING_SHARE) {
        return None;
    }
    let cause = format!(
        "{} of {} failed in the last {RECENT_MINUTES} minutes; the latest: {}",
        recent.failed,
        counted(recent.total(), "request", "requests"),
        last_failure.unwrap_or("unknown"),
    );
    let remedy = if latest.failed > 0 {
        "search the status page for an entity that fails: it shows which upstream or limit is at fault"
    } else {
        "none: requests succeed again, and this notice ends within five minutes"
    };
    let concern = Concern::warning(Trouble::RequestsFailing, mount, cause, remedy);
    Some(concern.failing_if(has_failed(recent, FAILING_SHARE) && has_failed(latest, FAILING_SHARE)))
}

fn has_failed(served: Served, percent: u64) -> bool {
    served.failed > 0 && 100 * served.failed >= percent * served.total()
}

/// `since` is when its trouble began.
pub fn upstream(upstream: &HealthReport, since: Date) -> Concern {
    let error = upstream.last_error.as_deref().unwrap_or_default();
    let cause = match upstream.condition {
        Condition::Paused => format!("it asked for a pause at {since}: {error}"),
        Condition::Down => format!("it is down, and has failed since {since}: {error}"),
        _ => format!("its last request failed, as has each since {since}: {error}"),
    };
    let remedy = match upstream.condition {
        Condition::Paused => {
            "none, unless it goes on: then lower budget or max_concurrent, or ask its operator"
        }
        _ => upstream.remedy.unwrap_or(CHECK_UPSTREAM),
    };
    Concern {
        is_logged: upstream.condition != Condition::Failing,
        began: Some(since),
        ..Concern::warning(Trouble::UpstreamFailing, &upstream.name, cause, remedy)
    }
}

/// Tables and redirects can name thousands of servers, so those in trouble make one concern.
pub fn nodes(troubled: &[(&HealthReport, Date)]) -> Option<Concern> {
    let (first, since) = troubled.first()?;
    let first = upstream(first, *since);
    let cause = format!(
        "{} in trouble, among them {}, where {}",
        troubled.len(),
        first.subject,
        first.cause
    );
    Some(Concern {
        subject: "servers that upstreams name".into(),
        cause,
        ..first
    })
}

pub fn rejections(upstream: &str, latest: &str) -> Concern {
    let cause = format!("its documents fail their check; the latest: {latest}");
    let remedy = "after a bad signature, compare the pinned keys with those that the upstream \
                  publishes; otherwise tell its operator";
    Concern::warning(Trouble::DocumentsRejected, upstream, cause, remedy).logged_already()
}

/// A healthy upstream's copies are served stale too: while it is slow, or where it allows that.
pub fn stale(stale: &StaleUse, health: Option<&HealthReport>) -> Option<Concern> {
    if health.is_some_and(|health| !health.is_in_trouble() && health.remedy.is_none()) {
        return None;
    }
    let mut cause = format!(
        "answers from stale copies: {}, up to {} past their lifetime",
        stale.answers,
        roughly(Duration::from_secs(stale.most_overdue_seconds)),
    );
    if let Some(end) = stale.runs_out {
        cause += &format!("; the first of them runs out at {end}");
    }
    let remedy =
        "get the upstream back before the copies run out, or raise stale_if_error; do not purge it";
    let name = &stale.upstream;
    Some(Concern::warning(Trouble::ServedStale, name, cause, remedy))
}

/// A site may have dozens of old certificates. Those make one concern, and those about to end another.
pub fn expiries(expiries: &[Expiry], now: Timestamp) -> Vec<Concern> {
    let mut concerns = Vec::new();
    let mut ended = Vec::new();
    let mut ending = Vec::new();
    for expiry in expiries {
        let list = match expiry.kind {
            Perishable::EntityCertificate if expiry.at <= now => &mut ended,
            Perishable::EntityCertificate => &mut ending,
            _ => &mut concerns,
        };
        list.extend(expiry.concern(now));
    }
    concerns.extend(Concern::joined(ending.into_iter()));
    concerns.extend(Concern::joined(ended.into_iter()));
    concerns
}

pub fn store(store: &StoreReport) -> Option<Concern> {
    if store.up {
        return None;
    }
    let error = store.last_error.as_deref().unwrap_or("it does not answer");
    let cause = format!("the {} store is down: {error}", store.kind);
    let remedy = "get it back, and restart no replica until then: the copies are only in memory";
    Some(Concern::warning(Trouble::StoreDown, &store.location, cause, remedy).logged_already())
}

pub fn connections(limit: usize) -> Concern {
    let cause = format!("all {limit} connections are taken, and new ones are turned away");
    let remedy = "raise limits.connections, or add a replica";
    Concern::warning(Trouble::LimitReached, "limits.connections", cause, remedy).failing_if(true)
}

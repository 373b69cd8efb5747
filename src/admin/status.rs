//! The state of the whole process at one moment. The page, the JSON and the metrics all show this.

use serde::Serialize;

use super::{
    figures::Figures,
    monitor::{Monitor, Problem},
};
use crate::{
    clock::Timestamp,
    report::{Date, Expiry, Perishable, Verdict},
    server::{Places, Proxy},
};

/// The monitor's topic for the last reload.
pub const RELOAD: &str = "reload";

/// The answer of `/status`.
#[derive(Debug, Serialize)]
pub struct Status {
    pub verdict: Verdict,
    /// The worst first.
    pub problems: Vec<Problem>,
    /// The earliest first.
    pub expiries: Vec<ExpiryStatus>,
    pub version: &'static str,
    pub time: Date,
    pub uptime_seconds: u64,
    pub last_reload_successful: bool,
    #[serde(flatten)]
    pub figures: Figures,
}

/// One document or certificate that will run out.
#[derive(Debug, Serialize)]
pub struct ExpiryStatus {
    pub kind: Perishable,
    pub subject: String,
    pub expires: Date,
    /// Whether it should have been renewed by now.
    pub due: bool,
}

impl Status {
    /// Looks at `proxy`, which also brings the `monitor` and the log up to date.
    pub fn of(proxy: &Proxy, monitor: &mut Monitor, places: &Places, started: Timestamp) -> Self {
        let clock = &proxy.cache.network.clock;
        let now = clock.now();
        let mut figures = Figures::of(proxy, places);
        let assessment = monitor.assess(&mut figures, proxy.gateway.load().survey(), clock);
        let worst = assessment.problems.first();
        let expiries = assessment.expiries.into_iter();
        Self {
            verdict: worst.map_or(Verdict::Ok, |worst| worst.concern.severity),
            problems: assessment.problems,
            expiries: expiries.map(|own| ExpiryStatus::of(own, now)).collect(),
            version: env!("CARGO_PKG_VERSION"),
            time: Date(now),
            uptime_seconds: now.since(started).as_secs(),
            last_reload_successful: !monitor.stands(RELOAD),
            figures,
        }
    }
}

impl ExpiryStatus {
    fn of(expiry: Expiry, now: Timestamp) -> Self {
        Self {
            due: expiry.is_due(now),
            kind: expiry.kind,
            expires: Date(expiry.at),
            subject: expiry.subject,
        }
    }
}

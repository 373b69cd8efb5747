//! Why a client gets what it gets for one identifier.

use std::fmt;

use serde::Serialize;

use super::{Date, Description};
use crate::clock::Timestamp;

/// One mount's part of `/explain`.
#[derive(Debug, Serialize)]
pub struct Explanation {
    pub mount: String,
    pub protocol: &'static str,
    pub answer: ClientAnswer,
    /// Only for IIIDAP.
    pub route: Option<Route>,
    /// In order of priority.
    pub upstreams: Vec<Contribution>,
    /// Only for a federation mount that resolves.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub trust_chains: Vec<TrustChain>,
    /// As the upstream that answered describes it.
    pub entity: Option<Description>,
}

/// What a client gets, once the mount has let it in.
#[derive(Debug, Serialize)]
pub struct ClientAnswer {
    /// The path and query of its request.
    pub request: String,
    pub status: u16,
    pub cache: &'static str,
    pub cache_control: Option<String>,
    /// Why there is no document.
    pub reason: Option<String>,
}

/// How an IIIDAP identifier finds its node.
#[derive(Debug, Serialize)]
pub struct Route {
    /// The longest prefix that matches. None if the fallback takes it.
    pub prefix: Option<String>,
    /// `configuration`, `bootstrap table` or `fallback`.
    pub source: &'static str,
    /// The node's base URLs, in the order in which they are tried.
    pub servers: Vec<String>,
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let servers = self.servers.join(", then ");
        match &self.prefix {
            Some(prefix) => write!(f, "the {} sends {prefix} to {servers}", self.source),
            None => write!(f, "no prefix matches, so it goes to the fallback {servers}"),
        }
    }
}

/// One way from an entity up to a trust anchor.
#[derive(Debug, Serialize)]
pub struct TrustChain {
    /// From the subject to the anchor.
    pub entities: Vec<String>,
    /// The link or policy at which it breaks, or the outage that hides it. None if it is valid.
    pub problem: Option<String>,
    /// Each with its type and the reason.
    pub trust_marks_left_out: Vec<String>,
}

impl TrustChain {
    /// What there is to say below its entities, a line each.
    pub fn remarks(&self) -> impl Iterator<Item = String> {
        let verdict = self.problem.clone().unwrap_or_else(|| "valid".into());
        let marks = self.trust_marks_left_out.iter();
        std::iter::once(verdict).chain(marks.map(|mark| format!("trust mark left out: {mark}")))
    }
}

/// One upstream's part in an answer.
#[derive(Debug, Serialize)]
pub struct Contribution {
    pub upstream: String,
    /// Whether the entity comes with all the others, and has no copy of its own.
    #[serde(skip)]
    pub is_feed: bool,
    pub part: Part,
    pub reason: Option<String>,
    #[serde(flatten)]
    pub evidence: Evidence,
}

/// The parts that an upstream can have.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Part {
    OutOfScope,
    NotFound,
    LeftOut,
    /// It failed, and the upstreams below it were asked.
    PassedOver,
    Failed,
    Answered,
    /// It has the entity, but a higher upstream has decided the answer.
    Overridden,
}

impl Part {
    pub fn words(self) -> &'static str {
        match self {
            Self::OutOfScope => "out of scope",
            Self::NotFound => "not found",
            Self::LeftOut => "left out",
            Self::PassedOver => "passed over",
            Self::Failed => "failed",
            Self::Answered => "answered",
            Self::Overridden => "overridden",
        }
    }
}

/// The times and the signature of the document or the 404 that an upstream's part rests on.
#[derive(Debug, Default, Serialize)]
pub struct Evidence {
    /// When the upstream last sent or confirmed it.
    pub fetched: Option<Date>,
    pub fresh_until: Option<Date>,
    /// Until then it is served if its upstream fails.
    pub usable_until: Option<Date>,
    /// Its `validUntil` or `exp`.
    pub expires: Option<Date>,
    /// The key that its signature was checked with. None if it was not checked.
    pub verified_by: Option<String>,
}

impl Evidence {
    /// For an entity that expires before the document that it stands in.
    pub fn expires_at(&mut self, expiry: Timestamp) {
        if let Some(end) = Date::unless_never(expiry) {
            self.expires = Some(end);
            for time in [&mut self.fresh_until, &mut self.usable_until] {
                *time = Some(time.map_or(end, |own| own.min(end)));
            }
        }
    }

    /// Those of its times that are known, each with its name.
    pub fn times(&self) -> impl Iterator<Item = (&'static str, Date)> {
        let all = [
            ("fetched", self.fetched),
            ("fresh until", self.fresh_until),
            ("usable in an outage until", self.usable_until),
            ("expires", self.expires),
        ];
        all.into_iter()
            .filter_map(|(name, date)| Some((name, date?)))
    }
}

/// What one upstream says about an identifier when it is asked alone.
pub struct Inspection {
    /// As if it were the mount's only upstream.
    pub part: Part,
    pub reason: Option<String>,
    pub evidence: Evidence,
    pub entity: Option<Description>,
}

impl Inspection {
    pub fn bare(part: Part, reason: Option<String>) -> Self {
        Self {
            part,
            reason,
            evidence: Evidence::default(),
            entity: None,
        }
    }
}

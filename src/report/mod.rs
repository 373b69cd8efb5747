//! What the parts of the proxy tell an operator about themselves.
//!
//! These types know no protocol. A mount reports its [`Holding`]s, and adds [`Concern`]s and
//! [`Expiry`]s to a [`Survey`], from which the admin listener makes its verdict. `metagate check`
//! collects [`Finding`]s. An [`Explanation`] says why a client gets what it gets, and has the
//! entity as a [`Description`]. The [`Differences`] between two versions go to the [`ChangeLog`].

mod certificate;
mod changes;
mod concern;
mod coverage;
mod description;
mod difference;
mod expiry;
mod explanation;
mod notices;
mod time;

use std::sync::Arc;

use serde::Serialize;

pub use self::{
    certificate::{CertificateSummary, parse_certificate},
    changes::{ChangeLog, NamedChange, RecentChanges, Summary},
    concern::{Concern, Survey, Trouble, Verdict},
    coverage::Coverage,
    description::{Description, Endpoint, Role, RoleKey},
    difference::{Change, ChangeCounts, Comparable, Differences},
    expiry::{Expiry, Perishable},
    explanation::{
        ClientAnswer, Contribution, Evidence, Explanation, Inspection, Part, Route, TrustChain,
    },
    notices::Notices,
    time::{Date, roughly},
};

/// A table, configuration, listing or aggregate that is held beside the memory budget.
#[derive(Debug, Serialize)]
pub struct Holding {
    pub kind: &'static str,
    pub upstream: String,
    pub state: HoldingState,
    /// Services, subordinates or entities.
    pub items: usize,
    pub bytes: usize,
    pub age_seconds: Option<u64>,
    pub last_error: Option<String>,
    /// Until then the copy at hand is served if its upstream fails. None if there is no such end.
    pub usable_until: Option<Date>,
    /// Subordinates read so far by a crawl under way.
    pub crawl_progress: Option<usize>,
    /// If a guard holds a new version back: the entities that would go.
    #[serde(skip)]
    pub held_back: Option<Arc<[String]>>,
    #[serde(skip)]
    pub stake: Stake,
}

/// What fails with a [`Holding`] that is missing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Stake {
    /// Its own upstream's answers.
    #[default]
    Own,
    /// Those, and the merges that it is a part of.
    Merges,
    /// Nothing that the operator insists on.
    Optional,
}

/// Whether a [`Holding`] can be served.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum HoldingState {
    Fresh,
    /// Past its lifetime, and served if its upstream fails.
    Stale,
    /// Never loaded, or too old to serve.
    Missing,
    /// Its upstream forbids caching, so each request loads it anew.
    Uncacheable,
}

impl Holding {
    /// Without its aggregate, table or configuration, an upstream answers nothing. A listing may
    /// well be missing while no client wants it.
    pub fn concern(&self) -> Option<Concern> {
        let error = self.last_error.as_ref()?;
        let is_missing = self.state == HoldingState::Missing;
        let kind = self.kind;
        let until = self
            .usable_until
            .map(|end| format!(", and its copy runs out at {end}"))
            .unwrap_or_default();
        if let Some(lost) = &self.held_back {
            let cause = format!("the {kind} is not refreshed{until}: {error}");
            let remedy = "if the new version is right, accept it on the status page or by purging this upstream; otherwise tell its publisher";
            let concern = Concern::warning(Trouble::HeldBack, &self.upstream, cause, remedy);
            return Some(concern.about(lost.iter().map(String::as_str)));
        }
        let cause = if is_missing {
            format!("there is no usable copy of the {kind}: {error}")
        } else {
            format!("the {kind} cannot be refreshed{until}: {error}")
        };
        let remedy = match self.stake {
            Stake::Merges if is_missing => {
                "run metagate check --probe with this configuration; optional = true lets merges go on without this upstream"
            }
            _ if !self.upstream.contains("://") => "correct the file; it is read again by itself",
            _ => "run metagate check --probe with this configuration, which says what to correct",
        };
        let concern = Concern::warning(Trouble::LoadFailing, &self.upstream, cause, remedy);
        let is_needed = self.kind != "listing" && self.stake != Stake::Optional;
        Some(concern.failing_if(is_missing && is_needed).logged_already())
    }

    /// When its copy runs out, if its upstream is failing.
    pub fn expiry(&self) -> Option<Expiry> {
        let end = self.last_error.as_ref().and(self.usable_until)?;
        Some(Expiry::new(Perishable::StaleCopy, &self.upstream, end.0))
    }
}

/// One result of `metagate check`.
#[derive(Debug)]
pub struct Finding {
    pub upstream: String,
    pub grade: Grade,
    pub text: String,
    pub remedy: Option<&'static str>,
}

/// How good or bad a [`Finding`] is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Grade {
    Good,
    Warning,
    Failed,
}

impl Finding {
    pub fn good(upstream: &str, text: impl Into<String>) -> Self {
        Self {
            upstream: upstream.into(),
            grade: Grade::Good,
            text: text.into(),
            remedy: None,
        }
    }

    pub fn warning(upstream: &str, text: impl Into<String>, remedy: &'static str) -> Self {
        Self {
            grade: Grade::Warning,
            remedy: Some(remedy),
            ..Self::good(upstream, text)
        }
    }
}

/// How far `metagate check` goes.
#[derive(Debug, Default)]
pub struct Probe {
    /// Whether to contact upstreams. Local files are always read.
    pub network: bool,
    /// An entityID to look up at MDQ responders.
    pub entity: Option<String>,
}

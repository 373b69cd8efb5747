//! What is wrong now, or soon will be.

use serde::Serialize;

use super::{Date, Expiry};
use crate::text::printable;

const MOST_ENTITIES: usize = 1000;

/// How the proxy is doing: as badly as its worst [`Concern`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Ok,
    /// Clients are served, but someone should act.
    Warning,
    /// Clients get errors.
    Failing,
}

impl Verdict {
    pub const ALL: [Self; 3] = [Self::Ok, Self::Warning, Self::Failing];

    pub fn label(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Failing => "failing",
        }
    }
}

/// What a [`Concern`] is about. Each has a label in the metrics and a section in the runbook.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Trouble {
    RequestsFailing,
    DocumentsRejected,
    UpstreamFailing,
    LoadFailing,
    ServedStale,
    Expiry,
    EntitiesLeftOut,
    ReserveIncomplete,
    RuleUnused,
    StoreDown,
    ConfigurationNotInForce,
    LimitReached,
    SlashesDecoded,
    EntitiesInvalid,
    HeldBack,
    SuddenChange,
    TokenAway,
}

impl Trouble {
    pub const ALL: [Self; 17] = [
        Self::RequestsFailing,
        Self::DocumentsRejected,
        Self::UpstreamFailing,
        Self::LoadFailing,
        Self::ServedStale,
        Self::Expiry,
        Self::EntitiesLeftOut,
        Self::ReserveIncomplete,
        Self::RuleUnused,
        Self::StoreDown,
        Self::ConfigurationNotInForce,
        Self::LimitReached,
        Self::SlashesDecoded,
        Self::EntitiesInvalid,
        Self::HeldBack,
        Self::SuddenChange,
        Self::TokenAway,
    ];

    pub fn label(self) -> &'static str {
        self.names().0
    }

    /// What the page calls several of this kind.
    pub fn heading(self) -> &'static str {
        self.names().1
    }

    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::RequestsFailing => ("requests_failing", "Mounts with failing requests"),
            Self::DocumentsRejected => ("documents_rejected", "Upstreams with rejected documents"),
            Self::UpstreamFailing => ("upstream_failing", "Upstreams in trouble"),
            Self::LoadFailing => ("load_failing", "Loads failing"),
            Self::ServedStale => ("served_stale", "Upstreams served stale"),
            Self::Expiry => ("expiry", "Expiring or expired"),
            Self::EntitiesLeftOut => ("entities_left_out", "Upstreams with entities left out"),
            Self::ReserveIncomplete => ("reserve_incomplete", "Incomplete reserves"),
            Self::RuleUnused => ("rule_unused", "Rules that match nothing"),
            Self::EntitiesInvalid => ("entities_invalid", "Upstreams with invalid entities"),
            Self::HeldBack => ("held_back", "New versions held back"),
            Self::SuddenChange => ("sudden_change", "Upstreams that shrank or went back"),
            Self::TokenAway => ("token_away", "Signing keys out of reach"),
            Self::StoreDown => ("store_down", "Stores down"),
            Self::ConfigurationNotInForce => ("configuration_not_in_force", "Changes not in force"),
            Self::LimitReached => ("limit_reached", "Limits reached"),
            Self::SlashesDecoded => (
                "slashes_decoded",
                "Mounts behind a proxy that decodes slashes",
            ),
        }
    }
}

/// One item of `problems` in `/status`. What the operator has chosen is never a concern.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Concern {
    pub kind: Trouble,
    pub severity: Verdict,
    /// The mount, upstream, store or file that it is about.
    pub subject: String,
    pub cause: String,
    pub remedy: &'static str,
    /// The identifiers of the entities that it is about, up to a thousand.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub entities: Vec<String>,
    /// When it began, if that was before it was first looked at.
    #[serde(skip)]
    pub began: Option<Date>,
    /// Whether the code that met it has written a line to the log, so that no second one is needed.
    #[serde(skip)]
    pub is_logged: bool,
}

impl Concern {
    pub fn warning(
        kind: Trouble,
        subject: impl Into<String>,
        cause: impl Into<String>,
        remedy: &'static str,
    ) -> Self {
        Self {
            kind,
            severity: Verdict::Warning,
            subject: subject.into(),
            cause: cause.into(),
            remedy,
            entities: Vec::new(),
            began: None,
            is_logged: false,
        }
    }

    pub fn about<'a>(self, entities: impl IntoIterator<Item = &'a str>) -> Self {
        Self {
            entities: Self::list(entities),
            ..self
        }
    }

    /// As many of the `entities` as a concern lists.
    pub fn list<'a>(entities: impl IntoIterator<Item = &'a str>) -> Vec<String> {
        entities
            .into_iter()
            .take(MOST_ENTITIES)
            .map(printable)
            .collect()
    }

    /// The first of several `alike`, with the number and the entities of the others.
    pub fn joined(mut alike: impl ExactSizeIterator<Item = Self>) -> Option<Self> {
        let mut first = alike.next()?;
        if alike.len() > 0 {
            first.cause += &format!(" (and {} more)", alike.len());
        }
        let room = MOST_ENTITIES.saturating_sub(first.entities.len());
        first
            .entities
            .extend(alike.flat_map(|each| each.entities).take(room));
        Some(first)
    }

    pub fn failing_if(mut self, is_failing: bool) -> Self {
        if is_failing {
            self.severity = Verdict::Failing;
        }
        self
    }

    pub fn logged_already(self) -> Self {
        Self {
            is_logged: true,
            ..self
        }
    }
}

/// What the parts of the proxy have to report at one moment.
///
/// It is collected every few seconds, from what is in memory: a survey fetches nothing.
#[derive(Default)]
pub struct Survey {
    pub concerns: Vec<Concern>,
    /// Each is a series in the metrics, so only what the configuration names belongs here.
    pub expiries: Vec<Expiry>,
}

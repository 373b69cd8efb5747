//! How an answer came about and how long it holds, as the reply's headers tell it.

use std::time::Duration;

use http::HeaderValue;
use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;

/// What the cache did. It labels the header, the metric and the log alike.
///
/// An answer made of several parts has the last of their outcomes in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    /// Made here without the cache: a help text, or the refusal of a bad request.
    Local,
    /// Fresh in memory.
    Hit,
    /// Fresh on disk or in Redis.
    Stored,
    /// Expired, and confirmed by the upstream.
    Revalidated,
    /// Expired, and replaced by the upstream.
    Replaced,
    /// Not in the cache, and fetched.
    Miss,
    /// Fetched, and not to be stored.
    Bypass,
    /// Expired, and served because the upstream is slow, failing, or allows it.
    Stale,
    /// The upstream failed, and there was no usable copy.
    Failed,
}

impl Outcome {
    pub const ALL: [Self; 9] = [
        Self::Local,
        Self::Hit,
        Self::Stored,
        Self::Revalidated,
        Self::Replaced,
        Self::Miss,
        Self::Bypass,
        Self::Stale,
        Self::Failed,
    ];

    pub fn label(self) -> &'static str {
        self.names().0
    }

    /// The value of `Cache-Status` (RFC 9211).
    pub fn cache_status(self) -> &'static str {
        self.names().1
    }

    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Local => ("local", "metagate; detail=local"),
            Self::Hit => ("hit", "metagate; hit"),
            Self::Stored => ("stored", "metagate; hit; detail=stored"),
            Self::Revalidated => ("revalidated", "metagate; fwd=stale; detail=revalidated"),
            Self::Replaced => ("replaced", "metagate; fwd=stale; stored; detail=replaced"),
            Self::Miss => ("miss", "metagate; fwd=uri-miss; stored"),
            Self::Bypass => ("bypass", "metagate; fwd=miss; detail=bypass"),
            Self::Stale => ("stale", "metagate; hit; detail=stale"),
            Self::Failed => ("failed", "metagate; fwd=miss; detail=failed"),
        }
    }
}

/// Who may keep an answer, from the most to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Storable {
    Yes,
    /// Only the client.
    Private,
    No,
}

/// How long an answer holds, who may keep it, and how the cache came by it.
#[derive(Clone, Copy, Debug)]
pub struct Validity {
    /// When the answer's age was zero.
    pub born: Timestamp,
    pub fresh_until: Timestamp,
    pub storable: Storable,
    pub outcome: Outcome,
}

impl Validity {
    /// Changes nothing when joined with [`Self::and`].
    pub const NEUTRAL: Self = Self {
        born: Timestamp::NEVER,
        fresh_until: Timestamp::NEVER,
        storable: Storable::Yes,
        outcome: Outcome::Local,
    };

    pub fn local(now: Timestamp, lifetime: Duration) -> Self {
        Self {
            born: now,
            fresh_until: now + lifetime,
            ..Self::NEUTRAL
        }
    }

    pub fn unstorable(now: Timestamp, outcome: Outcome) -> Self {
        Self {
            born: now,
            fresh_until: now,
            storable: Storable::No,
            outcome,
        }
    }

    /// For an answer made of two: as old as the older, and fresh while both are.
    pub fn and(self, other: Self) -> Self {
        Self {
            born: self.born.min(other.born),
            fresh_until: self.fresh_until.min(other.fresh_until),
            storable: self.storable.max(other.storable),
            outcome: self.outcome.max(other.outcome),
        }
    }

    pub fn until(self, end: Timestamp) -> Self {
        Self {
            fresh_until: self.fresh_until.min(end),
            ..self
        }
    }

    /// Gives `max-age=0` to an answer that was made while an upstream failed. A client that kept it
    /// would miss what that upstream has once it is back.
    pub fn provisional_if(self, is_lacking: bool) -> Self {
        if is_lacking {
            self.until(self.born)
        } else {
            self
        }
    }

    pub(super) fn cache_control(&self, private_mount: bool) -> HeaderValue {
        let private = private_mount || self.storable == Storable::Private;
        match (self.storable, private) {
            (Storable::No, false) => HeaderValue::from_static("no-store"),
            (Storable::No, true) => HeaderValue::from_static("private, no-store"),
            (_, false) => max_age("max-age=", self.fresh_until.since(self.born)),
            (_, true) => max_age("private, max-age=", self.fresh_until.since(self.born)),
        }
    }
}

fn max_age(start: &str, lifetime: Duration) -> HeaderValue {
    let mut digits = itoa::Buffer::new();
    let text = [start, digits.format(lifetime.as_secs())].concat();
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static("no-store"))
}

//! Reads the head of a record that release 0.1.0 wrote. The layouts here must never change.

use std::time::Duration;

use serde::Deserialize;

use super::{Content, Head};
use crate::{
    cache::{
        Validators,
        entry::{
            filing::Filing,
            headers::{CacheControl, CacheHeaders},
        },
    },
    clock::{LogicalTime, Timestamp},
    digest::Digest,
    reply::Storable,
};

#[derive(Deserialize)]
struct OldHead {
    freshness: OldFreshness,
    validators: OldValidators,
    form: u8,
    /// None for an absence.
    digest: Option<Digest>,
}

/// Format 1 kept the times that the settings gave. They are worked out anew.
#[derive(Deserialize)]
struct OldFreshness {
    born: Timestamp,
    asked: Timestamp,
    _refresh_at: Timestamp,
    fresh_until: Timestamp,
    _while_revalidate_until: Timestamp,
    _slow_until: Timestamp,
    _slow_wait: Duration,
    _if_error_until: Timestamp,
    _keep_until: Timestamp,
    _storable: Storable,
}

/// [`Validators`] as format 1 has them, in a head and in each page of a listing.
#[derive(Deserialize)]
pub struct OldValidators {
    etag: Option<Box<[u8]>>,
    last_modified: Option<Box<[u8]>>,
    control: CacheControl,
    expires: Option<Timestamp>,
    age: u32,
    path: Option<Box<str>>,
}

impl From<OldValidators> for Validators {
    fn from(old: OldValidators) -> Self {
        Self {
            etag: old.etag,
            last_modified: old.last_modified,
            terms: CacheHeaders {
                control: old.control,
                expires: old.expires,
                age: old.age,
                ..CacheHeaders::default()
            },
            path: old.path,
            ..Self::default()
        }
    }
}

/// Returns the filing and the head in today's form, and the bytes after them.
pub fn read_head(bytes: &[u8]) -> Option<((Filing, Head), &[u8])> {
    let (old, body) = postcard::take_from_bytes::<OldHead>(bytes).ok()?;
    let OldFreshness {
        born,
        asked,
        fresh_until,
        ..
    } = old.freshness;
    let mut validators = Validators::from(old.validators);
    let age = Duration::from_secs(validators.terms.age.into());
    let received = (born + age).max(asked);
    if old.digest.is_none() {
        // The headers of an absence were not kept.
        let lifetime = fresh_until.since(received).as_secs();
        validators.terms.control.max_age = Some(lifetime.try_into().unwrap_or(u32::MAX));
    }
    let filing = Filing {
        asked: LogicalTime::from_micros(asked.micros()),
        form: old.form,
        is_absence: old.digest.is_none(),
        withdrawn: LogicalTime::ZERO,
    };
    let head = Head {
        content: old.digest.map_or(Content::Absence, Content::Value),
        born,
        received,
        validators,
        grants: None,
    };
    Some(((filing, head), body))
}

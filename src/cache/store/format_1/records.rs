//! The records of format 1.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::keys::{FormerKey, Layout};
use crate::{
    cache::{
        Validators,
        entry::{
            filing::Filing,
            headers::{CacheControl, CacheHeaders},
        },
        store::record::{Content, Head, Record},
    },
    clock::{LogicalTime, Timestamp},
    digest::Digest,
    reply::Storable,
    upstream::Reach,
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
struct OldValidators {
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

/// The rows of one page of a listing, which are laid out as they are today.
#[derive(Deserialize, Serialize)]
struct OldRows<'a> {
    digest: Digest,
    size: usize,
    next: Option<(u32, &'a str)>,
    text: &'a str,
    identifiers: Vec<(u32, u32)>,
    changed: Vec<u64>,
    has_statements: bool,
}

/// The record in `bytes`, which lack its preamble, as if it were of the present format.
pub fn read(bytes: &[u8], key: FormerKey) -> Option<Record> {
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
        // Its key covered all mirrors and authorities, so they are those of today.
        grants: None,
    };
    let body = match (old.digest, key.layout) {
        (None, _) => Vec::new(),
        (Some(_), Layout::Document) => document(body).ok()?,
        (Some(_), Layout::Listing) => listing(body).ok()?,
    };
    Some(Record {
        is_converted: true,
        ..Record::whole(filing, head, Bytes::from(body))
    })
}

fn document(bytes: &[u8]) -> postcard::Result<Vec<u8>> {
    let (headers, body) = postcard::take_from_bytes::<(&str, Option<&str>, Reach)>(bytes)?;
    let allow_origin: Option<&str> = None;
    let mut converted = postcard::to_stdvec(&(headers, allow_origin))?;
    converted.extend_from_slice(body);
    Ok(converted)
}

fn listing(bytes: &[u8]) -> postcard::Result<Vec<u8>> {
    let old: Vec<(&str, OldValidators, OldRows<'_>)> = postcard::from_bytes(bytes)?;
    let pages: Vec<_> = old
        .into_iter()
        .map(|(url, validators, rows)| (url, Validators::from(validators), rows))
        .collect();
    let listed_since = Timestamp::EPOCH;
    postcard::to_stdvec(&(pages, listed_since))
}

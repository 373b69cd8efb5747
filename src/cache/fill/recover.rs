//! Taking up a copy that was fetched under other rules, by another replica or before a restart.
//!
//! Such a copy is held to today's rules: its server and the authorities that vouched for it must
//! still be trusted, it must pass the check, and its times are worked out anew.

use std::sync::Arc;

use crate::{
    cache::{
        Entry, Key, Source, Stored, Validators, Value,
        entry::Provenance,
        memory::placement::Sibling,
        store::{Content, Record},
    },
    clock::Timestamp,
    reply::Storable,
    upstream::Failure,
};

/// A copy, without what the rules make of it.
struct Candidate<V> {
    value: Option<Arc<V>>,
    validators: Validators,
    provenance: Provenance,
    born: Timestamp,
    received: Timestamp,
}

/// The entry that `sibling` makes under the rules of `key`, if those check as its own did.
pub fn without_check<S: Source>(
    source: &S,
    key: &Key<S::Value>,
    sibling: &Sibling<S::Value>,
) -> Result<Entry<S::Value>, Failure> {
    if needing_check(source, key, sibling).is_some() {
        return Err(Failure::busy("it has to be checked again"));
    }
    require_trust(source, &sibling.entry.provenance)?;
    Candidate::of(&sibling.entry).into_entry(source)
}

/// The entry that `sibling` makes under the rules of `key`.
pub async fn from_sibling<S: Source>(
    source: &S,
    key: &Key<S::Value>,
    sibling: &Sibling<S::Value>,
) -> Result<Entry<S::Value>, Failure> {
    require_trust(source, &sibling.entry.provenance)?;
    let mut candidate = Candidate::of(&sibling.entry);
    if let Some(value) = needing_check(source, key, sibling) {
        candidate.value = Some(source.check_again(value).await?);
    }
    candidate.into_entry(source)
}

/// The entry that `record` makes. If it holds the `known` value, that needs no second check.
pub async fn from_record<S: Source>(
    source: &S,
    record: Record,
    known: Option<&Arc<S::Value>>,
) -> Result<Entry<S::Value>, Failure> {
    let Record {
        filing,
        head,
        preface,
        body,
        is_own,
        ..
    } = record;
    // A record without grants was given under those of today.
    let grants = head
        .grants
        .or_else(|| Some(source.upstream()?.grants().clone()));
    let provenance = Provenance {
        asked: filing.asked,
        form: filing.form,
        grants,
    };
    require_trust(source, &provenance)?;
    let value = match head.content {
        Content::Withdrawal => return Err(Failure::invalid("the record holds no answer")),
        Content::Absence => None,
        Content::Value(digest) => match known {
            Some(known) if *known.digest() == digest => Some(Arc::clone(known)),
            _ => {
                let stored = Stored {
                    preface,
                    bytes: body,
                    digest: is_own.then_some(digest),
                };
                Some(source.restore(stored).await?)
            }
        },
    };
    let candidate = Candidate {
        value,
        validators: head.validators,
        provenance,
        born: head.born,
        received: head.received,
    };
    candidate.into_entry(source)
}

/// The value of `sibling`, if the rules of `key` may refuse it.
fn needing_check<'a, S: Source>(
    source: &S,
    key: &Key<S::Value>,
    sibling: &'a Sibling<S::Value>,
) -> Option<&'a Arc<S::Value>> {
    let value = sibling.entry.value.as_ref()?;
    let is_known_good = key.rules.checks_like(&sibling.rules) || source.still_accepts(value);
    (!is_known_good).then_some(value)
}

fn require_trust<S: Source>(source: &S, provenance: &Provenance) -> Result<(), Failure> {
    match (source.upstream(), &provenance.grants) {
        (Some(upstream), Some(needed)) if !upstream.grants().cover(needed) => Err(
            Failure::invalid("its server or authority is no longer trusted"),
        ),
        _ => Ok(()),
    }
}

impl<V: Value> Candidate<V> {
    fn of(entry: &Entry<V>) -> Self {
        Self {
            value: entry.value.clone(),
            validators: entry.validators.clone(),
            provenance: entry.provenance.clone(),
            born: entry.freshness.born,
            received: entry.freshness.received,
        }
    }

    fn into_entry<S: Source<Value = V>>(self, source: &S) -> Result<Entry<V>, Failure> {
        let mut freshness =
            source.freshness(self.value.as_deref(), &self.validators, self.received);
        if freshness.storable != Storable::Yes {
            return Err(Failure::invalid("it is not to be stored"));
        }
        // A crawl is as old as its first page, which its headers do not tell.
        freshness.born = freshness.born.min(self.born);
        let mut entry = Entry::new(self.value, freshness, self.validators);
        entry.provenance = self.provenance;
        Ok(entry)
    }
}

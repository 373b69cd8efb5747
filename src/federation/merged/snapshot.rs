//! Getting the listings that one request is answered from.

use futures_util::future::join_all;

use super::merge::{Merge, Share};
use crate::{
    cache::{Answer, Value},
    digest::Fingerprint,
    federation::{
        crawl::{Listing, Selection},
        member::Member,
        wire::{relay_refusal, unavailable},
    },
    reply::{Problem, Validity},
    upstream::Failure,
};

/// The listings that one request is answered from.
pub struct Snapshot {
    pub merge: Merge,
    /// As old as the oldest listing, and fresh while all are.
    pub validity: Validity,
    /// The upstreams that a partial listing lacks.
    pub missing: Vec<String>,
    /// Covers the contents of every listing in it.
    pub inputs: Fingerprint,
}

/// What the cache gave for one upstream.
struct Answers {
    selected: Answer<Listing>,
    everyone: Option<Answer<Listing>>,
}

impl Snapshot {
    /// Asks all `members` at once. One that fails makes the request fail, unless `allows_partial`.
    pub async fn take(
        members: &[Member],
        selection: &Selection,
        allows_partial: bool,
    ) -> Result<Self, Problem> {
        let needs_owners = members.len() > 1 && !selection.filters.is_empty();
        let mut readings = Vec::new();
        for member in members {
            readings.push(read(member, narrow(selection, member)?, needs_owners));
        }
        let results = join_all(readings).await;
        let mut failures = results.iter().filter_map(|result| result.as_ref().err());
        if let Some(refusal) = failures.find_map(relay_refusal) {
            return Err(refusal);
        }

        let may_lack = allows_partial && results.iter().any(Result::is_ok);
        let mut snapshot = Self {
            merge: Merge(Vec::new()),
            validity: Validity::NEUTRAL,
            missing: Vec::new(),
            inputs: Fingerprint::new("snapshot"),
        };
        for (member, result) in members.iter().zip(results) {
            let share = match result {
                Ok(answers) => snapshot.accept(&answers),
                Err(_) if may_lack => {
                    snapshot.missing.push(member.anchor.name().into());
                    Share::default()
                }
                Err(failure) => return Err(unavailable(failure)),
            };
            let selected = share.selected.as_ref();
            if selection.timestamps && selected.is_some_and(|listing| !listing.has_timestamps) {
                return Err(lacks_timestamps(member));
            }
            snapshot.inputs = snapshot
                .inputs
                .with(member.anchor.namespace.fingerprint())
                .with_all(share.selected.as_deref().map(Listing::digest))
                .with_all(share.everyone.as_deref().map(Listing::digest));
            snapshot.merge.0.push(share);
        }
        let is_partial = !snapshot.missing.is_empty();
        snapshot.validity = snapshot.validity.provisional_if(is_partial);
        Ok(snapshot)
    }

    /// Takes the listings out of `answers`, and notes their validity.
    fn accept(&mut self, answers: &Answers) -> Share {
        let everyone = answers.everyone.as_ref();
        for answer in everyone.into_iter().chain([&answers.selected]) {
            self.validity = self.validity.and(answer.validity());
        }
        Share {
            selected: answers.selected.value().cloned(),
            everyone: everyone.and_then(Answer::value).cloned(),
        }
    }
}

async fn read(
    member: &Member,
    selection: Selection,
    needs_owners: bool,
) -> Result<Answers, Failure> {
    let mut everyone = None;
    if needs_owners {
        everyone = Some(member.everyone.get().await?);
    }
    let selected = member.listing(selection).await?;
    Ok(Answers { selected, everyone })
}

/// What of `selection` this upstream can be asked. If it has only the plain list, the claims will
/// come from its statements.
pub fn narrow(selection: &Selection, member: &Member) -> Result<Selection, Problem> {
    if !member.anchor.is_plain() {
        Ok(selection.clone())
    } else if selection.timestamps {
        Err(lacks_timestamps(member))
    } else {
        Ok(selection.without_extras())
    }
}

fn lacks_timestamps(member: &Member) -> Problem {
    let name = member.anchor.name();
    Problem::bad_request(format!("{name} gives no audit timestamps")).coded("unsupported_parameter")
}

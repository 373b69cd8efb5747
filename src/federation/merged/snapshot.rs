//! Getting the listings that one request is answered from.

use futures_util::future::join_all;

use super::merge::{Merge, Share};
use crate::{
    cache::{Answer, Namespace, Value},
    digest::Fingerprint,
    federation::{
        crawl::{Crawl, Listing, Selection},
        member::Member,
        wire::{relay_refusal, unavailable},
    },
    reply::{Problem, Storable, Validity},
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
    /// Whether both show the upstream as it was at one moment, where that matters.
    are_in_step: bool,
}

impl Snapshot {
    /// Asks all `members` at once. One that fails makes the request fail, unless `allows_partial`.
    pub async fn take(
        members: &[Member],
        selection: &Selection,
        allows_partial: bool,
    ) -> Result<Self, Problem> {
        let mut readings = Vec::new();
        for (rank, member) in members.iter().enumerate() {
            let is_above_others = rank + 1 < members.len();
            readings.push(read(member, narrow(selection, member)?, is_above_others));
        }
        let results = join_all(readings).await;
        let mut failures = results.iter().filter_map(|result| result.as_ref().err());
        if let Some(refusal) = failures.find_map(relay_refusal) {
            return Err(refusal);
        }

        let may_lack = allows_partial && results.iter().any(Result::is_ok);
        let mut snapshot = Self::empty();
        for (member, result) in members.iter().zip(results) {
            let share = match result {
                Ok(answers) => snapshot.accept(&answers),
                Err(_) if may_lack => snapshot.do_without(member),
                Err(failure) => return Err(unavailable(failure)),
            };
            let selected = share.selected.as_ref();
            if selection.timestamps && selected.is_some_and(|listing| !listing.has_timestamps) {
                return Err(lacks_timestamps(member));
            }
            snapshot.push(&member.entity.namespace, share);
        }
        let is_partial = !snapshot.missing.is_empty();
        snapshot.validity = snapshot.validity.provisional_if(is_partial);
        Ok(snapshot)
    }

    /// The listing that one `crawl` gives.
    pub async fn of(crawl: Crawl) -> Result<Self, Problem> {
        let namespace = crawl.namespace();
        let selected = crawl
            .get()
            .await
            .map_err(|failure| relay_refusal(&failure).unwrap_or_else(|| unavailable(failure)))?;
        let mut snapshot = Self::empty();
        let share = snapshot.accept(&Answers {
            selected,
            everyone: None,
            are_in_step: true,
        });
        snapshot.push(&namespace, share);
        Ok(snapshot)
    }

    fn empty() -> Self {
        Self {
            merge: Merge(Vec::new()),
            validity: Validity::NEUTRAL,
            missing: Vec::new(),
            inputs: Fingerprint::new("snapshot"),
        }
    }

    fn push<V>(&mut self, upstream: &Namespace<V>, share: Share) {
        self.inputs = self
            .inputs
            .clone()
            .with(upstream.fingerprint())
            .with_all(share.selected.as_deref().map(Listing::digest))
            .with_all(share.everyone.as_deref().map(Listing::digest));
        self.merge.0.push(share);
    }

    /// No lower upstream may speak for the entities that a missing one is known to own.
    fn do_without(&mut self, member: &Member) -> Share {
        self.missing.push(member.name().into());
        let everyone = member.everyone.peek();
        Share {
            selected: None,
            everyone: everyone.and_then(|answer| answer.value().cloned()),
        }
    }

    /// Takes the listings out of `answers`, and notes their validity.
    fn accept(&mut self, answers: &Answers) -> Share {
        let everyone = answers.everyone.as_ref();
        for answer in everyone.into_iter().chain([&answers.selected]) {
            self.validity = self.validity.and(answer.validity());
        }
        self.validity = self.validity.provisional_if(!answers.are_in_step);
        Share {
            selected: answers.selected.value().cloned(),
            everyone: everyone.and_then(Answer::value).cloned(),
        }
    }
}

async fn read(
    member: &Member,
    selection: Selection,
    is_above_others: bool,
) -> Result<Answers, Failure> {
    let needs_everyone =
        !selection.filters.is_empty() && (is_above_others || member.may_list_revoked());
    let mut everyone = None;
    if needs_everyone {
        everyone = Some(member.everyone.get().await?);
    }
    let selected = member.listing(selection.clone()).await?;
    let mut answers = Answers {
        selected,
        everyone,
        are_in_step: true,
    };
    if is_above_others && answers.are_out_of_step() {
        let slow_wait = member.entity.upstream.lifetimes().slow_wait;
        let catching_up = Box::pin(answers.bring_in_step(member, selection));
        let caught_up = matches!(
            tokio::time::timeout(slow_wait, catching_up).await,
            Ok(Ok(()))
        );
        answers.are_in_step = caught_up;
    }
    Ok(answers)
}

impl Answers {
    /// An entity that the unfiltered listing has and the filtered one lacks is taken as not matching.
    /// It may instead have come or gone between the two crawls, and would be lost although it matches at
    /// a lower upstream. That is ruled out if each listing was confirmed after the other last changed.
    fn are_out_of_step(&self) -> bool {
        self.everyone.as_ref().is_some_and(|everyone| {
            predates(&self.selected, everyone) || predates(everyone, &self.selected)
        })
    }

    async fn bring_in_step(
        &mut self,
        member: &Member,
        selection: Selection,
    ) -> Result<(), Failure> {
        let Some(everyone) = &mut self.everyone else {
            return Ok(());
        };
        // If the second to be revalidated has changed, the first is behind again.
        for _ in 0..2 {
            if predates(everyone, &self.selected) {
                *everyone = member.everyone.refresh().await?;
            }
            if predates(&self.selected, everyone) {
                self.selected = Crawl::new(&member.entity, selection.clone())
                    .refresh()
                    .await?;
            }
        }
        Ok(())
    }
}

/// Whether `answer` was last confirmed before `other` changed. One that is not kept has just been crawled.
fn predates(answer: &Answer<Listing>, other: &Answer<Listing>) -> bool {
    let is_kept = answer.validity().storable == Storable::Yes;
    let is_other_kept = other.validity().storable == Storable::Yes;
    is_kept
        && is_other_kept
        && other
            .value()
            .is_some_and(|other| answer.validated() < other.since)
}

/// What of `selection` this upstream can be asked. If it has only the plain list, the claims will
/// come from its statements.
pub fn narrow(selection: &Selection, member: &Member) -> Result<Selection, Problem> {
    if !member.is_plain() {
        Ok(selection.clone())
    } else if selection.timestamps {
        Err(lacks_timestamps(member))
    } else {
        Ok(selection.without_extras())
    }
}

fn lacks_timestamps(member: &Member) -> Problem {
    let name = member.name();
    Problem::bad_request(format!("{name} gives no audit timestamps")).coded("unsupported_parameter")
}

//! Names cannot be bootstrapped, so `name/` and `names` ask every node.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use http::StatusCode;
use tokio::time::{Instant, timeout, timeout_at};

use super::{
    Iiidap,
    directory::Directory,
    identifier::Name,
    message::{self, MEDIA_TYPE, Members},
    node::{Node, Object, Question},
};
use crate::{
    budget::Budget,
    cache::{Answer, Memoized, Namespace, Value, Weigh},
    clock::Clock,
    config::IiidapMount,
    digest::Fingerprint,
    reply::{Call, Problem, Reply, Representation, Validity},
    upstream::Failure,
    work,
};

/// A merge is quick to make again, and may hold personal data.
const KEEP_MERGED: Duration = Duration::from_mins(5);

pub struct Searches {
    deadline: Duration,
    concurrency: usize,
    budget: Budget,
    max_results: usize,
}

impl Searches {
    pub fn new(config: &IiidapMount, clock: &Clock) -> Self {
        Self {
            deadline: config.search_deadline,
            concurrency: config.search_concurrency.get(),
            budget: Budget::new(config.search_budget, clock),
            max_results: config.max_results.get(),
        }
    }
}

/// What a node has said. None until it has.
type Verdict = Option<Result<Answer<Object>, Failure>>;

/// The merged results of a search.
struct Merged {
    /// None if there are no results, and no node says that it left some out.
    body: Option<Representation>,
    is_truncated: bool,
}

impl Weigh for Merged {
    fn weight(&self) -> usize {
        self.body.as_ref().map_or(0, Representation::weight)
    }
}

impl Iiidap {
    /// The first node in table order that has the name wins.
    pub(super) async fn find_name(&self, call: &Call<'_>, name: Name) -> Result<Reply, Problem> {
        let directory = self.directory().await?.0;
        let directory = directory.value()?;
        let has_it = |node: &Node, answer: &Answer<Object>| {
            answer.value().is_some_and(|object| {
                directory.lets_speak(node, object.parsed.other_prefix.as_deref())
            })
        };
        let verdicts = self
            .fan_out(call, directory, &Question::Name(&name), has_it)
            .await?;
        let (mut validity, mut failure) = (Validity::NEUTRAL, None);
        for (node, verdict) in directory.nodes().iter().zip(verdicts) {
            match self.settle(node, verdict) {
                Err(first) => failure = failure.or(Some(first)),
                Ok(answer) => {
                    validity = validity.and(answer.validity());
                    if let Some(object) = answer.value().filter(|_| has_it(node, &answer)) {
                        let validity = validity.provisional_if(failure.is_some());
                        return Ok(call.found(object, validity, None).await);
                    }
                }
            }
        }
        Err(failure.map_or_else(
            || Problem::absent("no node knows this name", validity),
            Into::into,
        ))
    }

    pub(super) async fn search(&self, call: &Call<'_>, pattern: Name) -> Result<Reply, Problem> {
        let current = self.directory().await?.0;
        let directory = current.value()?;
        let verdicts = self
            .fan_out(call, directory, &Question::Search(&pattern), |_, _| false)
            .await?;
        let (mut validity, mut failures, mut answers) = (Validity::NEUTRAL, Vec::new(), Vec::new());
        for (index, (node, verdict)) in directory.nodes().iter().zip(verdicts).enumerate() {
            match self.settle(node, verdict) {
                Err(failure) => failures.push(failure),
                Ok(answer) => {
                    validity = validity.and(answer.validity());
                    answers.extend(answer.value().map(|object| (index, Arc::clone(object))));
                }
            }
        }
        let merged = self
            .merge(call, &pattern, current, answers, failures.len())
            .await?;
        let is_refusal = |failure: &Failure| failure.has_status(StatusCode::UNPROCESSABLE_ENTITY);
        match (
            &merged.body,
            failures.iter().find(|failure| !is_refusal(failure)),
        ) {
            (Some(body), _) => Ok(call
                .found(body, validity.provisional_if(merged.is_truncated), None)
                .await),
            (None, Some(outage)) => Err(outage.clone().into()),
            (None, None) if failures.is_empty() => {
                Err(Problem::absent("no node has a name that matches", validity))
            }
            (None, None) => Err(Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "a node does not support this pattern",
            )),
        }
    }

    /// Asks the nodes in order, a bounded number at a time, until all have answered, the deadline
    /// has passed, or an answer is `decisive` and all before it are in.
    async fn fan_out(
        &self,
        call: &Call<'_>,
        directory: &Directory,
        question: &Question<'_>,
        decisive: impl Fn(&Node, &Answer<Object>) -> bool,
    ) -> Result<Vec<Verdict>, Problem> {
        let (
            nodes,
            Searches {
                deadline,
                concurrency,
                ..
            },
        ) = (directory.nodes(), &self.searches);
        let end = Instant::now() + *deadline;
        // Slow nodes must not keep the rest from being asked. Each gives up its place after its
        // share of half the deadline, and is awaited beside the others.
        let turn = *deadline
            / 2
            / u32::try_from(nodes.len().div_ceil(*concurrency).max(1)).unwrap_or(u32::MAX);
        self.pay_for(call, nodes, question)?;

        let mut verdicts: Vec<Verdict> = nodes.iter().map(|_| None).collect();
        let (mut unasked, mut asking, mut lingering) = (
            nodes.iter().enumerate(),
            FuturesUnordered::new(),
            FuturesUnordered::new(),
        );
        let (mut answered, mut needed) = (0, nodes.len());
        while answered < needed {
            while let Some((index, node)) = (asking.len() < *concurrency)
                .then(|| unasked.next())
                .flatten()
                .filter(|(index, _)| *index < needed)
            {
                let mut ask =
                    Box::pin(async move { (index, node.ask(&self.cache, question).await) });
                asking.push(async move { timeout(turn, &mut ask).await.map_err(|_| ask) });
            }
            let next = async {
                tokio::select! {
                    Some(next) = asking.next() => Some(next),
                    Some(late) = lingering.next() => Some(Ok(late)),
                    else => None,
                }
            };
            match timeout_at(end, next).await {
                Ok(Some(Err(slow))) => lingering.push(slow),
                Ok(Some(Ok((index, verdict)))) => {
                    if nodes
                        .get(index)
                        .zip(verdict.as_ref().ok())
                        .is_some_and(|(node, answer)| decisive(node, answer))
                    {
                        needed = needed.min(index + 1);
                    }
                    verdicts
                        .get_mut(index)
                        .into_iter()
                        .zip([verdict])
                        .for_each(|(slot, verdict)| *slot = Some(verdict));
                    answered += verdicts
                        .iter()
                        .skip(answered)
                        .take_while(|verdict| verdict.is_some())
                        .count();
                }
                Ok(None) | Err(_) => break,
            }
        }
        Ok(verdicts)
    }

    /// A question is paid for if no node has a fresh answer to it. Else a single dead node would
    /// make every repeat cost as much as the first.
    fn pay_for(
        &self,
        call: &Call<'_>,
        nodes: &[Node],
        question: &Question<'_>,
    ) -> Result<(), Problem> {
        if nodes
            .iter()
            .any(|node| node.has_answered(&self.cache, question))
        {
            return Ok(());
        }
        call.pay("search_budget", &self.searches.budget)
    }

    fn settle(&self, node: &Node, verdict: Verdict) -> Result<Answer<Object>, Failure> {
        verdict.unwrap_or_else(|| {
            Err(Failure::timeout("search_deadline", self.searches.deadline).of(node.name()))
        })
    }

    async fn merge(
        &self,
        call: &Call<'_>,
        pattern: &Name,
        directory: Memoized<Directory>,
        answers: Vec<(usize, Arc<Object>)>,
        missing: usize,
    ) -> Result<Arc<Merged>, Failure> {
        let (nesting, max_results) = (self.cache.network.limits.nesting, self.searches.max_results);
        let inputs = Fingerprint::new("merged search")
            .with_number(directory.value()?.serial)
            .with_number(missing as u64);
        let inputs = answers.iter().fold(inputs, |inputs, (node, object)| {
            inputs.with_number(*node as u64).with(object.digest())
        });
        let (size, keep_until) = (
            answers
                .iter()
                .map(|(_, object)| object.representation.body().len())
                .sum(),
            call.now() + KEEP_MERGED,
        );
        let job = move || {
            Ok((
                merge(directory.value()?, &answers, missing, max_results, nesting)?,
                keep_until,
            ))
        };
        let build = || async move { work::by_size(size, job).await? };
        self.cache
            .derive(
                &Namespace::MERGED.variant(inputs).key(pattern.subject),
                build,
            )
            .await
    }
}

/// Results stand in table order, and within a node in its own.
fn merge(
    directory: &Directory,
    answers: &[(usize, Arc<Object>)],
    missing: usize,
    max_results: usize,
    nesting: usize,
) -> Result<Merged, Failure> {
    let (mut results, mut notices) = (Vec::new(), Vec::new());
    let (mut identifiers, mut known_notices) = (HashSet::new(), HashSet::new());
    for (node, object) in answers
        .iter()
        .filter_map(|(index, object)| Some((directory.nodes().get(*index)?, object)))
    {
        let answer = Members::read(object.representation.body(), nesting)?;
        notices.extend(
            answer
                .notices()
                .into_iter()
                .filter(|notice| known_notices.insert(notice.get())),
        );
        let is_new_and_own = |result: &&serde_json::value::RawValue| {
            Members::read(result.get().as_bytes(), nesting).is_ok_and(|result| {
                let suffix = result
                    .identifier
                    .as_ref()
                    .map(|identifier| identifier.split_once('/').map(|parts| parts.1.to_owned()));
                let prefix = result.prefix();
                directory.lets_speak(node, prefix.as_deref())
                    && (prefix.is_none() || identifiers.insert((prefix, suffix)))
            })
        };
        results.extend(
            answer
                .results()
                .filter(is_new_and_own)
                .take(max_results + 1 - results.len()),
        );
    }
    let node_truncated = notices.iter().any(|notice| message::is_truncation(notice));
    let is_capped = results.len() > max_results;
    results.truncate(max_results);
    let lacking = format!(
        "{missing} of {} nodes failed, were too slow, or refused the pattern.",
        directory.nodes().len()
    );
    let own_notices = [
        (missing > 0).then(|| message::truncation("unexplainable reasons", &lacking)),
        is_capped.then(|| {
            message::truncation(
                "excessive load",
                &format!("Only the first {max_results} results are shown."),
            )
        }),
    ];
    notices.extend(own_notices.iter().flatten().map(|notice| &**notice));
    let body = (node_truncated || !results.is_empty())
        .then(|| Representation::made(message::search_results(&results, &notices), MEDIA_TYPE));
    Ok(Merged {
        body,
        is_truncated: node_truncated || is_capped || missing > 0,
    })
}

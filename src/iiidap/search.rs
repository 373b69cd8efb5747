//! Names cannot be bootstrapped, so `name/` and `names` ask every node.

use std::{sync::Arc, time::Duration};

use http::StatusCode;

use super::{
    Iiidap,
    directory::Directory,
    fan_out::FanOut,
    identifier::Name,
    merge::{Merge, Merged},
    node::{Node, Object, Question},
};
use crate::{
    budget::Budget,
    cache::{Answer, Memoized, Namespace},
    clock::Clock,
    config::IiidapMount,
    reply::{Call, Precedence, Problem, Reply, Validity},
    upstream::Failure,
    work,
};

/// A merge is quick to make again, and may hold personal data.
const KEEP_MERGED: Duration = Duration::from_mins(5);

/// A mount's limits on the questions that go to every node.
pub struct Searches {
    fan_out: FanOut,
    budget: Budget,
    max_results: usize,
}

impl Searches {
    pub fn new(config: &IiidapMount, clock: &Clock) -> Self {
        Self {
            fan_out: FanOut {
                deadline: config.search_deadline,
                concurrency: config.search_concurrency.get(),
            },
            budget: Budget::new(config.search_budget, clock),
            max_results: config.max_results.get(),
        }
    }
}

impl Iiidap {
    /// The first node in table order that has the name wins.
    pub(super) async fn find_name(&self, call: &Call<'_>, name: Name) -> Result<Reply, Problem> {
        let (directory, _) = self.directory().await?;
        let directory = directory.value()?;
        let nodes = directory.nodes();
        let question = Question::Name(&name);
        self.pay_for(call, nodes, &question)?;
        let verdicts = self
            .searches
            .fan_out
            .ask(&self.cache, nodes, &question, |node, answer| {
                own_object(directory, node, answer).is_some()
            })
            .await;

        let mut precedence = Precedence::new(call);
        for (node, verdict) in nodes.iter().zip(verdicts) {
            match verdict {
                Ok(answer) => match own_object(directory, node, &answer) {
                    Some(object) => {
                        let validity = precedence.answered(node.name(), answer.validity());
                        return Ok(call.found(object, validity, None).await);
                    }
                    None => precedence.absent(node.name(), answer.validity()),
                },
                Err(failure) => precedence.pass_over(node.name(), failure),
            }
        }
        let validity = precedence.exhausted()?;
        Err(Problem::absent("no node knows this name", validity))
    }

    /// The results of all nodes, merged.
    pub(super) async fn search(&self, call: &Call<'_>, pattern: Name) -> Result<Reply, Problem> {
        let (directory, _) = self.directory().await?;
        let nodes = directory.value()?.nodes();
        let question = Question::Search(&pattern);
        self.pay_for(call, nodes, &question)?;
        let fan_out = &self.searches.fan_out;
        let verdicts = fan_out
            .ask(&self.cache, nodes, &question, |_, _| false)
            .await;

        let mut validity = Validity::NEUTRAL;
        let mut failures = Vec::new();
        let mut answers = Vec::new();
        for (index, verdict) in verdicts.into_iter().enumerate() {
            match verdict {
                Ok(answer) => {
                    validity = validity.and(answer.validity());
                    answers.extend(answer.value().map(|object| (index, Arc::clone(object))));
                }
                Err(failure) => failures.push(failure),
            }
        }
        let merge = Merge {
            answers,
            missing: failures.len(),
            max_results: self.searches.max_results,
            nesting: self.cache.network.limits.nesting,
        };
        let merged = self.merged(&pattern, directory, merge).await?;
        let Some(body) = &merged.body else {
            return Err(no_results(failures, validity));
        };
        let validity = validity.provisional_if(merged.is_truncated);
        Ok(call.found(body, validity, None).await)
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

    /// The outcome of `merge`, from the cache if the same answers were merged before.
    async fn merged(
        &self,
        pattern: &Name,
        directory: Memoized<Directory>,
        merge: Merge,
    ) -> Result<Arc<Merged>, Failure> {
        let inputs = merge.fingerprint(directory.value()?);
        let key = Namespace::MERGED.variant(inputs).key(pattern.subject);
        let keep_until = self.cache.now() + KEEP_MERGED;
        self.cache
            .derive(&key, || async move {
                let merged = work::by_size(merge.size(), move || merge.run(directory.value()?));
                Ok((merged.await??, keep_until))
            })
            .await
    }
}

/// The object in `answer`, unless its identifier is routed to another node.
fn own_object<'a>(
    directory: &Directory,
    node: &Node,
    answer: &'a Answer<Object>,
) -> Option<&'a Arc<Object>> {
    let object = answer.value()?;
    let prefix = object.parsed.other_prefix.as_deref();
    directory.lets_speak(node, prefix).then_some(object)
}

/// Why a search has no results: an outage, else a refusal, else because nothing matches.
fn no_results(failures: Vec<Failure>, validity: Validity) -> Problem {
    const UNSUPPORTED: StatusCode = StatusCode::UNPROCESSABLE_ENTITY;
    if failures.is_empty() {
        return Problem::absent("no node has a name that matches", validity);
    }
    match failures
        .into_iter()
        .find(|failure| !failure.has_status(UNSUPPORTED))
    {
        Some(outage) => outage.into(),
        None => Problem::new(UNSUPPORTED, "a node does not support this pattern"),
    }
}

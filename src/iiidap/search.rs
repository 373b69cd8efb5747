//! Names cannot be bootstrapped, so `name/` and `names` ask every node.

use std::{sync::Arc, time::Duration};

use super::{
    Iiidap,
    directory::Directory,
    fan_out::{FanOut, Verdict},
    identifier::Name,
    merge::{Merge, Merged},
    message::Object,
    node::{Node, Question},
    refusal,
};
use crate::{
    budget::Budget,
    cache::{Answer, Cache, Computed, Keep, Memoized},
    config::IiidapMount,
    reply::{Call, Problem, Reply, Validity},
    upstream::{ErrorAnswer, Failure},
    work,
};

/// A merge is quick to make again, and may hold personal data.
const KEEP_MERGED: Duration = Duration::from_mins(5);

/// A mount's limits on the questions that go to every node.
pub struct Searches {
    fan_out: FanOut,
    budget: Budget,
    max_results: usize,
    merges: Computed<Merged>,
}

impl Searches {
    pub fn new(config: &IiidapMount, cache: &Cache) -> Self {
        Self {
            fan_out: FanOut {
                deadline: config.search_deadline,
                concurrency: config.search_concurrency.get(),
            },
            budget: Budget::new(config.search_budget, &cache.network.clock),
            merges: Computed::new(cache),
            max_results: config.max_results.get(),
        }
    }
}

impl Iiidap {
    /// The first node in table order that has the name wins.
    pub(super) async fn find_name(&self, call: &Call<'_>, name: Name) -> Result<Reply, Problem> {
        let routing = self.routing(None).await?;
        let directory = routing.directory.value()?;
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

        let reason = first_reason(&verdicts);
        let mut precedence = self.precedence(call, routing.no_table);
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
        if let Some(problem) = refusal::relay_worst(precedence.failures()) {
            return Err(problem);
        }
        // A new table may name a node that has it.
        let validity = precedence.exhausted()?.and(routing.validity);
        let absence = Problem::absent("no node knows this name", validity);
        Err(refusal::with_reason(absence, reason.as_ref()))
    }

    /// The results of all nodes, merged.
    pub(super) async fn search(&self, call: &Call<'_>, pattern: Name) -> Result<Reply, Problem> {
        let routing = self.routing(None).await?;
        let nodes = routing.directory.value()?.nodes();
        let question = Question::Search(&pattern);
        self.pay_for(call, nodes, &question)?;
        let fan_out = &self.searches.fan_out;
        let verdicts = fan_out
            .ask(&self.cache, nodes, &question, |_, _| false)
            .await;

        let reason = first_reason(&verdicts);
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
            lacks_table: routing.no_table.is_some(),
            max_results: self.searches.max_results,
            nesting: self.cache.network.limits.nesting,
        };
        let merged = self.merged(routing.directory, merge).await?;
        let Some(body) = &merged.body else {
            failures.extend(routing.no_table);
            if let Some(problem) = refusal::relay_worst(&failures) {
                return Err(problem);
            }
            let validity = validity.and(routing.validity);
            let absence = Problem::absent("no node has a name that matches", validity);
            return Err(refusal::with_reason(absence, reason.as_ref()));
        };
        let validity = validity.provisional_if(merged.is_truncated);
        Ok(call.found(body, validity, None).await)
    }

    /// A question is paid for if no node has a fresh answer to it, or if a node that refused it would
    /// be asked again. An outage costs nothing, or one dead node would use up the budget with repeats.
    fn pay_for(
        &self,
        call: &Call<'_>,
        nodes: &[Node],
        question: &Question<'_>,
    ) -> Result<(), Problem> {
        let cache = &self.cache;
        if nodes.iter().any(|node| node.has_answered(cache, question))
            && !nodes
                .iter()
                .any(|node| node.has_lapsed_refusal(cache, question))
        {
            return Ok(());
        }
        call.pay("search_budget", &self.searches.budget)
    }

    /// The outcome of `merge`, from the cache if the same answers were merged before.
    async fn merged(
        &self,
        directory: Memoized<Directory>,
        merge: Merge,
    ) -> Result<Arc<Merged>, Failure> {
        let inputs = merge.fingerprint(directory.value()?);
        let merging = self.searches.merges.get_or_build(inputs, || async move {
            let merged = work::by_size(merge.size(), move || merge.run(directory.value()?));
            Ok((merged.await??, Keep::For(KEEP_MERGED)))
        });
        Ok(merging.await?.value)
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

/// The first reason that a node gave for a 404.
fn first_reason(verdicts: &[Verdict]) -> Option<ErrorAnswer> {
    verdicts.iter().flatten().find_map(Answer::reason).cloned()
}

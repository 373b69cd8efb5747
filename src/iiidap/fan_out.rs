//! Putting one question to every node, within a deadline.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, timeout, timeout_at};

use super::{
    message::Object,
    node::{Node, Question},
};
use crate::{
    cache::{Answer, Cache},
    upstream::Failure,
};

/// What one node said. If it was too late, that is a time-out.
pub type Verdict = Result<Answer<Object>, Failure>;

/// How many nodes are asked at a time, and how long they all have.
pub struct FanOut {
    pub deadline: Duration,
    pub concurrency: usize,
}

/// What has become of a question to one node.
enum Progress<F> {
    /// The node at this index has answered or failed.
    Done(usize, Verdict),
    /// The node's turn is over, and this future still waits for it.
    Slow(F),
}

impl FanOut {
    /// Asks the nodes in order, and returns a verdict for each.
    ///
    /// It ends when all have answered, when the deadline has passed, or when an answer
    /// `is_decisive` and all those before it are in. A fetch that is left behind goes on in the cache.
    pub async fn ask(
        &self,
        cache: &Arc<Cache>,
        nodes: &[Node],
        question: &Question<'_>,
        is_decisive: impl Fn(&Node, &Answer<Object>) -> bool,
    ) -> Vec<Verdict> {
        let end = Instant::now() + self.deadline;
        let turn = self.turn(nodes.len());
        let mut verdicts = Verdicts::new(nodes.len());
        let mut unasked = nodes.iter().enumerate();
        let mut in_turn = FuturesUnordered::new();
        let mut lingering = FuturesUnordered::new();
        while !verdicts.is_complete() {
            while in_turn.len() < self.concurrency
                && let Some((index, node)) = unasked.next()
                && index < verdicts.needed
            {
                let asking = async move { (index, node.ask(cache, question).await) };
                in_turn.push(take_turn(Box::pin(asking), turn));
            }
            let next = async {
                tokio::select! {
                    Some(progress) = in_turn.next() => Some(progress),
                    Some((index, verdict)) = lingering.next() => Some(Progress::Done(index, verdict)),
                    else => None,
                }
            };
            match timeout_at(end, next).await {
                Ok(Some(Progress::Slow(asking))) => lingering.push(asking),
                Ok(Some(Progress::Done(index, verdict))) => {
                    if let (Some(node), Ok(answer)) = (nodes.get(index), &verdict)
                        && is_decisive(node, answer)
                    {
                        verdicts.needed = verdicts.needed.min(index + 1);
                    }
                    verdicts.set(index, verdict);
                }
                Ok(None) | Err(_) => break,
            }
        }
        let slots = verdicts.slots.into_iter().zip(nodes);
        slots
            .map(|(verdict, node)| verdict.unwrap_or_else(|| Err(self.too_late(node))))
            .collect()
    }

    /// How long a node counts against `concurrency`. Slow nodes must not keep the rest from being
    /// asked, so the turns of all fit into half the deadline.
    fn turn(&self, nodes: usize) -> Duration {
        let rounds = nodes.div_ceil(self.concurrency).max(1);
        self.deadline / 2 / u32::try_from(rounds).unwrap_or(u32::MAX)
    }

    fn too_late(&self, node: &Node) -> Failure {
        Failure::timeout("search_deadline", self.deadline).of(node.name())
    }
}

async fn take_turn<F>(mut asking: F, turn: Duration) -> Progress<F>
where
    F: Future<Output = (usize, Verdict)> + Unpin,
{
    match timeout(turn, &mut asking).await {
        Ok((index, verdict)) => Progress::Done(index, verdict),
        Err(_) => Progress::Slow(asking),
    }
}

/// The verdicts so far, in the order of the nodes.
struct Verdicts {
    slots: Vec<Option<Verdict>>,
    /// How many slots are filled from the start, without a gap.
    filled: usize,
    /// How many slots from the start matter to the answer.
    needed: usize,
}

impl Verdicts {
    fn new(nodes: usize) -> Self {
        Self {
            slots: (0..nodes).map(|_| None).collect(),
            filled: 0,
            needed: nodes,
        }
    }

    fn set(&mut self, index: usize, verdict: Verdict) {
        if let Some(slot) = self.slots.get_mut(index) {
            *slot = Some(verdict);
        }
        while self.slots.get(self.filled).is_some_and(Option::is_some) {
            self.filled += 1;
        }
    }

    fn is_complete(&self) -> bool {
        self.filled >= self.needed
    }
}

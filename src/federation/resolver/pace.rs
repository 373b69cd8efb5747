//! Sharing a thread between a walk and the clients' requests.
//!
//! The scheduler runs all tasks that are ready, and a hit waits for those ahead of it. One step of a
//! walk is short, but hundreds at once, with the fetches that they start, would hold hits up.

use tokio::{sync::Semaphore, task::yield_now};

/// Lets only a few steps begin in each round, which ends when the scheduler next looks at the sockets.
///
/// It waits for no timer, so on an idle thread it costs next to nothing.
pub struct Pace(Semaphore);

impl Pace {
    /// The steps of one round may cost `budget` together.
    pub fn new(budget: usize) -> Self {
        Self(Semaphore::new(budget))
    }

    /// Ends when a step may begin, whose `cost` must be within the budget. Steps begin in the order in
    /// which they came.
    pub async fn turn(&self, cost: u32) {
        let _permits = self.0.acquire_many(cost).await;
        yield_now().await;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    };

    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn another_task_runs_after_every_few_steps() {
        let steps = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&steps);
        tokio::spawn(async move {
            let pace = Pace::new(6);
            let walk = (0..100).map(|_| async {
                pace.turn(3).await;
                counted.fetch_add(1, Relaxed);
            });
            join_all(walk).await;
        });
        let mut seen = 0;
        while seen < 100 {
            yield_now().await;
            let now = steps.load(Relaxed);
            assert!(now - seen <= 4, "steps {seen} to {now} ran in a row");
            seen = now;
        }
    }
}

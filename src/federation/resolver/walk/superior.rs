//! An entity that a walk descends from, and the share of the walk that it may use.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use tokio::sync::Semaphore;

use crate::federation::resolver::reader::Vouched;

/// The entities that are visited at a time in one branch.
pub const MOST_VISITS_IN_BRANCH: usize = 32;

/// An entity whose subordinates are being walked.
pub struct Superior {
    pub vouched: Vouched,
    /// The entities that may be found below it, unless those above it run out first.
    share: usize,
    /// What is left of the share of each superior, from the anchor down to this one.
    allowances: Vec<Arc<AtomicUsize>>,
    pub branch_visits: Arc<Semaphore>,
    /// Set once it has been asked which of its subordinates are intermediates.
    pub asked_for_intermediates: AtomicBool,
}

impl Superior {
    pub fn anchor(vouched: Vouched, max_entities: usize) -> Self {
        Self {
            vouched,
            share: max_entities,
            asked_for_intermediates: false.into(),
            allowances: vec![Arc::new(max_entities.into())],
            branch_visits: Arc::new(Semaphore::new(MOST_VISITS_IN_BRANCH)),
        }
    }

    /// One of its subordinates, which gets half of its share.
    pub fn below(&self, vouched: Vouched) -> Self {
        let share = self.share / 2;
        let mut allowances = self.allowances.clone();
        allowances.push(Arc::new(share.into()));
        let branch_visits = if self.is_anchor() {
            Arc::new(Semaphore::new(MOST_VISITS_IN_BRANCH))
        } else {
            Arc::clone(&self.branch_visits)
        };
        Self {
            vouched,
            share,
            allowances,
            branch_visits,
            asked_for_intermediates: false.into(),
        }
    }

    pub fn id(&self) -> &Arc<str> {
        &self.vouched.entity.id
    }

    pub fn is_anchor(&self) -> bool {
        self.depth() == 0
    }

    pub fn depth(&self) -> usize {
        self.allowances.len().saturating_sub(1)
    }

    /// Takes `count` entities from its allowance and from all above it, if each has that many left.
    pub fn charge(&self, count: usize) -> bool {
        let has_room = self
            .allowances
            .iter()
            .all(|left| left.load(Relaxed) >= count);
        if has_room {
            for left in &self.allowances {
                left.fetch_sub(count, Relaxed);
            }
        }
        has_room
    }
}

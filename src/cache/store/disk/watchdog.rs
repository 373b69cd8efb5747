//! Notices a disk that neither answers nor fails, like a network volume that has gone away.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// Knows when each operation under way began.
pub struct Watchdog {
    /// An operation that takes longer is stalled.
    pub limit: Duration,
    under_way: Arc<Mutex<Vec<Instant>>>,
}

/// An operation under way, until it is dropped.
pub struct Operation {
    began: Instant,
    under_way: Arc<Mutex<Vec<Instant>>>,
}

impl Watchdog {
    pub fn new(limit: Duration) -> Self {
        Self {
            limit,
            under_way: Arc::default(),
        }
    }

    pub fn watch(&self) -> Operation {
        let began = Instant::now();
        self.under_way.lock().push(began);
        Operation {
            began,
            under_way: Arc::clone(&self.under_way),
        }
    }

    pub fn is_stalled(&self) -> bool {
        let under_way = self.under_way.lock();
        under_way.iter().any(|began| began.elapsed() > self.limit)
    }
}

impl Drop for Operation {
    fn drop(&mut self) {
        let mut under_way = self.under_way.lock();
        if let Some(index) = under_way.iter().position(|began| *began == self.began) {
            under_way.swap_remove(index);
        }
    }
}

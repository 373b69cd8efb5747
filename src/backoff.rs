//! The pause before another try, which doubles with each failure in a row.

use std::time::Duration;

/// The bounds of the pauses between the tries of one kind of work.
#[derive(Clone, Copy)]
pub struct Backoff {
    pub first: Duration,
    pub longest: Duration,
}

impl Backoff {
    /// The pause that follows a failure. `last` is that before it, unless the try before succeeded.
    pub fn after(self, last: Option<Duration>) -> Duration {
        let pause = last.map_or(self.first, |last| last.saturating_mul(2));
        pause.min(self.longest)
    }
}

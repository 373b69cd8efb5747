//! Watching a connection for progress, so that one timer per connection replaces one per request.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    task::Poll,
    time::Duration,
};

use crate::config::Limits;

/// How many looks it takes to find a connection idle. It is closed up to one look late.
const LOOKS: u32 = 8;

/// What has happened on one connection since its timer last looked.
#[derive(Default)]
pub struct Traffic {
    /// Requests that are being answered.
    requests: AtomicUsize,
    has_written: AtomicBool,
    /// HTTP/2 bodies that have not been sent in full.
    bodies: AtomicUsize,
    has_sent_of_body: AtomicBool,
    /// Whether the client is not reading what we write.
    is_blocked: AtomicBool,
    /// Whether the next write begins the connection's last answer.
    is_ending: AtomicBool,
    /// Whether it has had an answer, and no byte of another HTTP/1 request since.
    is_between_requests: AtomicBool,
    /// Whether it speaks HTTP/2, whose clients send frames between requests too.
    is_multiplexed: AtomicBool,
    /// How many looks in a row have found it idle.
    idle_looks: AtomicUsize,
}

/// Counts a request as being answered until it is dropped.
pub struct Answering<'a>(&'a Traffic);

/// What one look at a connection finds.
#[derive(Clone, Copy, PartialEq)]
enum Activity {
    /// An answer is being made or sent.
    Busy,
    /// It is kept alive for a further request.
    Idle,
    /// The client has yet to send a whole request.
    AwaitingRequest,
    /// The client has yet to take what we have to send.
    AwaitingReader,
}

impl Traffic {
    pub fn answering(&self, is_multiplexed: bool) -> Answering<'_> {
        self.is_multiplexed.store(is_multiplexed, Relaxed);
        self.idle_looks.store(0, Relaxed);
        self.requests.fetch_add(1, Relaxed);
        Answering(self)
    }

    pub fn begin_body(&self) {
        self.bodies.fetch_add(1, Relaxed);
    }

    pub fn advance_body(&self) {
        self.has_sent_of_body.store(true, Relaxed);
    }

    pub fn end_body(&self) {
        self.bodies.fetch_sub(1, Relaxed);
    }

    pub fn expect_last_answer(&self) {
        self.is_ending.store(true, Relaxed);
    }

    /// True once, for the write that begins the last answer.
    pub fn take_last_answer(&self) -> bool {
        self.is_ending.load(Relaxed) && self.is_ending.swap(false, Relaxed)
    }

    pub fn note_read(&self) {
        if !self.is_multiplexed.load(Relaxed) {
            self.is_between_requests.store(false, Relaxed);
        }
    }

    /// A measure of how long it has been idle. None if it is not.
    pub fn idle_for(&self) -> Option<usize> {
        let is_in_use = self.requests.load(Relaxed) + self.bodies.load(Relaxed) > 0
            || self.is_blocked.load(Relaxed);
        let is_idle = !is_in_use && self.is_between_requests.load(Relaxed);
        is_idle.then(|| self.idle_looks.load(Relaxed))
    }

    pub fn note_write<T>(&self, written: &Poll<T>) {
        self.is_blocked.store(written.is_pending(), Relaxed);
        if written.is_ready() {
            self.has_written.store(true, Relaxed);
        }
    }

    /// Ends when the client has been idle for too long, or slow to send a request or to read an answer.
    pub async fn stalled(&self, limits: &Limits) {
        let step = limits
            .header_timeout
            .min(limits.send_timeout)
            .min(limits.idle_timeout)
            / LOOKS;
        let mut waited = Duration::ZERO;
        let mut was_idle = false;
        loop {
            tokio::time::sleep(step).await;
            let activity = self.look();
            if was_idle && activity != Activity::Idle {
                waited = Duration::ZERO;
            }
            was_idle = activity == Activity::Idle;
            let limit = match activity {
                Activity::Busy => {
                    waited = Duration::ZERO;
                    continue;
                }
                Activity::Idle => {
                    self.idle_looks.fetch_add(1, Relaxed);
                    limits.idle_timeout
                }
                Activity::AwaitingRequest => limits.header_timeout,
                Activity::AwaitingReader => limits.send_timeout,
            };
            waited += step;
            if waited >= limit {
                return;
            }
        }
    }

    /// Bytes from the client are no progress, or one now and then would hold a connection for ever.
    fn look(&self) -> Activity {
        let has_written = self.has_written.swap(false, Relaxed);
        let has_sent_of_body = self.has_sent_of_body.swap(false, Relaxed);
        if self.bodies.load(Relaxed) > 0 && !has_sent_of_body {
            // Whatever else was written, such as the answer to a ping, gets the body no further.
            Activity::AwaitingReader
        } else if has_written || has_sent_of_body {
            Activity::Busy
        } else if self.is_blocked.load(Relaxed) {
            Activity::AwaitingReader
        } else if self.requests.load(Relaxed) > 0 {
            Activity::Busy
        } else if self.is_between_requests.load(Relaxed) {
            Activity::Idle
        } else {
            Activity::AwaitingRequest
        }
    }
}

impl Drop for Answering<'_> {
    fn drop(&mut self) {
        self.0.requests.fetch_sub(1, Relaxed);
        self.0.is_between_requests.store(true, Relaxed);
        // The answer is about to be written.
        self.0.has_written.store(true, Relaxed);
    }
}

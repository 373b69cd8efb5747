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
}

/// Counts a request as being answered until it is dropped.
pub struct Answering<'a>(&'a Traffic);

/// What one look at a connection finds.
enum Activity {
    /// An answer is being made or sent.
    Busy,
    /// The client has yet to send a whole request.
    AwaitingRequest,
    /// The client has yet to take what we have to send.
    AwaitingReader,
}

impl Traffic {
    pub fn answering(&self) -> Answering<'_> {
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

    pub fn note_write<T>(&self, written: &Poll<T>) {
        self.is_blocked.store(written.is_pending(), Relaxed);
        if written.is_ready() {
            self.has_written.store(true, Relaxed);
        }
    }

    /// Ends when the client has taken too long to send a request or to read an answer.
    pub async fn stalled(&self, limits: &Limits) {
        let step = limits.header_timeout.min(limits.send_timeout) / LOOKS;
        let mut idle = Duration::ZERO;
        loop {
            tokio::time::sleep(step).await;
            let limit = match self.look() {
                Activity::Busy => {
                    idle = Duration::ZERO;
                    continue;
                }
                Activity::AwaitingRequest => limits.header_timeout,
                Activity::AwaitingReader => limits.send_timeout,
            };
            idle += step;
            if idle >= limit {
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
        } else {
            Activity::AwaitingRequest
        }
    }
}

impl Drop for Answering<'_> {
    fn drop(&mut self) {
        self.0.requests.fetch_sub(1, Relaxed);
        // The answer is about to be written.
        self.0.has_written.store(true, Relaxed);
    }
}

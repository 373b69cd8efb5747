//! The lines on their way to standard error, and the thread that writes them.

use std::{
    io::{self, Write},
    time::Duration,
};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// Lines beyond this many bytes are dropped, and counted.
const CAPACITY: usize = 2 << 20;

/// After each write, lines that are not urgent gather for this long.
const PAUSE: Duration = Duration::from_millis(25);

/// How long a stop waits for a reader that takes nothing.
const PATIENCE: Duration = Duration::from_secs(1);

/// Whether a line is worth waking the writer for.
#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    AtOnce,
    /// One of a stream. Under load, adding it is no more than a copy.
    Soon,
}

/// A bounded buffer of whole lines.
pub struct Queue {
    state: Mutex<State>,
    has_work: Condvar,
    is_drained: Condvar,
}

struct State {
    bytes: Vec<u8>,
    /// Whether the writer has written everything, and sleeps until it is woken.
    is_idle: bool,
    /// Whether the writer is to skip its next pause.
    is_urgent: bool,
    dropped_lines: usize,
}

impl Queue {
    pub const fn new() -> Self {
        Self {
            state: Mutex::new(State {
                bytes: Vec::new(),
                is_idle: false,
                is_urgent: false,
                dropped_lines: 0,
            }),
            has_work: Condvar::new(),
            is_drained: Condvar::new(),
        }
    }

    pub fn push(&self, line: &[u8], urgency: Urgency) {
        let mut state = self.state.lock();
        if state.bytes.len() + line.len() > CAPACITY {
            state.dropped_lines += 1;
            return;
        }
        state.bytes.extend_from_slice(line);
        state.is_urgent |= urgency == Urgency::AtOnce || state.bytes.len() > CAPACITY / 4;
        if state.is_idle || state.is_urgent {
            state.is_idle = false;
            self.has_work.notify_one();
        }
    }

    pub fn dropped_lines(&self) -> usize {
        self.state.lock().dropped_lines
    }

    /// The writer's thread. The two buffers change places, so neither is allocated again.
    pub fn write_for_ever(&self) {
        let mut batch = Vec::new();
        let mut state = self.state.lock();
        loop {
            while state.bytes.is_empty() {
                state.is_idle = true;
                self.is_drained.notify_all();
                self.has_work.wait(&mut state);
            }
            std::mem::swap(&mut state.bytes, &mut batch);
            state.is_urgent = false;
            MutexGuard::unlocked(&mut state, || {
                let _ = io::stderr().write_all(&batch);
                batch.clear();
            });
            if !state.is_urgent {
                self.has_work.wait_for(&mut state, PAUSE);
            }
        }
    }

    /// Waits until all lines so far are written.
    pub fn flush(&self) {
        let mut state = self.state.lock();
        state.is_urgent = true;
        self.has_work.notify_one();
        (self.is_drained).wait_while_for(&mut state, |state| !state.is_idle, PATIENCE);
    }
}

/// tracing hands over each event's line in one piece.
impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line, Urgency::AtOnce);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

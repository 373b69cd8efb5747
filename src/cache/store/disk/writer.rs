//! The thread that writes to the file in batches, and opens it again after a failure.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{
        Arc,
        mpsc::{Receiver, RecvTimeoutError},
    },
    time::{Duration, Instant},
};

use arc_swap::ArcSwapOption;
use tokio::sync::oneshot;

use super::{
    backlog::Backlog,
    file::{Change, File, OpenError},
    watchdog::Watchdog,
};
use crate::cache::{memory::Contents, store::condition::Condition};

/// Changes wait this long for company, since each commit is a sync.
const BATCH_TIME: Duration = Duration::from_millis(300);
const REOPEN_AFTER: Duration = Duration::from_secs(5);
const EXPIRE_EVERY: Duration = Duration::from_secs(60);
const STALLED_READ: Duration = Duration::from_secs(5);
const STALLED_WRITE: Duration = Duration::from_secs(10);

/// What the writer shares with those who read the file.
pub struct State {
    /// None while the store is down.
    pub file: ArcSwapOption<File>,
    pub condition: Condition,
    pub backlog: Backlog,
    pub reads: Watchdog,
    pub writes: Watchdog,
}

impl State {
    pub fn new(path: &Path) -> Self {
        Self {
            file: ArcSwapOption::empty(),
            condition: Condition::new("disk", path.display()),
            backlog: Backlog::default(),
            reads: Watchdog::new(STALLED_READ),
            writes: Watchdog::new(STALLED_WRITE),
        }
    }

    /// Reports a stall if there is one, and says so.
    pub fn look_for_stall(&self) -> bool {
        for (operation, watchdog) in [("read", &self.reads), ("write", &self.writes)] {
            if watchdog.is_stalled() {
                let limit = humantime::format_duration(watchdog.limit);
                self.condition
                    .set_down(&format!("a {operation} has not ended within {limit}"));
                return true;
            }
        }
        false
    }
}

/// A message to the writer.
pub enum WriteOrder {
    Change(Change),
    /// Write now, and say whether that worked.
    Flush(oneshot::Sender<bool>),
    Close(oneshot::Sender<bool>),
}

/// The only one to change the file.
pub struct Writer {
    state: Arc<State>,
    contents: Arc<Contents>,
    path: PathBuf,
    size: usize,
    batch: Vec<Change>,
    /// When it last tried to open the file.
    opened: Instant,
}

impl Writer {
    pub fn new(state: &Arc<State>, contents: &Arc<Contents>, path: PathBuf, size: usize) -> Self {
        Self {
            state: Arc::clone(state),
            contents: Arc::clone(contents),
            path,
            size,
            batch: Vec::new(),
            opened: Instant::now(),
        }
    }

    /// Opens the file, and takes up the purges and the time that it remembers.
    pub fn open(&mut self) -> Result<(), OpenError> {
        let _operation = self.state.writes.watch();
        self.opened = Instant::now();
        let file = File::open(&self.path, self.size)?;
        let history = file
            .history()
            .map_err(|error| OpenError::Passing(error.to_string()))?;
        self.contents.clock.observe(history.latest);
        self.contents.purge_blocking(history.purges);
        self.state.file.store(Some(Arc::new(file)));
        Ok(())
    }

    pub fn run(mut self, inbox: &Receiver<WriteOrder>) {
        let mut due = Instant::now() + EXPIRE_EVERY;
        loop {
            match inbox.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok(WriteOrder::Change(change)) => {
                    // What must survive a crash waits only for the orders that are queued already.
                    let wait = if change.is_removal() {
                        Duration::from_millis(1)
                    } else {
                        BATCH_TIME
                    };
                    self.batch.push(change);
                    due = due.min(Instant::now() + wait);
                    if Instant::now() < due && !self.state.backlog.is_pressing() {
                        continue;
                    }
                    self.write();
                }
                // An idle disk is not synced, and its records still expire when that is due.
                Ok(WriteOrder::Flush(done))
                    if self.batch.is_empty() && self.state.condition.report().up =>
                {
                    let _ = done.send(true);
                    continue;
                }
                Ok(WriteOrder::Flush(done)) => {
                    let _ = done.send(self.write());
                }
                Ok(WriteOrder::Close(done)) => {
                    let _ = done.send(self.close());
                    return;
                }
                Err(RecvTimeoutError::Timeout) => {
                    self.write();
                }
                Err(RecvTimeoutError::Disconnected) => {
                    self.close();
                    return;
                }
            }
            let wait = if self.batch.is_empty() {
                EXPIRE_EVERY
            } else {
                REOPEN_AFTER
            };
            due = Instant::now() + wait;
        }
    }

    fn close(&mut self) -> bool {
        let is_written = self.write();
        self.state.file.store(None);
        is_written
    }

    fn write(&mut self) -> bool {
        let is_written = self.open_file().is_some_and(|file| self.commit(&file));
        for change in std::mem::take(&mut self.batch) {
            // A record may be lost, but what removes one has to reach the file.
            if !is_written && change.is_removal() {
                self.batch.push(change);
            } else if let Change::Put(_, record) = &change {
                self.state.backlog.remove(record);
            }
        }
        is_written
    }

    fn open_file(&mut self) -> Option<Arc<File>> {
        if self.state.file.load().is_none()
            && self.opened.elapsed() >= REOPEN_AFTER
            && let Err(error) = self.open()
        {
            self.state.condition.set_down(&error.to_string());
        }
        self.state.file.load_full()
    }

    fn commit(&self, file: &File) -> bool {
        let operation = self.state.writes.watch();
        // redb may panic on a file that was damaged while it was open.
        let result = catch_unwind(AssertUnwindSafe(|| file.apply(&self.batch, &self.contents)));
        drop(operation);
        let error = match result {
            Ok(Ok(())) => {
                if !self.state.look_for_stall() {
                    self.state.condition.set_up();
                }
                return true;
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => OpenError::Damaged.to_string(),
        };
        self.state.condition.set_down(&error);
        self.state.file.store(None);
        false
    }
}

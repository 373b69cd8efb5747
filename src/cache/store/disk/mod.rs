//! The disk store: a thread that writes in batches, and reopens the file after a failure.

mod backlog;
mod file;
mod tables;

use std::{
    fs,
    os::unix::fs::DirBuilderExt,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{
        Arc,
        mpsc::{Receiver, RecvTimeoutError, Sender, channel},
    },
    time::{Duration, Instant},
};

use arc_swap::ArcSwapOption;
use tokio::sync::oneshot;

use self::{
    backlog::Backlog,
    file::{Change, File, OpenError},
};
use super::{Claim, Condition, Record, StoreError, record::Encoded};
use crate::{
    cache::{Key, Purge},
    clock::{Clock, Timestamp},
};

/// Changes wait this long for company, since each commit is a sync.
const BATCH_TIME: Duration = Duration::from_millis(300);
const REOPEN_AFTER: Duration = Duration::from_secs(5);
const EXPIRE_EVERY: Duration = Duration::from_secs(60);

/// The records in `cache.dir`. Clones use the same file and writer.
#[derive(Clone)]
pub struct Disk {
    common: Arc<Common>,
    orders: Sender<Order>,
}

struct Common {
    /// None while the store is down.
    file: ArcSwapOption<File>,
    condition: Condition,
    backlog: Backlog,
}

enum Order {
    Change(Change),
    /// Write now, and say whether that worked.
    Flush(oneshot::Sender<bool>),
    Close(oneshot::Sender<bool>),
}

impl Disk {
    pub async fn open(folder: &Path, size: usize, clock: &Clock) -> Result<Self, StoreError> {
        let unusable = |error: &dyn std::fmt::Display| {
            StoreError(format!(
                "cannot use {} as cache.dir: {error}",
                folder.display()
            ))
        };
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)
            .map_err(|error| unusable(&error))?;
        let path = folder.join("cache.redb");
        let common = Arc::new(Common {
            file: ArcSwapOption::empty(),
            condition: Condition::new("disk", path.display()),
            backlog: Backlog::default(),
        });
        let (orders, inbox) = channel();
        let (opened, opening) = oneshot::channel();
        let mut writer = Writer {
            common: Arc::clone(&common),
            path,
            size,
            clock: clock.clone(),
            batch: Vec::new(),
            tried: None,
        };
        let work = move || {
            let _ = opened.send(
                writer
                    .open()
                    .map(|file| writer.common.file.store(Some(file))),
            );
            writer.run(&inbox);
        };
        std::thread::Builder::new()
            .name("disk-store".into())
            .spawn(work)
            .map_err(|error| unusable(&error))?;
        match opening.await {
            Ok(Err(OpenError::Unusable(reason))) => Err(unusable(&reason)),
            _ => Ok(Self { common, orders }),
        }
    }

    pub fn condition(&self) -> &Condition {
        &self.common.condition
    }

    pub async fn claim(&self, key: &Key, known: Timestamp) -> Option<Claim> {
        let (file, key) = (self.common.file.load_full()?, *key);
        let read = move || Record::decode(&file.get(&key, known).ok()??);
        let record = tokio::task::spawn_blocking(read).await.ok()??;
        let asked = record.head.freshness.asked;
        (asked > known).then_some(Claim::Newer(asked, Some(Box::new(record))))
    }

    pub fn put(&self, key: &Key, record: &Encoded) {
        if self.common.backlog.add(record) {
            let _ = self
                .orders
                .send(Order::Change(Change::Put(*key, record.clone())));
        }
    }

    pub async fn remove(&self, key: &Key) {
        let _ = self.orders.send(Order::Change(Change::Remove(*key)));
        self.command(Order::Flush).await;
    }

    pub async fn purge(&self, purges: Vec<Purge>) -> bool {
        let _ = self.orders.send(Order::Change(Change::Purge(purges)));
        self.command(Order::Flush).await
    }

    pub async fn close(&self) {
        self.command(Order::Close).await;
    }

    async fn command(&self, order: fn(oneshot::Sender<bool>) -> Order) -> bool {
        let (done, outcome) = oneshot::channel();
        self.orders.send(order(done)).is_ok() && outcome.await.unwrap_or(false)
    }
}

struct Writer {
    common: Arc<Common>,
    path: PathBuf,
    size: usize,
    clock: Clock,
    batch: Vec<Change>,
    /// When the file was last opened.
    tried: Option<Instant>,
}

impl Writer {
    fn open(&mut self) -> Result<Arc<File>, OpenError> {
        let opened = File::open(&self.path, self.size).map(Arc::new);
        match &opened {
            // That ends the start, with a message of its own.
            Err(OpenError::Unusable(_)) if self.tried.is_none() => {}
            Err(error) => self.common.condition.set(Some(error.to_string())),
            Ok(_) => {}
        }
        self.tried = Some(Instant::now());
        opened
    }

    fn run(mut self, inbox: &Receiver<Order>) {
        let mut due = Instant::now() + EXPIRE_EVERY;
        loop {
            match inbox.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok(Order::Change(change)) => {
                    self.batch.push(change);
                    due = due.min(Instant::now() + BATCH_TIME);
                    if Instant::now() < due && !self.common.backlog.is_pressing() {
                        continue;
                    }
                    self.write();
                }
                Ok(Order::Flush(done)) => done.send(self.write()).unwrap_or(()),
                Err(RecvTimeoutError::Timeout) => _ = self.write(),
                Ok(Order::Close(done)) => return done.send(self.close()).unwrap_or(()),
                Err(RecvTimeoutError::Disconnected) => break,
            }
            due = Instant::now()
                + if self.batch.is_empty() {
                    EXPIRE_EVERY
                } else {
                    REOPEN_AFTER
                };
        }
        self.close();
    }

    fn close(&mut self) -> bool {
        let written = self.write();
        self.common.file.store(None);
        written
    }

    fn write(&mut self) -> bool {
        let may_reopen = self
            .tried
            .is_none_or(|tried| tried.elapsed() >= REOPEN_AFTER);
        let file = self
            .common
            .file
            .load_full()
            .or_else(|| may_reopen.then(|| self.open().ok())?);
        let apply = |file: &Arc<File>| {
            // redb may panic on a file that was damaged while it was open.
            let result = catch_unwind(AssertUnwindSafe(|| {
                file.apply(&self.batch, self.clock.now())
                    .map_err(|error| error.to_string())
            }));
            let error = result
                .unwrap_or_else(|_| Err("the file is damaged".into()))
                .err();
            let written = error.is_none();
            self.common.condition.set(error);
            written
        };
        let written = file.as_ref().is_some_and(apply);
        self.common.file.store(file.filter(|_| written));
        // A record may be lost. A removal or a purge has to reach the file before it is read again.
        self.batch.retain(|change| {
            if let Change::Put(_, record) = change {
                self.common.backlog.remove(record);
            }
            !written && !matches!(change, Change::Put(..))
        });
        written
    }
}

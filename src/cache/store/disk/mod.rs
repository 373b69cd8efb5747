//! The disk store. Reads run on blocking threads and writes on the `writer`'s, so that a slow or
//! stalled disk holds up no one for long.

mod backlog;
mod file;
mod tables;
mod watchdog;
mod writer;

use std::{
    fs,
    os::unix::fs::DirBuilderExt,
    path::Path,
    sync::{
        Arc,
        mpsc::{Sender, channel},
    },
    time::Duration,
};

use tokio::{
    sync::{Semaphore, oneshot},
    time::timeout,
};

use self::{
    file::{Change, OpenError},
    writer::{Order, State, Writer},
};
use super::{
    claim::{Claim, Newer, TimeLimit, Turn},
    condition::StoreReport,
    record::{Encoded, Record},
};
use crate::{
    cache::{Key, Purge, contents::Contents},
    clock::LogicalTime,
};

/// How long a read may delay a fetch.
const BRIEF_READ: Duration = Duration::from_millis(750);
const BULK_READ: Duration = Duration::from_secs(2);

/// So many threads can be lost to a stalled disk.
const CONCURRENT_READS: usize = 32;

/// The records in `cache.dir`. Clones use the same file and writer.
#[derive(Clone)]
pub struct Disk {
    state: Arc<State>,
    read_permits: Arc<Semaphore>,
    orders: Sender<Order>,
}

impl Disk {
    /// Fails only if the operator has to act. A disk that is full or stalled is tried again later.
    pub async fn open(
        folder: &Path,
        size: usize,
        contents: &Arc<Contents>,
    ) -> Result<Self, String> {
        let made = fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder);
        made.map_err(|error| error.to_string())?;
        let path = folder.join("cache.redb");
        let state = Arc::new(State::new(&path));
        let mut writer = Writer::new(&state, contents, path, size);
        let (orders, inbox) = channel();
        let (opened, opening) = oneshot::channel();
        let thread = std::thread::Builder::new().name("disk-store".into());
        let spawned = thread.spawn(move || {
            let _ = opened.send(writer.open());
            writer.run(&inbox);
        });
        spawned.map_err(|error| error.to_string())?;
        match timeout(state.writes.limit, opening).await {
            Ok(Ok(Err(OpenError::Unusable(reason)))) => return Err(reason),
            Ok(Ok(Err(error))) => state.condition.set_down(&error.to_string()),
            Ok(_) => {}
            Err(_) => state.condition.set_down("the file is slow to open"),
        }
        Ok(Self {
            state,
            read_permits: Arc::new(Semaphore::new(CONCURRENT_READS)),
            orders,
        })
    }

    pub fn report(&self) -> StoreReport {
        self.state.look_for_stall();
        self.state.condition.report()
    }

    pub async fn claim(
        &self,
        key: &Key,
        known: LogicalTime,
        time_limit: TimeLimit,
    ) -> Option<Claim> {
        if self.state.look_for_stall() && self.state.reads.is_stalled() {
            return None;
        }
        let limit = match time_limit {
            TimeLimit::Brief => BRIEF_READ,
            TimeLimit::Bulk => BULK_READ,
            TimeLimit::Full => self.state.reads.limit,
        };
        let record = timeout(limit, self.read(*key, known)).await.ok()?.ok()?;
        let newer = record.map(|record| Newer {
            asked: record.filing.asked,
            record: Some(Box::new(Record {
                is_own: true,
                ..record
            })),
        });
        Some(Claim {
            newer,
            turn: Turn::Granted(None),
            recent_timeout: None,
        })
    }

    async fn read(&self, key: Key, known: LogicalTime) -> Result<Option<Record>, Unreadable> {
        let file = self.state.file.load_full().ok_or(Unreadable)?;
        let permit = Arc::clone(&self.read_permits).acquire_owned().await;
        let operation = self.state.reads.watch();
        let reading = tokio::task::spawn_blocking(move || {
            let _held = (permit, operation);
            let bytes = file.get(&key, known).map_err(|_| Unreadable)?;
            Ok(bytes.and_then(|bytes| Record::decode(&bytes)))
        });
        reading.await.map_err(|_| Unreadable)?
    }

    pub fn put(&self, key: &Key, record: &Encoded) {
        if self.state.backlog.add(record) {
            let _ = self
                .orders
                .send(Order::Change(Change::Put(*key, record.clone())));
        }
    }

    pub fn purge(&self, purges: Vec<Purge>) {
        let _ = self.orders.send(Order::Change(Change::Purge(purges)));
    }

    /// Whether all that it was given is written, within the time that a write may take.
    pub async fn flush(&self) -> bool {
        if self.state.look_for_stall() {
            return false;
        }
        let flushed = timeout(self.state.writes.limit, self.command(Order::Flush)).await;
        flushed.unwrap_or(false)
    }

    pub async fn close(&self) {
        self.command(Order::Close).await;
    }

    async fn command(&self, order: fn(oneshot::Sender<bool>) -> Order) -> bool {
        let (done, outcome) = oneshot::channel();
        self.orders.send(order(done)).is_ok() && outcome.await.unwrap_or(false)
    }
}

/// The file is closed, or reading it failed.
struct Unreadable;

//! The disk store. Reads run on the `reader`'s threads and writes on the `writer`'s, so that a slow or
//! stalled disk holds up no one for long.

mod backlog;
mod bodies;
mod file;
mod reader;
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

use bytes::Bytes;
use tokio::{sync::oneshot, time::timeout};

pub use self::file::size_for;
use self::{
    file::{Change, OpenError},
    reader::{Reader, Size},
    writer::{State, WriteOrder, Writer},
};
use super::{
    claim::{Claim, Newer, TimeLimit, Turn},
    condition::StoreReport,
    record::{Encoded, Record},
    stamp::{BodyId, Look},
};
use crate::{
    cache::{Purge, memory::Contents, store::RecordKey},
    clock::LogicalTime,
};

/// The body of a larger value goes into a file of its own.
pub const MOST_WHOLE: usize = 4096;

/// How long a read may delay a fetch.
const BRIEF_READ: Duration = Duration::from_millis(750);
const BULK_READ: Duration = Duration::from_secs(2);

/// The records in `cache.dir`. Clones use the same file and writer.
#[derive(Clone)]
pub struct Disk {
    pub size: usize,
    state: Arc<State>,
    reader: Arc<Reader>,
    orders: Sender<WriteOrder>,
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
            size,
            reader: Arc::new(Reader::new(&state)),
            state,
            orders,
        })
    }

    pub fn report(&self) -> StoreReport {
        self.state.look_for_stall();
        self.state.condition.report()
    }

    pub async fn claim(
        &self,
        key: &RecordKey,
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
        let size = match time_limit {
            TimeLimit::Brief => Size::Small,
            TimeLimit::Bulk | TimeLimit::Full => Size::Unknown,
        };
        let reading = self.reader.read(*key, known, size);
        let record = timeout(limit, reading).await.ok()?.ok()?;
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

    pub async fn body(&self, key: &RecordKey, id: &BodyId) -> Option<Bytes> {
        let (key, id) = (key.present, *id);
        self.reader
            .with_file(move |file| file.bodies.read(&key, &id))
            .await?
    }

    /// It writes first what it has been given. That also opens the file again after a failure.
    pub async fn look(&self, keys: Vec<RecordKey>) -> Vec<Look> {
        let count = keys.len();
        let mut looks = None;
        if count > 0 && self.flush().await {
            looks = self
                .reader
                .with_file(move |file| file.look(&keys).ok())
                .await
                .flatten();
        }
        looks.unwrap_or_else(|| vec![Look::Failed; count])
    }

    pub fn put(&self, key: &RecordKey, record: Encoded) {
        if self.state.backlog.add(&record) {
            let _ = self
                .orders
                .send(WriteOrder::Change(Change::Put(*key, Box::new(record))));
        }
    }

    pub fn purge(&self, purges: Vec<Purge>) {
        let _ = self.orders.send(WriteOrder::Change(Change::Purge(purges)));
    }

    /// Whether all that it was given is written, within the time that a write may take.
    pub async fn flush(&self) -> bool {
        if self.state.look_for_stall() {
            return false;
        }
        let flushed = timeout(self.state.writes.limit, self.command(WriteOrder::Flush)).await;
        flushed.unwrap_or(false)
    }

    pub async fn close(&self) {
        self.command(WriteOrder::Close).await;
    }

    async fn command(&self, order: fn(oneshot::Sender<bool>) -> WriteOrder) -> bool {
        let (done, outcome) = oneshot::channel();
        self.orders.send(order(done)).is_ok() && outcome.await.unwrap_or(false)
    }
}

//! The disk store. Reads run on the `reader`'s threads and writes on the `writer`'s, so that a slow or
//! stalled disk holds up no one for long.

mod backlog;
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

use tokio::{sync::oneshot, time::timeout};

use self::{
    file::{Change, OpenError},
    reader::{Reader, Size},
    writer::{Order, State, Writer},
};
use super::{
    claim::{Claim, Newer, TimeLimit, Turn},
    condition::StoreReport,
    record::{Encoded, Record},
};
use crate::{
    cache::{Purge, memory::Contents, store::RecordKey},
    clock::LogicalTime,
};

/// How long a read may delay a fetch.
const BRIEF_READ: Duration = Duration::from_millis(750);
const BULK_READ: Duration = Duration::from_secs(2);

/// The records in `cache.dir`. Clones use the same file and writer.
#[derive(Clone)]
pub struct Disk {
    state: Arc<State>,
    reader: Arc<Reader>,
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

    pub fn put(&self, key: &RecordKey, record: &Encoded) {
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

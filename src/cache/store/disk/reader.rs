//! Reading records on blocking threads.
//!
//! Waking a thread costs more than reading a small record from the system's page cache. So the small
//! reads that are asked for in one round of the scheduler share a thread and a transaction.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, oneshot},
    task::yield_now,
    time::timeout,
};

use super::{file::File, writer::State};
use crate::{
    cache::store::{
        RecordKey,
        record::{LARGE_BODY, Record},
    },
    clock::LogicalTime,
    work,
};

/// So many threads can be lost to a stalled disk.
const MOST_THREADS: usize = 32;

/// The reads of a batch wait for each other if they have to go to the device, so there are few.
const LARGEST_BATCH: usize = 16;

/// How long reading an aggregate, or the stamps of a whole reserve, may take.
const LONGEST_JOB: Duration = Duration::from_secs(15);

/// The reads that wait for a thread.
pub struct Reader {
    state: Arc<State>,
    threads: Arc<Semaphore>,
    /// While it holds any, a task is about to take them all.
    gathered: Mutex<Vec<Read>>,
}

/// Whether a read may be batched with others.
pub enum Size {
    Small,
    /// The record may be an aggregate, which would hold the others up.
    Unknown,
}

/// The file is closed, or reading it failed.
pub struct Unreadable;

/// One read. Dropping it tells its caller that the file is [`Unreadable`].
struct Read {
    key: RecordKey,
    known: LogicalTime,
    reply: Reply,
}

type Reply = oneshot::Sender<Option<Record>>;

impl Reader {
    pub fn new(state: &Arc<State>) -> Self {
        Self {
            state: Arc::clone(state),
            threads: Arc::new(Semaphore::new(MOST_THREADS)),
            gathered: Mutex::default(),
        }
    }

    /// The record under `key`, if it was asked for after `known`.
    pub async fn read(
        self: &Arc<Self>,
        key: RecordKey,
        known: LogicalTime,
        size: Size,
    ) -> Result<Option<Record>, Unreadable> {
        let (reply, record) = oneshot::channel();
        let read = Read { key, known, reply };
        match size {
            Size::Small => self.gather(read),
            Size::Unknown => self.start(vec![read]).await,
        }
        record.await.map_err(|_| Unreadable)
    }

    /// Runs a longer `job` on a thread of its own. None if the file is closed, or the disk stalls.
    pub async fn with_file<T: Send + 'static>(
        &self,
        job: impl FnOnce(&File) -> T + Send + 'static,
    ) -> Option<T> {
        let permit = Arc::clone(&self.threads).try_acquire_owned().ok()?;
        let file = self.state.file.load_full()?;
        let working = work::blocking(move || {
            let _permit = permit;
            job(&file)
        });
        timeout(LONGEST_JOB, working).await.ok()?.ok()
    }

    fn gather(self: &Arc<Self>, read: Read) {
        let mut gathered = self.gathered.lock();
        gathered.push(read);
        if gathered.len() == 1 {
            tokio::spawn(Arc::clone(self).start_gathered());
        }
    }

    async fn start_gathered(self: Arc<Self>) {
        // The tasks that are ready now may add their reads.
        yield_now().await;
        let mut reads = std::mem::take(&mut *self.gathered.lock());
        while !reads.is_empty() {
            let batch = reads.split_off(reads.len().saturating_sub(LARGEST_BATCH));
            self.start(batch).await;
        }
    }

    /// Ends when a thread has the `batch`, or when its callers have all given up.
    async fn start(&self, mut batch: Vec<Read>) {
        let permit = tokio::select! {
            biased;
            permit = Arc::clone(&self.threads).acquire_owned() => permit,
            () = abandoned(&mut batch) => return,
        };
        let Some(file) = self.state.file.load_full() else {
            return;
        };
        let operation = self.state.reads.watch();
        tokio::task::spawn_blocking(move || {
            let replies = read_all(&file, batch);
            // A caller that has its reply may close the store, which must then free the file's lock.
            drop((file, permit, operation));
            for (reply, record) in replies {
                let _ = reply.send(record);
            }
        });
    }
}

async fn abandoned(batch: &mut [Read]) {
    for read in batch {
        read.reply.closed().await;
    }
}

/// The replies to those reads that succeed. They are sent together, since the first wakes a thread
/// that may take this one's core.
fn read_all(file: &File, batch: Vec<Read>) -> Vec<(Reply, Option<Record>)> {
    let Ok(records) = file.records() else {
        return Vec::new();
    };
    let mut replies = Vec::with_capacity(batch.len());
    for read in batch {
        let found = match &records {
            Some(records) => records.get(&read.key, read.known),
            None => Ok(None),
        };
        if let Ok(bytes) = found {
            let record = bytes.and_then(|bytes| Record::decode(&bytes, read.key.former));
            let record = record.and_then(|record| match record.unread {
                Some(id) if id.length <= LARGE_BODY => {
                    Some(record.completed(file.bodies.read(&read.key.present, &id)?))
                }
                _ => Some(record),
            });
            replies.push((read.reply, record));
        }
    }
    replies
}

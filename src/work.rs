//! Keeps long computations off the threads that answer requests, and bulk work away from logins.
//!
//! There are two queues. [`urgent`] is for short jobs that a login may be waiting for, and for any
//! job that takes a lock which requests take too. [`bulk`] is for whole feeds, merges and listings.

use std::{
    num::NonZero,
    sync::LazyLock,
    thread::{self, available_parallelism},
};

use tokio::{
    sync::{Semaphore, oneshot},
    task::spawn_blocking,
};

/// Work on less input than this costs about as much as handing it to another thread.
pub const SMALL_INPUT: usize = 64 * 1024;

/// No single entity or statement is as large as this, and work on less takes milliseconds.
const BULK_INPUT: usize = 1024 * 1024;

static URGENT_TURNS: LazyLock<Semaphore> = LazyLock::new(turns);
static BULK_TURNS: LazyLock<Semaphore> = LazyLock::new(turns);

/// More than there are cores, so that short jobs get past a long one.
fn turns() -> Semaphore {
    Semaphore::new(2 + available_parallelism().map_or(1, NonZero::get))
}

/// The job panicked, or the process is stopping.
#[derive(Debug, thiserror::Error)]
#[error("a background job was aborted")]
pub struct Aborted;

pub async fn urgent<T: Send + 'static>(
    job: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Aborted> {
    let turn = URGENT_TURNS.acquire().await.map_err(|_| Aborted)?;
    blocking(move || {
        let _turn = turn;
        job()
    })
    .await
}

/// Each job gets a thread of its own, since a thread cannot regain the priority that it gave up.
pub async fn bulk<T: Send + 'static>(
    job: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Aborted> {
    let turn = BULK_TURNS.acquire().await.map_err(|_| Aborted)?;
    let (sender, result) = oneshot::channel();
    let spawned = thread::Builder::new().name("bulk".into()).spawn(move || {
        let _turn = turn;
        // On Linux this holds for one thread, so hits get most of a core that they share with it.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(7);
        let _ = sender.send(job());
    });
    spawned.map_err(|_| Aborted)?;
    result.await.map_err(|_| Aborted)
}

/// Runs a job whose cost grows with its `input_size`: here if that is small, else in either queue.
pub async fn by_size<T: Send + 'static>(
    input_size: usize,
    job: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Aborted> {
    match input_size {
        ..SMALL_INPUT => Ok(job()),
        SMALL_INPUT..BULK_INPUT => urgent(job).await,
        BULK_INPUT.. => bulk(job).await,
    }
}

/// For a job that waits for files. It takes no turn, so a stalled volume stops no computation.
pub async fn blocking<T: Send + 'static>(
    job: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Aborted> {
    spawn_blocking(job).await.map_err(|_| Aborted)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use futures_util::future::join_all;
    use rustix::process::getpriority_process;

    use super::*;

    #[tokio::test]
    async fn an_urgent_job_passes_any_number_of_bulk_jobs_and_keeps_its_priority() {
        let priority = || getpriority_process(None).unwrap();
        let gate = Arc::new(tokio::sync::RwLock::new(()));
        let closed = gate.write().await;
        let jobs = (0..200).map(|_| {
            let gate = Arc::clone(&gate);
            bulk(move || drop(gate.blocking_read()))
        });
        let login = async {
            assert_eq!(urgent(priority).await.unwrap(), priority());
            drop(closed);
        };
        tokio::join!(biased; join_all(jobs), login);
        assert_eq!(blocking(priority).await.unwrap(), priority());
    }
}

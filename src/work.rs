//! Keeps long computations off the threads that answer requests.

use std::{num::NonZero, sync::LazyLock, thread::available_parallelism};

use tokio::sync::Semaphore;

/// Work on less input than this costs about as much as handing it to another thread.
pub const SMALL_INPUT: usize = 64 * 1024;

/// More permits than cores, so that short jobs get past a long one.
static PERMITS: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(2 + available_parallelism().map_or(1, NonZero::get)));

/// The job panicked, or the process is stopping.
#[derive(Debug, thiserror::Error)]
#[error("a background job was aborted")]
pub struct Aborted;

pub async fn offload<T: Send + 'static>(
    job: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Aborted> {
    let permit = PERMITS.acquire().await.map_err(|_| Aborted)?;
    let job = move || {
        let _permit = permit;
        #[cfg(target_os = "linux")]
        give_way();
        job()
    };
    tokio::task::spawn_blocking(job).await.map_err(|_| Aborted)
}

/// Lowers the priority of this thread alone, so that hits get most of a core that they share with it.
#[cfg(target_os = "linux")]
fn give_way() {
    thread_local! {
        static LOWERED: bool = rustix::process::nice(7).is_ok();
    }
    LOWERED.with(|_| ());
}

/// Runs a job whose cost grows with its `input_size`: here if that is small, else on another thread.
pub async fn by_size<T: Send + 'static>(
    input_size: usize,
    job: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Aborted> {
    if input_size < SMALL_INPUT {
        Ok(job())
    } else {
        offload(job).await
    }
}

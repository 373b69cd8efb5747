//! The threads that a command runs on.

use std::{io, thread, time::Duration};

use tokio::{runtime::Builder, sync::oneshot};

/// A hanging name lookup or a long verification must not hold up the exit.
const GRACE: Duration = Duration::from_millis(200);

/// A lone worker runs at most so many tasks before it looks at the sockets again. With tokio's default
/// of 61, new requests interrupt a run of requests at the same step, whose code is in the processor's
/// cache. It also sets the length of a round for the resolver's `Pace`.
const TASKS_PER_ROUND: u32 = 255;

/// Runs `command` on this thread, and its tasks on others: a reload that waits for a file delays no request.
pub fn run<T>(command: impl Future<Output = T>) -> io::Result<T> {
    let mut builder = if has_one_worker() {
        let mut builder = Builder::new_current_thread();
        builder.event_interval(TASKS_PER_ROUND);
        builder
    } else {
        Builder::new_multi_thread()
    };
    let runtime = builder.enable_all().build()?;
    let handle = runtime.handle().clone();
    let (running, ended) = oneshot::channel::<()>();
    let driver = thread::Builder::new()
        .name("runtime".into())
        .spawn(move || {
            let _ = runtime.block_on(ended);
            runtime.shutdown_timeout(GRACE);
        })?;
    let result = handle.block_on(command);
    drop(running);
    let _ = driver.join();
    Ok(result)
}

/// A lone worker is better off with the single-threaded scheduler. That takes tasks strictly in turn, so
/// each step of a fetch runs for many requests in a row, while its code is in the processor's cache.
/// It saves about a fifth of a miss's processor time.
fn has_one_worker() -> bool {
    match std::env::var_os("TOKIO_WORKER_THREADS") {
        Some(count) => count == "1",
        None => thread::available_parallelism().is_ok_and(|cores| cores.get() == 1),
    }
}

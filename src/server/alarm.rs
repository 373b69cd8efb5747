//! Waiting for a rare event in a task that is woken for every request.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{
            AtomicBool,
            Ordering::{Acquire, Release},
        },
    },
    task::{Context, Poll, Wake, Waker},
};

use futures_util::task::AtomicWaker;

/// A waker that notes that it has fired, and then wakes the task.
struct Alarm {
    has_rung: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.has_rung.store(true, Release);
        self.task.wake();
    }
}

/// Polls `future` only when its own waker has fired, and not each time that the task is woken.
///
/// A `FuturesUnordered` does the same, but reads several allocations on each poll.
pub async fn when_woken<F: Future>(future: F) -> F::Output {
    let alarm = Arc::new(Alarm {
        has_rung: AtomicBool::new(true),
        task: AtomicWaker::new(),
    });
    let waker = Waker::from(Arc::clone(&alarm));
    let mut future = pin!(future);
    poll_fn(move |context| {
        alarm.task.register(context.waker());
        if !alarm.has_rung.swap(false, Acquire) {
            return Poll::Pending;
        }
        future.as_mut().poll(&mut Context::from_waker(&waker))
    })
    .await
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;

    #[test]
    fn a_future_is_polled_at_first_and_then_only_once_its_event_has_come() {
        let (sender, mut receiver) = oneshot::channel();
        let polls = Cell::new(0);
        let mut waiting = pin!(when_woken(poll_fn(|context| {
            polls.set(polls.get() + 1);
            receiver.poll_unpin(context)
        })));
        let task = Arc::new(Alarm {
            has_rung: AtomicBool::new(false),
            task: AtomicWaker::new(),
        });
        let waker = Waker::from(Arc::clone(&task));
        let mut context = Context::from_waker(&waker);
        for _ in 0..3 {
            assert!(waiting.as_mut().poll(&mut context).is_pending());
        }
        assert_eq!(polls.get(), 1);
        assert!(!task.has_rung.load(Acquire));

        sender.send("stop").unwrap();
        assert!(task.has_rung.load(Acquire));
        assert_eq!(waiting.poll(&mut context), Poll::Ready(Ok("stop")));
    }
}

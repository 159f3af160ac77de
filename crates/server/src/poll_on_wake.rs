//! Waiting for a rare event in a task that also does hot work.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
};

/// Polls `future` only after its own waker has fired, and not each time that its task runs.
///
/// Polling a cancellation token takes several locks, and a task that serves pages would do so for
/// every message. The returned future must stay within one task.
pub(crate) fn poll_on_wake<F: Future>(future: F) -> impl Future<Output = F::Output> {
    let mut future = Box::pin(future);
    let mut signal = None;
    poll_fn(move |context| {
        let first = || Arc::new(Signal { fired: true.into(), task: context.waker().clone() });
        let signal = signal.get_or_insert_with(first);
        if !signal.fired.load(SeqCst) {
            return Poll::Pending;
        }
        signal.fired.store(false, SeqCst);
        let waker = Waker::from(signal.clone());
        future.as_mut().poll(&mut Context::from_waker(&waker))
    })
}

struct Signal {
    fired: AtomicBool,
    task: Waker,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.fired.store(true, SeqCst);
        self.task.wake_by_ref();
    }
}

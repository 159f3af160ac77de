//! Waiting for a rare event in a task that also does hot work.

use std::{
    pin::Pin,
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
pub(crate) fn seldom<F: Future>(future: F) -> Seldom<F> {
    Seldom { future: Box::pin(future), signal: None }
}

pub(crate) struct Seldom<F> {
    future: Pin<Box<F>>,
    signal: Option<Arc<Signal>>,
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

impl<F: Future> Future for Seldom<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let first = || Arc::new(Signal { fired: true.into(), task: context.waker().clone() });
        let signal = self.signal.get_or_insert_with(first);
        if !signal.fired.load(SeqCst) {
            return Poll::Pending;
        }
        signal.fired.store(false, SeqCst);
        let waker = Waker::from(signal.clone());
        self.future.as_mut().poll(&mut Context::from_waker(&waker))
    }
}

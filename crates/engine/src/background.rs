//! Keeps blocking and lengthy work off the caller's executor.

use std::sync::Arc;

use async_channel::{Receiver, Sender};
use eeva_sync::{Held, Rank};
use futures::channel::oneshot;

use crate::{Result, health::Monitor};

pub(crate) const THREADS: usize = 4;
const MAX_QUEUED_JOBS: usize = 64;

type Job = Box<dyn FnOnce() + Send>;

pub(crate) struct Background {
    queue: Sender<Job>,
    jobs: Receiver<Job>,
    monitor: Arc<Monitor>,
}

impl Background {
    pub(crate) fn new(monitor: Arc<Monitor>) -> Self {
        let (queue, jobs) = async_channel::bounded(MAX_QUEUED_JOBS);
        Self { queue, jobs, monitor }
    }

    /// Once queued, the job runs even if the future is dropped. Fails only if the store has stopped.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, result) = oneshot::channel();
        let queued = self.queue.send(Box::new(move || drop(reply.send(job())))).await;
        queued.map_err(|_| self.monitor.stop_error())?;
        result.await.map_err(|_| self.monitor.stop_error())
    }

    /// The body of each background thread.
    pub(crate) fn work(&self) {
        while let Ok(job) = self.jobs.recv_blocking() {
            job();
        }
    }

    /// Drops the jobs that have not started, and lets the threads end.
    pub(crate) fn close(&self) {
        self.queue.close();
        while self.jobs.try_recv().is_ok() {}
    }
}

/// Call between the batches of a long job that takes a lock which commits need, with the lock released.
///
/// A commit may have preempted the job on the same core, found the lock taken and yielded. Another yield
/// does not reliably hand the core back, so the commit would wait for several scheduler ticks.
pub(crate) fn yield_briefly() {
    std::thread::sleep(std::time::Duration::from_micros(1));
}

/// Call before blocking I/O.
#[track_caller]
pub(crate) fn assert_may_block() {
    debug_assert!(
        matches!(<Held>::innermost(), None | Some(Rank::WriteBack))
            && <Held>::count(Rank::Sequencer) == 0,
        "no lock that an async thread takes is held across I/O"
    );
}

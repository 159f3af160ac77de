//! Asking for checkpoints, and waiting for them.

use std::{pin::pin, sync::Arc, time::Duration};

use futures::future::{self, Either};
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use crate::{Result, Version, health::Monitor};

#[derive(Default)]
struct Requests {
    /// Checkpoints started so far.
    started: u64,
    /// Somebody waits for one that has not started.
    demanded: bool,
    /// Something changed that may call for one.
    nudged: bool,
    closing: bool,
}

/// Stands between the thread that makes checkpoints and the parts that need them.
pub(crate) struct Schedule {
    requests: Mutex<Requests>,
    wake_up: Condvar,
    /// How many checkpoints have finished, and the version of the last.
    finished: watch::Sender<(u64, Version)>,
    monitor: Arc<Monitor>,
}

impl Schedule {
    pub(crate) fn new(monitor: Arc<Monitor>) -> Self {
        let (requests, wake_up, finished) = Default::default();
        Self { requests, wake_up, finished, monitor }
    }

    fn post<T>(&self, change: impl FnOnce(&mut Requests) -> T) -> T {
        let result = change(&mut self.requests.lock());
        self.wake_up.notify_one();
        result
    }

    pub(crate) fn nudge(&self) {
        self.post(|requests| requests.nudged = true);
    }

    pub(crate) fn close(&self) {
        self.post(|requests| requests.closing = true);
    }

    /// Waits for a checkpoint that starts after this call.
    pub(crate) async fn checkpoint(&self) -> Result<Version> {
        let earlier = self.post(|requests| {
            requests.demanded = true;
            requests.started
        });
        let mut finished = self.finished.subscribe();
        let done =
            async { finished.wait_for(|(number, _)| *number > earlier).await.map(|last| last.1) };
        match future::select(pin!(done), pin!(self.monitor.until_stopped())).await {
            Either::Left((version, _)) => version.map_err(|_| self.monitor.stop_error()),
            Either::Right((error, _)) => Err(error),
        }
    }

    pub(crate) fn checkpoints(&self) -> u64 {
        self.finished.borrow().0
    }

    pub(crate) fn is_checkpointing(&self) -> bool {
        self.requests.lock().started > self.checkpoints()
    }

    /// Waits for a request, but no longer than `patience`. Returns whether the store is closing.
    pub(crate) fn wait(&self, patience: Duration) -> bool {
        let mut requests = self.requests.lock();
        if !(requests.demanded || requests.nudged || requests.closing) {
            self.wake_up.wait_for(&mut requests, patience);
        }
        requests.nudged = false;
        requests.closing
    }

    /// Numbers the checkpoint to run now, if there is to be one.
    pub(crate) fn start(&self, due: bool) -> Option<u64> {
        let mut requests = self.requests.lock();
        let wanted = std::mem::take(&mut requests.demanded) || due;
        requests.started += u64::from(wanted);
        wanted.then_some(requests.started)
    }

    pub(crate) fn finish(&self, number: u64, version: Version) {
        self.finished.send_replace((number, version));
    }
}

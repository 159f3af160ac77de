//! Asking for checkpoints and for rewrites of the stored map, and waiting for them.

use std::{sync::Arc, time::Duration};

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use crate::{Result, Version, health::Monitor};

#[derive(Default)]
struct JobTrigger {
    /// How many have started.
    started: u64,
    /// Somebody waits for one that has not.
    demanded: bool,
}

impl JobTrigger {
    /// Returns the number of the one that will do.
    fn demand(&mut self) -> u64 {
        self.demanded = true;
        self.started + 1
    }

    fn start(&mut self, due: bool) -> Option<u64> {
        let wanted = std::mem::take(&mut self.demanded) || due;
        self.started += u64::from(wanted);
        wanted.then_some(self.started)
    }
}

#[derive(Default)]
struct Requests {
    checkpoints: JobTrigger,
    rewrites: JobTrigger,
    /// Something changed that may call for one.
    nudged: bool,
    closing: bool,
}

/// Stands between the thread that makes checkpoints and the parts that need them.
pub(crate) struct Scheduler {
    requests: Mutex<Requests>,
    wake_up: Condvar,
    /// How many checkpoints have finished, and the version of the last.
    finished: watch::Sender<(u64, Version)>,
    /// The number of the last rewrite that has ended, and whether it succeeded.
    rewritten: watch::Sender<(u64, bool)>,
    monitor: Arc<Monitor>,
}

impl Scheduler {
    pub(crate) fn new(monitor: Arc<Monitor>) -> Self {
        let (requests, wake_up, finished, rewritten) = Default::default();
        Self { requests, wake_up, finished, rewritten, monitor }
    }

    fn post<T>(&self, change: impl FnOnce(&mut Requests) -> T) -> T {
        let result = change(&mut self.requests.lock());
        self.wake_up.notify_one();
        result
    }

    pub(crate) fn wake(&self) {
        self.post(|requests| requests.nudged = true);
    }

    pub(crate) fn close(&self) {
        self.post(|requests| requests.closing = true);
    }

    /// Waits for a checkpoint that starts after this call.
    pub(crate) async fn checkpoint(&self) -> Result<Version> {
        let number = self.post(|requests| requests.checkpoints.demand());
        self.outcome(number, &self.finished).await
    }

    /// Waits until a map that is written after this call is the durable one. False if the disk had no
    /// room for it.
    pub(crate) async fn rewrite_map(&self) -> Result<bool> {
        let number = self.post(|requests| {
            requests.nudged = true;
            requests.rewrites.demand()
        });
        self.outcome(number, &self.rewritten).await
    }

    async fn outcome<T: Copy>(&self, number: u64, ends: &watch::Sender<(u64, T)>) -> Result<T> {
        let mut ends = ends.subscribe();
        let done = async { ends.wait_for(|last| last.0 >= number).await.map(|last| last.1) };
        self.monitor.unless_stopped(done).await?.map_err(|_| self.monitor.stop_error())
    }

    pub(crate) fn checkpoints(&self) -> u64 {
        self.finished.borrow().0
    }

    pub(crate) fn is_checkpointing(&self) -> bool {
        self.requests.lock().checkpoints.started > self.checkpoints()
    }

    /// Waits for a request, but no longer than `timeout`. Returns whether the store is closing.
    pub(crate) fn wait(&self, timeout: Duration) -> bool {
        let mut requests = self.requests.lock();
        if !(requests.checkpoints.demanded || requests.nudged || requests.closing) {
            self.wake_up.wait_for(&mut requests, timeout);
        }
        requests.nudged = false;
        requests.closing
    }

    /// Numbers the checkpoint to run now, if there is to be one.
    pub(crate) fn start(&self, due: bool) -> Option<u64> {
        self.requests.lock().checkpoints.start(due)
    }

    pub(crate) fn is_rewrite_demanded(&self) -> bool {
        self.requests.lock().rewrites.demanded
    }

    /// Numbers the rewrite to begin now, if there is to be one.
    pub(crate) fn start_rewrite(&self, due: bool) -> Option<u64> {
        self.requests.lock().rewrites.start(due)
    }

    pub(crate) fn finish_rewrite(&self, number: u64, succeeded: bool) {
        self.rewritten.send_replace((number, succeeded));
    }

    pub(crate) fn finish(&self, number: u64, version: Version) {
        self.finished.send_replace((number, version));
    }
}

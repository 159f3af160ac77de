//! Asking for checkpoints and for rewrites of the stored map, and waiting for them.

use std::{sync::Arc, time::Duration};

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use crate::{Result, Version, health::Monitor};

/// Numbers the runs of one job, and records whether another run is requested.
#[derive(Default)]
struct JobTrigger {
    started: u64,
    is_requested: bool,
}

impl JobTrigger {
    /// Returns the number of the run that will serve the request.
    fn request(&mut self) -> u64 {
        self.is_requested = true;
        self.started + 1
    }

    fn start(&mut self, due: bool) -> Option<u64> {
        let wanted = std::mem::take(&mut self.is_requested) || due;
        self.started += u64::from(wanted);
        wanted.then_some(self.started)
    }
}

#[derive(Default)]
struct Requests {
    checkpoints: JobTrigger,
    rewrites: JobTrigger,
    /// Something has changed that may make a job due.
    is_woken: bool,
    closing: bool,
}

/// Connects the checkpoint thread with the components that need its work.
#[derive(Default)]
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
        Self { monitor, ..Self::default() }
    }

    fn update<T>(&self, change: impl FnOnce(&mut Requests) -> T) -> T {
        let result = change(&mut self.requests.lock());
        self.wake_up.notify_one();
        result
    }

    pub(crate) fn wake(&self) {
        self.update(|requests| requests.is_woken = true);
    }

    pub(crate) fn close(&self) {
        self.update(|requests| requests.closing = true);
    }

    /// Waits for a checkpoint that starts after this call.
    pub(crate) async fn checkpoint(&self) -> Result<Version> {
        let number = self.update(|requests| requests.checkpoints.request());
        self.outcome(number, &self.finished).await
    }

    /// Waits until a map rewrite that starts after this call is durable. False if the disk was full.
    pub(crate) async fn rewrite_map(&self) -> Result<bool> {
        let number = self.update(|requests| {
            requests.is_woken = true;
            requests.rewrites.request()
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
        if !(requests.checkpoints.is_requested || requests.is_woken || requests.closing) {
            self.wake_up.wait_for(&mut requests, timeout);
        }
        requests.is_woken = false;
        requests.closing
    }

    /// Returns the number of the checkpoint to run, if one is requested or `due`.
    pub(crate) fn start(&self, due: bool) -> Option<u64> {
        self.requests.lock().checkpoints.start(due)
    }

    pub(crate) fn is_rewrite_requested(&self) -> bool {
        self.requests.lock().rewrites.is_requested
    }

    /// Returns the number of the rewrite to begin, if one is requested or `due`.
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

//! The thread that decides when to checkpoint, expires idle snapshots and notices returning space.

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use futures::future::{self, Either};
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use crate::{Health, Result, Version, checkpoint::Checkpointer, core::Core, snapshots::Tenure};

const TICK: Duration = Duration::from_secs(1);
/// Under light traffic, checkpoints this often keep the log and the data file small.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);
/// A full disk counts as mended once this many pages fit.
const RESUME_PAGES: usize = 16;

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

#[derive(Default)]
pub(crate) struct Maintenance {
    requests: Mutex<Requests>,
    wake_up: Condvar,
    /// How many checkpoints have finished, and the version of the last.
    finished: watch::Sender<(u64, Version)>,
}

impl Maintenance {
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

    pub(crate) fn checkpoints(&self) -> u64 {
        self.finished.borrow().0
    }

    pub(crate) fn is_checkpointing(&self) -> bool {
        self.requests.lock().started > self.checkpoints()
    }

    /// Waits for a request or the next tick. Returns whether the store is closing.
    fn wait(&self) -> bool {
        let mut requests = self.requests.lock();
        if !(requests.demanded || requests.nudged || requests.closing) {
            self.wake_up.wait_for(&mut requests, TICK);
        }
        requests.nudged = false;
        requests.closing
    }

    /// Numbers the checkpoint to run now, if there is to be one.
    fn start(&self, due: bool) -> Option<u64> {
        let mut requests = self.requests.lock();
        let wanted = std::mem::take(&mut requests.demanded) || due;
        requests.started += u64::from(wanted);
        wanted.then_some(requests.started)
    }
}

impl Core {
    /// Waits for a checkpoint that starts after this call.
    pub(crate) async fn checkpoint(&self) -> Result<Version> {
        let earlier = self.maintenance.post(|requests| {
            requests.demanded = true;
            requests.started
        });
        let mut finished = self.maintenance.finished.subscribe();
        let done =
            async { finished.wait_for(|(number, _)| *number > earlier).await.map(|last| last.1) };
        match future::select(pin!(done), pin!(self.monitor.until_stopped())).await {
            Either::Left((version, _)) => version.map_err(|_| self.monitor.stop_error()),
            Either::Right((error, _)) => Err(error),
        }
    }

    /// Large commits and drops replace pages without filling the log.
    pub(crate) fn has_much_to_free(&self) -> bool {
        (self.views.released() * self.shape.page_size) as u64 > self.options.log_bytes / 2
    }

    pub(crate) fn maintain(&self, mut checkpointer: Checkpointer) -> Result<()> {
        let mut last_checkpoint = Instant::now();
        loop {
            let closing = self.maintenance.wait();
            self.monitor.check()?;
            self.snapshots.expire_idle();
            // The commit that passed the budget may have been abandoned before it saw to this.
            if self.snapshots.are_over_budget(Tenure::WithinBudget) {
                self.snapshots.enforce_budget(Tenure::WithinBudget);
            }
            self.views.release_deferred();
            let full = self.monitor.get() == Health::DiskFull;
            let can_free = self.views.released() > 0;
            let behind = self.views.peek().version > checkpointer.superblock.version;
            let due = closing
                || self.log.wants_checkpoint()
                || self.has_much_to_free()
                || (full && can_free)
                || ((behind || can_free) && last_checkpoint.elapsed() > CHECKPOINT_INTERVAL);
            if let Some(number) = self.maintenance.start(due) {
                let version = checkpointer.run(self)?;
                self.maintenance.finished.send_replace((number, version));
                last_checkpoint = Instant::now();
            }
            if closing {
                return Ok(());
            }
            if full && self.space.make_room(RESUME_PAGES, self.views.peek().table_count()).is_ok() {
                self.monitor.set(Health::Serving);
            }
        }
    }
}

//! The thread that decides when to checkpoint, expires idle snapshots and notices returning space.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::Checkpointer;
use crate::{
    Health, Result,
    file::{Demand, Space},
    health::Monitor,
    log::Log,
    map::{Snapshots, Views},
    schedule::Schedule,
};

const TICK: Duration = Duration::from_secs(1);
/// Under light traffic, checkpoints this often keep the log and the data file small.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);
/// A full disk counts as mended once this many pages fit.
const RESUME_PAGES: usize = 16;

pub(crate) struct Maintenance {
    pub(crate) checkpointer: Checkpointer,
    pub(crate) schedule: Arc<Schedule>,
    pub(crate) views: Arc<Views>,
    pub(crate) snapshots: Arc<Snapshots>,
    pub(crate) space: Arc<Space>,
    pub(crate) log: Arc<Log>,
    pub(crate) monitor: Arc<Monitor>,
}

impl Maintenance {
    pub(crate) fn run(mut self) -> Result<()> {
        let mut last_checkpoint = Instant::now();
        loop {
            let keeper = &self.checkpointer.keeper;
            let is_busy = keeper.is_writing() || keeper.wants_checkpoint();
            let patience = if is_busy { Duration::ZERO } else { TICK };
            let closing = self.schedule.wait(patience);
            self.monitor.check()?;
            self.checkpointer.keeper.step()?;
            self.snapshots.tend();
            self.views.release_deferred();
            let full = self.monitor.get() == Health::DiskFull;
            let can_free = self.views.released() > 0;
            let behind = self.views.latest().version > self.checkpointer.superblock.version;
            let due = closing
                || self.checkpointer.keeper.wants_checkpoint()
                || self.log.wants_checkpoint()
                || self.views.has_much_to_free()
                || (full && can_free)
                || ((behind || can_free) && last_checkpoint.elapsed() > CHECKPOINT_INTERVAL);
            if let Some(number) = self.schedule.start(due) {
                let version = self.checkpointer.run()?;
                self.schedule.finish(number, version);
                last_checkpoint = Instant::now();
            }
            if closing {
                return Ok(());
            }
            let demand = Demand {
                pages: RESUME_PAGES,
                is_bulk: false,
                map_growth: self.views.latest().growth,
            };
            if full && self.space.make_room(demand).is_ok() {
                self.monitor.set(Health::Serving);
            }
        }
    }
}

//! The thread that decides when to checkpoint, expires idle snapshots and notices returning space.

use std::time::{Duration, Instant};

use super::Checkpointer;
use crate::{Health, Result, commit::Sequencer, file::SpaceRequest};

const TICK: Duration = Duration::from_secs(1);
/// Under light traffic, checkpoints this often keep the WAL and the data file small.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);
/// Writes resume on a full disk once this many pages fit.
const RESUME_PAGES: usize = 16;

impl Checkpointer {
    pub(crate) fn run_loop(mut self) -> Result<()> {
        let Sequencer { scheduler, views, snapshots, monitor, .. } = &*self.sequencer.clone();
        let mut last_checkpoint = Instant::now();
        loop {
            let map_writer = &self.map_writer;
            let is_busy = map_writer.is_writing() || map_writer.wants_checkpoint();
            let timeout = if is_busy { Duration::ZERO } else { TICK };
            let closing = scheduler.wait(timeout);
            monitor.check()?;
            self.map_writer.step()?;
            snapshots.expire_stale();
            views.release_deferred();
            let full = monitor.get() == Health::DiskFull;
            let can_free = views.released() > 0;
            let behind = views.latest().version > self.superblock.version;
            let due = closing
                || self.map_writer.wants_checkpoint()
                || self.wal.wants_checkpoint()
                || views.has_much_to_free()
                || (full && can_free)
                || ((behind || can_free) && last_checkpoint.elapsed() > CHECKPOINT_INTERVAL);
            if let Some(number) = scheduler.start(due) {
                let version = self.run()?;
                scheduler.finish(number, version);
                last_checkpoint = Instant::now();
            }
            if closing {
                return Ok(());
            }
            let request = SpaceRequest {
                pages: RESUME_PAGES,
                is_bulk: false,
                map_growth: views.latest().growth,
            };
            if full && self.space.grow_for(request).is_ok() {
                monitor.set(Health::Serving);
            }
        }
    }
}

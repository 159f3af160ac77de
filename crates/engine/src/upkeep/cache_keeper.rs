//! The upkeep of a store that has a home. Its checkpoints keep nothing safe: they free the log, and
//! make the next start a warm one.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use eeva_disk::Disk;
use parking_lot::Mutex;

use crate::{
    Error, Result,
    cache::DiskCache,
    commit::Sequencer,
    file::{
        LabelFile,
        format::{LOG_FILE, label::Label},
    },
    log::{Confirmed, Outbox},
    map::Snapshots,
};

const TICK: Duration = Duration::from_secs(1);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct CacheKeeper {
    pub(crate) label: Arc<Mutex<LabelFile>>,
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) cache: Arc<DiskCache>,
    pub(crate) outbox: Arc<Outbox>,
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) snapshots: Arc<Snapshots>,
    /// Counts the images that nothing sees any longer.
    pub(crate) released: Arc<AtomicU64>,
    pub(crate) disk_free_bytes: Arc<Mutex<Option<u64>>>,
}

impl CacheKeeper {
    pub(crate) fn run(self) -> Result<()> {
        let (schedule, mut last_checkpoint) = (self.sequencer.schedule.clone(), Instant::now());
        loop {
            let closing = schedule.wait(TICK);
            self.sequencer.monitor.check()?;
            self.snapshots.tend();
            self.forget_released();
            let free_bytes = self.disk.free_bytes();
            *self.disk_free_bytes.lock() = free_bytes;
            if let Some(log) = self.outbox.log() {
                if !self.disk.is_in_place(LOG_FILE) {
                    return Err(Error::Refused(format!(
                        "{LOG_FILE} was deleted or replaced while in use"
                    )));
                }
                if log.wants_checkpoint() {
                    self.record_progress()?;
                }
            }
            if let Some(number) =
                schedule.start(closing || last_checkpoint.elapsed() > CHECKPOINT_INTERVAL)
            {
                let version = self.sequencer.views.latest().version;
                self.checkpoint()?;
                schedule.finish(number, version);
                last_checkpoint = Instant::now();
            }
            if closing {
                return Ok(());
            }
        }
    }

    fn forget_released(&self) {
        let views = &self.sequencer.views;
        views.release_deferred();
        for slots in views.take_released().into_batches() {
            self.released.fetch_add(slots.len() as u64, Relaxed);
            self.cache.forget(slots);
        }
    }

    fn checkpoint(&self) -> Result<()> {
        let Sequencer { ledger, pool, monitor, .. } = &*self.sequencer;
        let journal = std::mem::take(&mut ledger.lock_blocking().journal);
        pool.flush(journal.images()).map_err(|_| monitor.stop_error())?;
        pool.wait_for_write_back();
        self.cache.save_index(self.outbox.confirmed().next_slot);
        self.record_progress()
    }

    fn record_progress(&self) -> Result<()> {
        let mut label = self.label.lock();
        let Confirmed { term, version, log_position, .. } = self.outbox.confirmed();
        if version == label.get().version {
            return Ok(());
        }
        let next = Label { term, version, log_position, ..label.get().clone() };
        let written = label.set(next);
        // Without a log, no commit depends on this disk.
        let Some(log) = self.outbox.log() else { return Ok(()) };
        written.map(|()| log.recycle(log_position, 0))
    }
}

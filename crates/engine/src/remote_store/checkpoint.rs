//! The checkpoint thread of a store with a remote. No commit's durability depends on these checkpoints:
//! they recycle the WAL, and keep the disk cache warm for the next start.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use eeva_disk::Disk;
use parking_lot::Mutex;

use super::{Confirmed, DiskCache, UploadQueue};
use crate::{
    Result,
    commit::Sequencer,
    error::refused,
    file::LabelFile,
    format::{Label, WAL_FILE},
    shared::Shared,
};

const TICK: Duration = Duration::from_secs(1);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct CacheCheckpointer {
    pub(crate) label: Arc<Mutex<LabelFile>>,
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) cache: Arc<DiskCache>,
    pub(crate) upload_queue: Arc<UploadQueue>,
    pub(crate) sequencer: Arc<Sequencer>,
    /// Counts the released images.
    pub(crate) released: Arc<AtomicU64>,
}

impl CacheCheckpointer {
    pub(crate) fn run(self) -> Result<()> {
        let Shared { scheduler, monitor, snapshots, views, .. } = &self.sequencer.shared;
        let mut last_checkpoint = Instant::now();
        loop {
            let closing = scheduler.wait(TICK);
            monitor.check()?;
            snapshots.expire_stale();
            self.forget_released();
            self.sequencer.shared.measure_free_space(&*self.disk);
            if let Some(wal) = self.upload_queue.wal() {
                if !self.disk.is_in_place(WAL_FILE) {
                    return refused(format!("{WAL_FILE} was deleted or replaced while in use"));
                }
                if wal.wants_checkpoint() {
                    self.record_progress()?;
                }
            }
            let is_due = closing || last_checkpoint.elapsed() > CHECKPOINT_INTERVAL;
            if let Some(number) = scheduler.start(is_due) {
                let version = views.latest().version;
                self.checkpoint()?;
                scheduler.finish(number, version);
                last_checkpoint = Instant::now();
            }
            if closing {
                return Ok(());
            }
        }
    }

    fn forget_released(&self) {
        let views = &self.sequencer.shared.views;
        views.release_deferred();
        for slots in views.take_released().into_chunks() {
            self.released.fetch_add(slots.len() as u64, Relaxed);
            self.cache.forget(slots);
        }
    }

    fn checkpoint(&self) -> Result<()> {
        let pending_changes = std::mem::take(&mut self.sequencer.lock_blocking().pending_changes);
        pending_changes.flush_images(&self.sequencer.shared)?;
        self.cache.save_index(self.upload_queue.confirmed().next_slot);
        self.record_progress()
    }

    fn record_progress(&self) -> Result<()> {
        let mut label = self.label.lock();
        let Confirmed { writer_run, version, log_position, .. } = self.upload_queue.confirmed();
        if version == label.get().version {
            return Ok(());
        }
        let next = Label { writer_run, version, log_position, ..label.get().clone() };
        let written = label.set(next);
        // Without a WAL, no commit depends on this disk.
        let Some(wal) = self.upload_queue.wal() else { return Ok(()) };
        written.map(|()| wal.recycle(log_position, 0))
    }
}

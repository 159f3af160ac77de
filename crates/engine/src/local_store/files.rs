//! The files of a local store: finding space in them for commits, and watching them.

use std::{
    sync::{Arc, atomic::AtomicU64},
    thread,
    time::Duration,
};

use eeva_disk::Disk;
use parking_lot::Mutex;

use crate::{
    Error, Health, Result,
    commit::Sequencer,
    file::{DataFile, Reservation, Space, SpaceRequest, StoredMap},
    format::{DATA_FILE, WAL_FILE},
    map::Retention,
    shared::Shared,
    wal::{MarkWriter, Wal},
};

const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// What the page store, the checkpoints, compaction, the scrub and the file watcher share.
pub(crate) struct LocalStorage {
    pub(crate) shared: Shared,
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) data: Arc<DataFile>,
    pub(crate) space: Arc<Space>,
    pub(crate) wal: Arc<Wal>,
    pub(crate) mark_writer: MarkWriter,
    /// No block of the map is freed while this is locked.
    pub(crate) map: Mutex<StoredMap>,
    /// The slots that the map takes, including those of an unfinished rewrite.
    pub(crate) map_slots: AtomicU64,
    /// One compaction runs at a time.
    pub(crate) compacting: async_lock::Mutex<()>,
}

impl LocalStorage {
    /// Takes free slots, or else grows the file. On a full disk it expires the snapshots that are over
    /// their budget, and waits for a checkpoint, before it gives up.
    pub(super) async fn reserve(
        &self,
        pages: usize,
        is_bulk: bool,
        weight: u64,
    ) -> Result<Reservation> {
        let Shared { views, snapshots, scheduler, background, monitor, .. } = &self.shared;
        let mut has_checkpointed = false;
        let mut has_tried_to_grow = false;
        loop {
            let request =
                SpaceRequest { pages, is_bulk, map_growth: views.latest().growth + weight };
            if let Some(reservation) = self.space.try_reserve(request, !has_tried_to_grow) {
                return Ok(reservation);
            }
            has_tried_to_grow = true;
            // Read first: a checkpoint may take the released slots while the file fails to grow.
            let may_free = views.released() > 0 || scheduler.is_checkpointing();
            let space = self.space.clone();
            match background.run(move || space.grow_for(request)).await? {
                Err(Error::DiskFull) if snapshots.are_over_budget(Retention::UntilDiskFull) => {
                    self.sequencer.limit_snapshots(Retention::UntilDiskFull).await;
                }
                Err(Error::DiskFull) if may_free && !has_checkpointed => {
                    scheduler.checkpoint().await?;
                    has_checkpointed = true;
                }
                Err(Error::DiskFull) => {
                    monitor.set(Health::DiskFull);
                    return Err(Error::DiskFull);
                }
                result => result?,
            }
        }
    }

    /// The file watcher: writes the WAL's mark, notices a file that is removed or replaced, and measures
    /// the disk's free space. Runs until the store stops and the thread is unparked.
    pub(crate) fn watch(&self, disk: &dyn Disk) -> Result<()> {
        let mut probe = None;
        loop {
            thread::park_timeout(WATCH_INTERVAL);
            self.shared.monitor.check()?;
            self.data.check_length()?;
            if !disk.is_in_place(DATA_FILE) {
                return Err(taken_away(DATA_FILE));
            }
            if !disk.is_in_place(WAL_FILE) || self.wal.was_tampered_with(&mut probe) {
                // The pool still has all that the WAL had, and after a last checkpoint no WAL is needed.
                self.sequencer.lock_blocking().closed = true;
                futures::executor::block_on(self.shared.scheduler.checkpoint())?;
                return Err(taken_away(WAL_FILE));
            }
            self.mark_writer.record()?;
            self.shared.measure_free_space(disk);
        }
    }
}

fn taken_away(name: &str) -> Error {
    Error::Refused(format!("{name} was deleted, moved, replaced or cut short while in use"))
}

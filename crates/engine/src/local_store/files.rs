//! The files of a local store, and finding space in them for commits.

use std::sync::{Arc, atomic::AtomicU64};

use parking_lot::Mutex;

use crate::{
    Error, Health, Result,
    commit::Sequencer,
    file::{DataFile, Reservation, Space, SpaceRequest, StoredMap},
    map::Retention,
    shared::Shared,
    storage::SpaceNeed,
    wal::{MarkWriter, Wal},
};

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
    /// their budget, waits for a checkpoint, and drops the restore points, before it gives up.
    pub(super) async fn reserve(&self, need: SpaceNeed) -> Result<Reservation> {
        let SpaceNeed { pages, is_bulk, frees_space, weight } = need;
        let Shared { views, snapshots, scheduler, background, monitor, .. } = &self.shared;
        let mut has_checkpointed = false;
        let mut has_tried_to_grow = false;
        loop {
            let map_growth = views.latest().growth + weight;
            let request = SpaceRequest { pages, is_bulk, frees_space, map_growth };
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
                Err(Error::DiskFull) if views.latest().restore_points().next().is_some() => {
                    self.drop_oldest_restore_points().await?;
                    has_checkpointed = false;
                }
                Err(Error::DiskFull) => {
                    monitor.set(Health::DiskFull);
                    return Err(Error::DiskFull);
                }
                result => result?,
            }
        }
    }

    /// Drops the older half.
    async fn drop_oldest_restore_points(&self) -> Result<()> {
        let keys = Vec::from_iter(self.shared.views.latest().restore_points().map(|(key, _)| key));
        let count = keys.len().div_ceil(2);
        tracing::warn!(count, "the disk is full; dropping the oldest restore points");
        for &key in &keys[..count] {
            self.sequencer.drop_restore_point(key).await?;
        }
        Ok(())
    }
}

//! Finding disk space for commits.

use std::sync::Arc;

use crate::{
    Error, Health, Result,
    commit::Sequencer,
    file::{Reservation, Space, SpaceRequest},
    map::Retention,
};

#[derive(Clone)]
pub(crate) struct SpaceAllocator {
    pub(crate) space: Arc<Space>,
    pub(crate) sequencer: Arc<Sequencer>,
}

impl SpaceAllocator {
    /// Takes free slots, or else grows the file. On a full disk it expires the snapshots that are over
    /// their budget, and waits for a checkpoint, before it gives up.
    pub(super) async fn reserve(
        &self,
        pages: usize,
        is_bulk: bool,
        weight: u64,
    ) -> Result<Reservation> {
        let Sequencer { views, snapshots, scheduler, background, monitor, .. } = &*self.sequencer;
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
            match background.run(move || space.grow_for(request)).await {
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
}

//! Finding disk space for commits, and keeping snapshots from taking it all.

use std::sync::Arc;

use crate::{
    Error, Health, Result,
    background::Background,
    file::{Demand, Lease, Space},
    health::Monitor,
    map::{MAX_RETIRED_INLINE, Snapshots, Tenure, Views},
    schedule::Schedule,
};

pub(crate) struct Supplies {
    /// `None` in a store with a home, which never runs out.
    pub(crate) space: Option<Arc<Space>>,
    pub(crate) views: Arc<Views>,
    pub(crate) snapshots: Arc<Snapshots>,
    pub(crate) schedule: Arc<Schedule>,
    pub(crate) background: Arc<Background>,
    pub(crate) monitor: Arc<Monitor>,
}

impl Supplies {
    /// Whether even a commit without pages needs a lease.
    pub(super) fn is_exhausted(&self) -> bool {
        self.space.as_ref().is_some_and(|space| space.is_exhausted())
    }

    /// Reserves slots, so that a commit can be written back whatever happens to the disk's space.
    /// `weight` is what the caller may add to the map beyond those pages.
    pub(crate) async fn lease(&self, pages: usize, weight: u64) -> Result<Lease> {
        self.lease_for(pages, false, weight).await
    }

    /// The same, in long runs if `is_bulk`.
    pub(super) async fn lease_for(
        &self,
        pages: usize,
        is_bulk: bool,
        weight: u64,
    ) -> Result<Lease> {
        let Some(space) = &self.space else { return Ok(Lease::default()) };
        let (mut checkpointed, mut has_tried_to_grow) = (false, false);
        loop {
            let demand = Demand { pages, is_bulk, map_growth: self.views.latest().growth + weight };
            if let Some(lease) = space.try_lease(demand, !has_tried_to_grow) {
                return Ok(lease);
            }
            has_tried_to_grow = true;
            // Read first: a checkpoint may take the released slots while the file fails to grow.
            let may_free = self.views.released() > 0 || self.schedule.is_checkpointing();
            let space = space.clone();
            match self.background.run(move || space.make_room(demand)).await {
                Err(Error::DiskFull) if self.snapshots.are_over_budget(Tenure::Lasting) => {
                    self.limit_snapshots(Tenure::Lasting).await;
                }
                Err(Error::DiskFull) if may_free && !checkpointed => {
                    self.schedule.checkpoint().await?;
                    checkpointed = true;
                }
                Err(Error::DiskFull) => {
                    self.monitor.set(Health::DiskFull);
                    return Err(Error::DiskFull);
                }
                result => result?,
            }
        }
    }

    /// Call once a commit is visible that may have retired so many images.
    pub(super) async fn after_commit(&self, retired: usize) {
        if retired <= MAX_RETIRED_INLINE {
            self.views.sweep();
        } else {
            let views = self.views.clone();
            let job = move || {
                views.release_deferred();
                Ok(())
            };
            // This fails only if the store has stopped, which says nothing about the commit.
            let _ = self.background.run(job).await;
        }
        self.limit_snapshots(Tenure::WithinBudget).await;
    }

    /// Expires snapshots that keep too much, away from the sequencer and the executor.
    async fn limit_snapshots(&self, tenure: Tenure) {
        if !self.snapshots.are_over_budget(tenure) {
            return;
        }
        let (snapshots, schedule) = (self.snapshots.clone(), self.schedule.clone());
        let job = move || {
            snapshots.enforce_budget(tenure);
            schedule.nudge();
            Ok(())
        };
        // This fails only if the store has stopped, which says nothing about the caller's commit.
        let _ = self.background.run(job).await;
    }
}

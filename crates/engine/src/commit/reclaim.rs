//! Releasing the images that commits have replaced, and expiring snapshots that keep too many.

use super::Sequencer;
use crate::map::{MAX_RETIRED_INLINE, Retention};

impl Sequencer {
    /// Call once a commit is visible that may have retired this many images.
    pub(super) async fn reclaim(&self, retired: usize) {
        if retired <= MAX_RETIRED_INLINE {
            self.views.release_retired();
        } else {
            let views = self.views.clone();
            self.run_in_background(move || views.release_deferred()).await;
        }
        self.limit_snapshots(Retention::WithinBudget).await;
    }

    /// Expires snapshots of up to this retention class that are over the space budget.
    pub(crate) async fn limit_snapshots(&self, retention: Retention) {
        if !self.snapshots.are_over_budget(retention) {
            return;
        }
        let snapshots = self.snapshots.clone();
        let scheduler = self.scheduler.clone();
        let job = move || {
            snapshots.enforce_budget(retention);
            scheduler.wake();
        };
        self.run_in_background(job).await;
    }

    async fn run_in_background(&self, job: impl FnOnce() + Send + 'static) {
        let job = move || {
            job();
            Ok(())
        };
        // Fails only if the store has stopped, which says nothing about the caller's commit.
        let _ = self.background.run(job).await;
    }
}

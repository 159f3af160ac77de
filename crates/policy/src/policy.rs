//! The eviction trait.

use crate::{FrameId, Request, TableId};

/// How badly the caller needs a victim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pressure {
    /// There is time to look for a good victim.
    Normal,
    /// The free list is nearly empty, so a quick answer beats a good one.
    Urgent,
}

/// Decides which page leaves a fixed set of frames.
///
/// The policy *tracks* a frame from [`admit`](Self::admit) or [`reinstate`](Self::reinstate) until
/// it returns the frame from [`victim`](Self::victim) or is told to [`remove`](Self::remove) it.
///
/// The buffer pool chooses victims ahead of need and in batches, so a policy must not assume that
/// all frames are tracked, or that `victim` and `admit` alternate. Two frames may hold versions of
/// the same page, and hits may go unreported under overload.
pub trait Policy: Send {
    /// A miss put the requested page into `frame`, which was not tracked.
    fn admit(&mut self, frame: FrameId, request: &Request);

    /// The page in the tracked `frame` was requested again.
    fn hit(&mut self, frame: FrameId, request: &Request);

    /// Chooses a tracked frame that `evictable` accepts, and stops tracking it.
    ///
    /// Returns `None` only if there is no such frame. Unless most frames are refused, the search
    /// must not take time in proportion to the pool.
    fn victim(
        &mut self,
        pressure: Pressure,
        evictable: &dyn Fn(FrameId) -> bool,
    ) -> Option<FrameId>;

    /// Stops tracking `frame`, which lost its page without being chosen as a victim.
    fn remove(&mut self, frame: FrameId);

    /// A victim's page was requested before its frame was reused, so it stays after all.
    fn reinstate(&mut self, frame: FrameId, request: &Request) {
        self.admit(frame, request);
    }

    /// The page in the tracked `frame` was written back for a checkpoint, so evicting it now costs
    /// no write.
    fn written_back(&mut self, _frame: FrameId) {}

    /// Frees what is kept about a dropped table. Some of its frames may still be tracked, and
    /// requests for it may still arrive.
    fn forget_table(&mut self, _table: TableId) {}

    /// What a page of `table` is worth, for policies that rank tables.
    fn table_reward(&self, _table: TableId) -> Option<f64> {
        None
    }

    /// What the page in the tracked `frame` is worth, relative to the other pages. After a restart,
    /// the pages of the highest value are loaded first.
    fn value(&self, _frame: FrameId) -> f64 {
        0.0
    }

    /// The current half-life of rewards, in turnovers of the pool, for a policy whose rewards decay.
    fn half_life(&self) -> Option<f64> {
        None
    }

    /// Whether the policy ignores how pages are used. The pool then reports no reads to it, takes
    /// a listed frame even after a hit, and skips dirty frames instead of writing them first.
    fn ignores_accesses(&self) -> bool {
        false
    }

    /// Hints that a call about this frame, tracked or not, is about to come. A policy may load its state
    /// for the frame into the CPU cache.
    fn prefetch(&self, _frame: FrameId) {}
}

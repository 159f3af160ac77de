//! Which requests are overdue, and what that means for the store's health.

use eeva_engine::remote::StoreHandle;
use tokio::sync::{Notify, watch};

use super::ObjectClient;

/// Who waits for a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Priority {
    /// Every caller: the request is for a commit, a lease check or a start.
    Commit,
    /// Readers of uncached pages, or of a replica's newest commits.
    Read,
    /// Nobody, unless commits are stalled for compaction.
    Background,
}

/// Counts the slow requests that are still in flight, by priority.
#[derive(Default)]
pub(super) struct Overdue {
    requests: [usize; 3],
    stalls_commits: bool,
}

impl Overdue {
    fn blocks_commits(&self) -> bool {
        let has = |priority| self.requests[priority as usize] > 0;
        has(Priority::Commit) || (self.stalls_commits && has(Priority::Background))
    }

    fn blocks_clients(&self) -> bool {
        self.blocks_commits() || self.requests[Priority::Read as usize] > 0
    }
}

/// Counts as one overdue request until it is dropped.
pub(super) struct OverdueGuard<'a>(&'a watch::Sender<Overdue>, Priority);

impl Drop for OverdueGuard<'_> {
    fn drop(&mut self) {
        self.0.send_modify(|overdue| overdue.requests[self.1 as usize] -= 1);
    }
}

impl ObjectClient {
    pub(super) fn count_as_overdue(&self) -> OverdueGuard<'_> {
        self.shared.overdue.send_modify(|overdue| overdue.requests[self.priority as usize] += 1);
        OverdueGuard(&self.shared.overdue, self.priority)
    }

    /// Records whether commits are stalled for background work.
    pub(crate) fn note_stall(&self, stalls_commits: bool) {
        self.shared.overdue.send_if_modified(|overdue| {
            std::mem::replace(&mut overdue.stalls_commits, stalls_commits) != stalls_commits
        });
    }

    pub(crate) fn blocks_commits(&self) -> bool {
        self.shared.overdue.borrow().blocks_commits()
    }

    /// Reports overdue requests in the store's health, and never returns. Page reads give up, so
    /// `probe` is notified to start a request that is retried until the remote is back.
    pub(crate) async fn report_health(&self, engine: &StoreHandle, probe: &Notify) {
        let mut overdue = self.shared.overdue.subscribe();
        while overdue.wait_for(Overdue::blocks_clients).await.is_ok() {
            engine.report_down(true);
            probe.notify_one();
            let _ = overdue.wait_for(|overdue| !overdue.blocks_clients()).await;
            engine.report_down(false);
        }
    }
}

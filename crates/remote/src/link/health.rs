//! Which requests are overdue, and what that means for the store's health.

use eeva_engine::remote::StoreHandle;
use tokio::sync::{Notify, watch};

use super::Link;

/// Who waits for a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Priority {
    /// Every client: it is a commit, a check of the lease, or a part of a start.
    Commit,
    /// Those who read pages that are not cached, or a replica's newest commits.
    Read,
    /// Nobody, unless commits are held back for it.
    Background,
}

/// Counts the requests that have taken too long and are not over.
#[derive(Default)]
pub(super) struct Overdue {
    requests: [usize; 3],
    holds_commits: bool,
}

impl Overdue {
    fn blocks_commits(&self) -> bool {
        let has = |priority| self.requests[priority as usize] > 0;
        has(Priority::Commit) || (self.holds_commits && has(Priority::Background))
    }

    fn blocks_clients(&self) -> bool {
        self.blocks_commits() || self.requests[Priority::Read as usize] > 0
    }
}

/// Counts as one such request until it is dropped.
pub(super) struct OverdueGuard<'a>(&'a watch::Sender<Overdue>, Priority);

impl Drop for OverdueGuard<'_> {
    fn drop(&mut self) {
        self.0.send_modify(|overdue| overdue.requests[self.1 as usize] -= 1);
    }
}

impl Link {
    pub(super) fn count_as_overdue(&self) -> OverdueGuard<'_> {
        self.shared.overdue.send_modify(|overdue| overdue.requests[self.priority as usize] += 1);
        OverdueGuard(&self.shared.overdue, self.priority)
    }

    /// Says whether commits wait for the background work.
    pub(crate) fn note_hold(&self, holds_commits: bool) {
        self.shared.overdue.send_if_modified(|overdue| {
            std::mem::replace(&mut overdue.holds_commits, holds_commits) != holds_commits
        });
    }

    pub(crate) fn blocks_commits(&self) -> bool {
        self.shared.overdue.borrow().blocks_commits()
    }

    /// Mirrors overdue requests in the store's health, for ever. A read gives up after a while, so
    /// `doubt` has to make a request that does not.
    pub(crate) async fn report_health(&self, feed: &StoreHandle, doubt: &Notify) {
        let mut overdue = self.shared.overdue.subscribe();
        while overdue.wait_for(Overdue::blocks_clients).await.is_ok() {
            feed.report_down(true);
            doubt.notify_one();
            let _ = overdue.wait_for(|overdue| !overdue.blocks_clients()).await;
            feed.report_down(false);
        }
    }
}

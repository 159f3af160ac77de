//! Views that clients hold by id, within a time limit and a space budget.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{View, Views};
use crate::{Error, Options, Result, Version, random::random_bytes};

/// Names an open snapshot. Never 0, and not valid after the store is opened again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SnapshotId(pub u64);

/// A fixed view of every table. It ends when it is closed or expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// What to pass to [`Store::at`](crate::Store::at).
    pub id: SnapshotId,
    /// The last commit that it shows.
    pub version: Version,
}

/// Which snapshots the space budget spares. The later kinds are spared for longer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tenure {
    WithinBudget,
    /// Spared while the disk has room.
    Lasting,
}

struct Open {
    tenure: Tenure,
    /// A read in progress shares this, so it outlives an expiry.
    view: Arc<View>,
    last_used: Instant,
}

struct Table {
    /// Ids rise, so the first is the oldest.
    open: BTreeMap<SnapshotId, Open>,
    last_id: u64,
}

pub(crate) struct Snapshots {
    table: Mutex<Table>,
    views: Arc<Views>,
    limit: usize,
    budget_pages: usize,
    timeout: Duration,
    pub(crate) expired: AtomicU64,
}

// Closing a view may release many images, so each method drops its views after the table's lock.
impl Snapshots {
    pub(crate) fn new(views: Arc<Views>, options: &Options, page_size: usize) -> Result<Self> {
        let last_id = u64::from_le_bytes(random_bytes()?) >> 2;
        Ok(Self {
            table: Mutex::new(Table { open: BTreeMap::new(), last_id }),
            views,
            limit: options.max_snapshots,
            budget_pages: (options.snapshot_bytes / page_size as u64) as usize,
            timeout: options.snapshot_timeout,
            expired: AtomicU64::new(0),
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.table.lock().open.len()
    }

    pub(crate) fn open(&self, tenure: Tenure) -> Result<Snapshot> {
        let mut table = self.table.lock();
        if table.open.len() >= self.limit {
            return Err(Error::Exhausted(format!("{} snapshots are open; close some", self.limit)));
        }
        table.last_id += 1;
        let view = Arc::new(self.views.open());
        let snapshot = Snapshot { id: SnapshotId(table.last_id), version: view.version };
        table.open.insert(snapshot.id, Open { tenure, view, last_used: Instant::now() });
        Ok(snapshot)
    }

    pub(crate) fn close(&self, id: SnapshotId) {
        let closed = self.table.lock().open.remove(&id);
        drop(closed);
    }

    pub(crate) fn view(&self, id: SnapshotId) -> Result<Arc<View>> {
        let (mut table, now) = (self.table.lock(), Instant::now());
        let open = table.open.get_mut(&id).filter(|open| !self.is_idle(open, now));
        let open = open.ok_or(Error::NoSuchSnapshot)?;
        open.last_used = now;
        Ok(open.view.clone())
    }

    fn is_idle(&self, open: &Open, now: Instant) -> bool {
        now.saturating_duration_since(open.last_used) > self.timeout
    }

    pub(crate) fn expire_idle(&self) {
        let now = Instant::now();
        self.expire(|open| self.is_idle(open, now));
    }

    /// Whether [`enforce_budget`](Self::enforce_budget) has work to do. Cheap enough for a commit.
    pub(crate) fn are_over_budget(&self, tenure: Tenure) -> bool {
        if self.views.kept() <= self.budget_pages {
            return false;
        }
        // What only an older checkpoint, read or spared snapshot keeps is not these ones' doing.
        let table = self.table.lock();
        let oldest = table.open.values().find(|open| open.tenure <= tenure);
        oldest.is_some_and(|oldest| self.views.kept_from(oldest.view.version) > self.budget_pages)
    }

    /// Expires the oldest snapshots of up to this tenure, until those left keep no more than the
    /// budget. With many snapshots, this takes too long for an executor's thread.
    pub(crate) fn enforce_budget(&self, tenure: Tenure) {
        let Some(through) = self.views.newest_keeping_over(self.budget_pages) else { return };
        let snapshots = self.expire(|open| open.tenure <= tenure && open.view.version <= through);
        if snapshots > 0 {
            tracing::warn!(snapshots, %through, "snapshots passed the space budget and expired");
        }
    }

    fn expire(&self, is_due: impl Fn(&Open) -> bool) -> usize {
        let mut table = self.table.lock();
        let due = table.open.iter().filter(|(_, open)| is_due(open));
        let due: Vec<_> = due.map(|(id, _)| *id).collect();
        // Oldest first, so that no view hands its images to one that is about to close too.
        let expired: Vec<_> = due.iter().map(|id| table.open.remove(id)).collect();
        drop(table);
        self.expired.fetch_add(expired.len() as u64, Relaxed);
        expired.len()
    }
}

//! Open snapshots, which are views that clients hold within an idle timeout and a space budget, and the
//! ids of both open and named snapshots.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use eeva_sync::{Mutex, Rank};

use super::{Tables, View, Views, state::NamedSnapshotState};
use crate::{Error, Moment, Options, Result, Stamp, Version, error::invalid, random::random_bytes};

/// Set in the id of a named snapshot, whose other bits are its version.
const NAMED: u64 = 1 << 63;

/// Identifies a snapshot, and is never 0. An open snapshot's id is not valid after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SnapshotId(pub u64);

/// A fixed view of every table. It ends when it is closed or expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// What to pass to [`Store::at`](crate::Store::at).
    pub id: SnapshotId,
    /// The last commit that the snapshot shows.
    pub version: Version,
    /// When that commit was made, in a snapshot of a past moment.
    pub time: Option<SystemTime>,
}

/// A fixed view of every table that lasts until it is dropped, through restarts.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NamedSnapshot {
    /// Accepted wherever an open snapshot's id is. Closing it does nothing.
    pub id: SnapshotId,
    /// Unique among the store's named snapshots.
    pub name: String,
    /// The commit that created the snapshot.
    pub version: Version,
    /// When that commit was made, to the second.
    pub created: SystemTime,
    /// How many tables the snapshot has.
    pub tables: u64,
}

impl NamedSnapshotState {
    pub(crate) fn describe(&self) -> NamedSnapshot {
        let created = SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(self.unix_seconds));
        NamedSnapshot {
            id: SnapshotId(NAMED | self.version.0),
            name: self.name.to_string(),
            version: self.version,
            created: created.unwrap_or(SystemTime::UNIX_EPOCH),
            tables: self.tables.len() as u64,
        }
    }
}

impl NamedSnapshot {
    /// What is still known of one that has been dropped.
    pub(crate) fn dropped(name: &str, version: Version) -> Self {
        let id = SnapshotId(NAMED | version.0);
        Self { id, name: name.into(), version, created: SystemTime::UNIX_EPOCH, tables: 0 }
    }
}

impl SnapshotId {
    /// The snapshot's version, if this is the id of a named snapshot in the latest state.
    pub(crate) fn named(self) -> Option<Version> {
        (self.0 & NAMED != 0).then_some(Version(self.0 & !NAMED))
    }
}

/// The tables of a view, or of a named snapshot in that view. Their pages stay readable while this lives.
#[derive(Clone)]
pub(crate) struct ViewRef {
    view: Arc<View>,
    named: Option<Arc<NamedSnapshotState>>,
    version: Version,
}

/// The tables at a past moment.
pub(crate) struct PastView {
    pub(crate) tables: ViewRef,
    pub(crate) time: SystemTime,
}

impl PastView {
    /// Finds a restore point of a local store, or its latest tables.
    pub(crate) fn of_restore_point(views: &Arc<Views>, version: Version) -> Result<Self> {
        let view = Arc::new(views.open_visible());
        let found = view.find_retained(Moment::Version(version), SystemTime::now)?;
        let Stamp { version, time } = found.stamp;
        Ok(Self { tables: ViewRef { view, named: found.point, version }, time })
    }
}

impl ViewRef {
    pub(crate) fn new(view: Arc<View>) -> Self {
        Self { version: view.version, view, named: None }
    }

    pub(crate) fn visible(views: &Arc<Views>) -> Self {
        Self::new(Arc::new(views.open_visible()))
    }

    /// The last commit that the tables show.
    pub(crate) fn version(&self) -> Version {
        self.version
    }

    pub(crate) fn history_start(&self) -> Version {
        self.view.history_start
    }

    /// The key of the named snapshot or the restore point, if the tables are those of one.
    pub(crate) fn named_version(&self) -> Option<Version> {
        self.named.as_ref().map(|named| named.version)
    }
}

impl Deref for ViewRef {
    type Target = Tables;

    fn deref(&self) -> &Tables {
        self.named.as_ref().map_or(&self.view.tables, |named| &named.tables)
    }
}

/// When a snapshot that is over the space budget expires. Later variants last longer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Retention {
    WithinBudget,
    UntilDiskFull,
}

struct OpenSnapshot {
    retention: Retention,
    /// Shared with reads in progress, which therefore outlive an expiry.
    tables: ViewRef,
    /// Set for a past moment, which has no named snapshots.
    time: Option<SystemTime>,
    last_used: Instant,
}

impl OpenSnapshot {
    /// The version of the view, which for a restore point is later than that of the tables.
    fn view_version(&self) -> Version {
        self.tables.view.version
    }

    fn named_snapshots(&self) -> impl Iterator<Item = &Arc<NamedSnapshotState>> {
        self.tables.view.named_snapshots().take(if self.time.is_some() { 0 } else { usize::MAX })
    }
}

struct SnapshotTable {
    /// Ids rise, so the first was opened first. The ids that follow an open snapshot's id identify the
    /// named snapshots in its state, in order.
    open: BTreeMap<SnapshotId, OpenSnapshot>,
    last_id: u64,
}

pub(crate) struct Snapshots {
    table: Mutex<SnapshotTable>,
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
        let table = SnapshotTable { open: BTreeMap::new(), last_id };
        Ok(Self {
            table: Mutex::new(Rank::SnapshotTable, table),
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

    /// The versions that the open snapshots of past moments show.
    pub(crate) fn past_versions(&self) -> BTreeSet<Version> {
        let table = self.table.lock();
        table
            .open
            .values()
            .filter(|open| open.time.is_some())
            .map(|open| open.tables.version)
            .collect()
    }

    pub(crate) fn open(&self, retention: Retention) -> Result<Snapshot> {
        self.insert(retention, None)
    }

    pub(crate) fn open_past(&self, past: PastView) -> Result<Snapshot> {
        self.insert(Retention::UntilDiskFull, Some(past))
    }

    fn insert(&self, retention: Retention, past: Option<PastView>) -> Result<Snapshot> {
        let mut table = self.table.lock();
        if table.open.len() >= self.limit {
            return Err(Error::Exhausted(format!("{} snapshots are open; close some", self.limit)));
        }
        table.last_id += 1;
        let time = past.as_ref().map(|past| past.time);
        let tables = past.map_or_else(|| ViewRef::visible(&self.views), |past| past.tables);
        let snapshot = Snapshot { id: SnapshotId(table.last_id), version: tables.version, time };
        table.last_id += tables.view.named.len() as u64;
        let open = OpenSnapshot { retention, tables, time, last_used: Instant::now() };
        table.open.insert(snapshot.id, open);
        Ok(snapshot)
    }

    /// Returns the snapshot, unless it had ended.
    pub(crate) fn close(&self, id: SnapshotId) -> Option<Snapshot> {
        let OpenSnapshot { tables, time, .. } = self.table.lock().open.remove(&id)?;
        Some(Snapshot { id, version: tables.version, time })
    }

    /// Resets the snapshot's idle timeout.
    pub(crate) fn view_of(&self, id: SnapshotId) -> Result<ViewRef> {
        let of_named = |view, named: Option<&Arc<NamedSnapshotState>>| {
            let named = named.filter(|named| named.point.is_none()).ok_or(Error::NoSuchSnapshot)?;
            Ok(ViewRef { view, version: named.version, named: Some(named.clone()) })
        };
        if let Some(version) = id.named() {
            let view = Arc::new(self.views.open_visible());
            return of_named(view.clone(), view.named.get(&version));
        }
        self.use_open(id, |open, offset| match offset.checked_sub(1) {
            None => Ok(open.tables.clone()),
            Some(index) => of_named(open.tables.view.clone(), open.named_snapshots().nth(index)),
        })
    }

    /// Lends the open snapshot that `id` belongs to, and `id`'s offset from that snapshot's id.
    fn use_open<T>(
        &self,
        id: SnapshotId,
        look: impl FnOnce(&OpenSnapshot, usize) -> Result<T>,
    ) -> Result<T> {
        let mut table = self.table.lock();
        let now = Instant::now();
        let (own, open) = table.open.range_mut(..=id).next_back().ok_or(Error::NoSuchSnapshot)?;
        if self.is_idle(open, now) {
            return Err(Error::NoSuchSnapshot);
        }
        let found = look(open, (id.0 - own.0) as usize)?;
        open.last_used = now;
        Ok(found)
    }

    /// The named snapshots in the visible state, oldest first. Or those in an open snapshot, under ids
    /// that are valid until that snapshot ends.
    pub(crate) fn list_named(&self, within: Option<SnapshotId>) -> Result<Vec<NamedSnapshot>> {
        let Some(within) = within else {
            return Ok(self
                .views
                .visible()
                .named_snapshots()
                .map(|named| named.describe())
                .collect());
        };
        if self.view_of(within)?.named.is_some_and(|named| named.point.is_none()) {
            return invalid("a named snapshot holds no others");
        }
        let named =
            self.use_open(within, |open, _| Ok(Vec::from_iter(open.named_snapshots().cloned())))?;
        let ids = (within.0 + 1..).map(SnapshotId);
        Ok(named
            .iter()
            .zip(ids)
            .map(|(named, id)| NamedSnapshot { id, ..named.describe() })
            .collect())
    }

    fn is_idle(&self, open: &OpenSnapshot, now: Instant) -> bool {
        now.saturating_duration_since(open.last_used) > self.timeout
    }

    /// Expires the snapshots that are idle or over the budget. Call periodically.
    pub(crate) fn expire_stale(&self) {
        let now = Instant::now();
        self.expire(|open| self.is_idle(open, now));
        // The commit that exceeded the budget may have been cancelled before it enforced the budget.
        if self.are_over_budget(Retention::WithinBudget) {
            self.enforce_budget(Retention::WithinBudget);
        }
    }

    /// Whether the open snapshots could keep this many more images, and still have half the budget.
    pub(crate) fn can_keep(&self, images: usize) -> bool {
        self.len() == 0 || self.views.kept() + images <= self.budget_pages / 2
    }

    /// Whether [`enforce_budget`](Self::enforce_budget) has work to do. Cheap enough for a commit.
    pub(crate) fn are_over_budget(&self, retention: Retention) -> bool {
        if self.views.kept() <= self.budget_pages {
            return false;
        }
        // Images that only an older checkpoint, read or longer-lasting snapshot keeps do not count.
        let table = self.table.lock();
        let oldest = table.open.values().find(|open| open.retention <= retention);
        oldest.is_some_and(|oldest| self.views.kept_from(oldest.view_version()) > self.budget_pages)
    }

    /// Expires the oldest snapshots of up to this retention class, until the rest keep no more than the
    /// budget. With many snapshots, this takes too long for an executor's thread.
    pub(crate) fn enforce_budget(&self, retention: Retention) {
        let Some(through) = self.views.newest_keeping_over(self.budget_pages) else { return };
        let snapshots =
            self.expire(|open| open.retention <= retention && open.view_version() <= through);
        if snapshots > 0 {
            tracing::warn!(snapshots, %through, "snapshots passed the space budget and expired");
        }
    }

    pub(crate) fn expire_before(&self, version: Version) {
        self.expire(|open| open.view_version() < version);
    }

    fn expire(&self, is_due: impl Fn(&OpenSnapshot) -> bool) -> usize {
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

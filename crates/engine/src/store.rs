//! The handle to an open store.

use std::{
    path::Path,
    sync::{Arc, Weak},
};

use eeva_disk::{Disk, ReadDriver};
use parking_lot::Mutex;

use crate::{
    Catalog, Commit, CommitInParts, Compaction, Forecast, ForkOptions, Health, History, Moment,
    NamedSnapshot, Occupancy, Options, ReadBatch, Reader, Result, Scan, ScanOptions, Snapshot,
    SnapshotId, Stats, Subscription, Table, TableId, Usage, Version,
    map::Retention,
    open::{Components, Running, create_and_lock_directory, start_local},
    options::check_page_size,
};

/// An open store. Clones share it, and dropping the last one closes it, which blocks.
#[derive(Clone)]
pub struct Store {
    pub(crate) components: Arc<Components>,
    /// Weak, so that closing a local store unlocks its directory.
    pub(crate) disk: Weak<dyn Disk>,
    running: Arc<Mutex<Option<Running>>>,
}

impl Store {
    /// Opens the store in `directory` and recovers it, or creates one if the directory is empty or new.
    pub fn open(directory: impl AsRef<Path>, options: Options) -> Result<Self> {
        options.page_size.map(check_page_size).transpose()?;
        let disk = create_and_lock_directory(directory.as_ref(), options.io)?;
        Self::open_disk(Arc::new(disk), options)
    }

    /// [`open`](Self::open) on any disk, such as a simulated one.
    pub fn open_disk(disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        start_local(disk, options).map(Self::of)
    }

    pub(crate) fn of(running: Running) -> Self {
        let components = running.components.clone();
        let disk = Arc::downgrade(&running.disk);
        Self { components, disk, running: Arc::new(Mutex::new(Some(running))) }
    }

    /// Makes every commit durable, checkpoints and frees the directory. Later calls on any clone
    /// fail. The error is the failure that stopped the store, if there was one.
    pub fn close(&self) -> Result<()> {
        let mut running = self.running.lock();
        drop(running.take());
        match self.health() {
            Health::Closed => Ok(()),
            _ => Err(self.components.shared.monitor.stop_error()),
        }
    }

    /// The bytes in every page.
    pub fn page_size(&self) -> usize {
        self.components.shared.pool_config.page_size
    }

    /// Tells this store from all others. Versions and table ids mean something only within one.
    pub fn id(&self) -> [u8; 16] {
        self.components.shared.store_id
    }

    /// The options that the store was opened with.
    pub fn options(&self) -> &Options {
        &self.components.shared.options
    }

    /// How I/O is done: `uring`, `sync`, `simulated`, or `mixed` if only some threads have io_uring.
    pub fn io_backend(&self) -> &'static str {
        self.components.reads.page_store.file().backend()
    }

    /// Lets the caller's event loop run the disk reads, instead of the store's thread. Returns up to
    /// `count` drivers, each with its own ring, and all must be run. Returns none if the store does not
    /// use io_uring, or already has drivers.
    pub fn read_drivers(&self, count: usize) -> Vec<ReadDriver> {
        let Some(running) = self.running.try_lock() else { return Vec::new() };
        running.as_ref().map_or_else(Vec::new, |running| running.disk.read_drivers(count))
    }

    /// Creates an empty table, durably. A name has 1 to 255 bytes and no control characters.
    pub async fn create_table(&self, name: &str) -> Result<Table> {
        self.catalog().create_table(name, false).await
    }

    /// Like [`create_table`](Self::create_table), but returns the table if the name is taken.
    pub async fn ensure_table(&self, name: &str) -> Result<Table> {
        self.catalog().create_table(name, true).await
    }

    /// Gives a table a name that is free, durably.
    pub async fn rename_table(&self, table: TableId, name: &str) -> Result<Table> {
        self.catalog().rename_table(table, name).await
    }

    /// Removes a table, durably. This works on a full disk.
    pub async fn drop_table(&self, table: TableId) -> Result<()> {
        self.catalog().drop_table(table).await
    }

    /// Copies tables under new names, durably and all or none, and returns the copies in order. They
    /// are taken from a snapshot, open or named, or else from the latest state.
    ///
    /// A fork shares its pages with its source until either changes them, so a large table takes no
    /// longer. A fork from an open snapshot takes time for each page that has changed since.
    pub async fn fork(
        &self,
        forks: &[(TableId, &str)],
        from: Option<SnapshotId>,
    ) -> Result<Vec<Table>> {
        self.catalog().fork(forks, ForkOptions { snapshot: from, ..ForkOptions::default() }).await
    }

    /// Fixes a view of every table under a name like a table's, durably and in constant time.
    pub async fn create_snapshot(&self, name: &str) -> Result<NamedSnapshot> {
        self.catalog().create_snapshot(name).await
    }

    /// Removes a named snapshot, durably. This works on a full disk.
    pub async fn drop_snapshot(&self, name: &str) -> Result<()> {
        self.catalog().drop_snapshot(name).await
    }

    /// Starts a change to the tables or the named snapshots that has an idempotency key, or a fork that
    /// replaces tables or is of a past moment.
    pub fn catalog(&self) -> Catalog<'_> {
        Catalog::new(&self.components.committer)
    }

    /// How far back the store can go, and what has happened to its tables.
    pub fn history(&self) -> Result<History> {
        self.components.shared.monitor.check()?;
        let state = self.components.shared.views.visible();
        let mut history = History::default();
        history.version = state.version;
        history.events = state.events.iter().map(|event| (**event).clone()).collect();
        self.components.history.describe(&mut history);
        Ok(history)
    }

    /// Looks a named snapshot up.
    pub fn named_snapshot(&self, name: &str) -> Result<NamedSnapshot> {
        self.components.shared.monitor.check()?;
        Ok(self.components.shared.views.visible().snapshot_named(name)?.describe())
    }

    /// Lists the named snapshots, oldest first. `within` an open snapshot, lists those that existed when
    /// it was opened, under ids that stay valid until it ends, even if they are dropped.
    pub fn named_snapshots(&self, within: Option<SnapshotId>) -> Result<Vec<NamedSnapshot>> {
        self.components.shared.monitor.check()?;
        self.components.shared.snapshots.list_named(within)
    }

    /// Counts the pages that each table and each named snapshot alone has, apart from the history. Reads
    /// no disk.
    pub async fn usage(&self) -> Result<Usage> {
        self.components.usage().await
    }

    /// Applies all of a commit or none, and returns its version. Waits while the pool or the WAL is
    /// full. If the future is dropped, the commit may or may not have happened.
    pub async fn commit(&self, commit: Commit) -> Result<Version> {
        self.commit_in_parts().finish(commit).await
    }

    /// Starts a commit that is too large to hold in memory.
    pub fn commit_in_parts(&self) -> CommitInParts {
        CommitInParts::new(self.components.committer.clone())
    }

    /// Returns once every earlier commit is durable, without making one.
    pub async fn sync(&self) -> Result<()> {
        self.components.sequencer.sync().await
    }

    /// The last commit that reads show. All commits up to this version are durable, except buffered ones.
    pub fn version(&self) -> Version {
        self.components.shared.views.visible().version
    }

    /// Waits until [`version`](Self::version) is at least `least`. A replica may be behind.
    pub async fn until_version(&self, least: Version) -> Result<()> {
        self.components.sequencer.wait_visible(least).await
    }

    /// Waits until reads show every commit to this table so far, acknowledged or not.
    pub async fn until_current(&self, table: TableId) -> Result<()> {
        let version = {
            let latest = self.components.shared.views.latest();
            latest.tables.get(table).map_or(latest.version, |table| table.version)
        };
        self.until_version(version).await
    }

    /// Follows the commits to these tables.
    pub fn subscribe(&self, tables: Vec<TableId>) -> Subscription<'_> {
        Subscription::new(&self.components.reads, tables)
    }

    /// Reads the visible state: every acknowledged commit, and no synced one that a crash could lose.
    pub fn latest(&self) -> Reader<'_> {
        Reader::latest(&self.components.reads)
    }

    /// Starts many reads at once. They go to the disk when `start` returns, so `start` must not wait.
    pub fn read_batch<'a, T>(&'a self, start: impl FnOnce(&mut ReadBatch<'a>) -> T) -> T {
        start(&mut ReadBatch::new(&self.components.reads))
    }

    /// Reads a snapshot, and resets its idle timeout. The reader outlives the snapshot's expiry, and
    /// keeps old versions alive, so hold the reader briefly.
    pub fn at(&self, snapshot: SnapshotId) -> Result<Reader<'_>> {
        Reader::new(&self.components.reads, Some(snapshot))
    }

    /// Starts reading a range of a table in page order.
    pub fn scan(&self, table: TableId, options: ScanOptions) -> Result<Scan> {
        Scan::new(&self.components.reads, table, options)
    }

    /// Fixes a view of every table as of the latest commit, in constant time.
    pub fn open_snapshot(&self) -> Result<Snapshot> {
        self.components.shared.monitor.check()?;
        self.components.shared.snapshots.open(Retention::WithinBudget)
    }

    /// Like [`open_snapshot`](Self::open_snapshot), for a long copy: it may pass
    /// [`Options::snapshot_bytes`] for as long as the disk has room.
    pub fn open_lasting_snapshot(&self) -> Result<Snapshot> {
        self.components.shared.monitor.check()?;
        self.components.shared.snapshots.open(Retention::UntilDiskFull)
    }

    /// Opens a lasting snapshot of the tables at a past moment, without the named snapshots. All that it
    /// shows is durable. With a remote, this reads the page map from there.
    pub async fn open_snapshot_at(&self, moment: Moment) -> Result<Snapshot> {
        let Components { shared, history, .. } = &*self.components;
        shared.monitor.check()?;
        let snapshot = shared.snapshots.open_past(history.open(moment).await?)?;
        // Checked once the snapshot is listed, since a promotion expires only the listed ones.
        let retained = history.check_retained(snapshot.version);
        retained.inspect_err(|_| self.close_snapshot(snapshot.id)).map(|()| snapshot)
    }

    /// Releases a snapshot, unless it has already ended.
    pub fn close_snapshot(&self, snapshot: SnapshotId) {
        self.components.shared.snapshots.close(snapshot);
    }

    /// Closes the snapshot that a transaction read, and returns the version for [`Commit::began_at`]:
    /// `if_ended` if the snapshot had ended, and `None` if it is named or of a past moment.
    pub fn end_transaction(&self, snapshot: SnapshotId, if_ended: Version) -> Option<Version> {
        match self.components.shared.snapshots.close(snapshot) {
            Some(Snapshot { version, time: None, .. }) => Some(version),
            None if snapshot.named().is_none() => Some(if_ended),
            _ => None,
        }
    }

    /// Makes every earlier commit durable in the data file or the remote. Returns the version reached.
    pub async fn checkpoint(&self) -> Result<Version> {
        let version = self.components.shared.scheduler.checkpoint().await?;
        self.components.sequencer.log.drain().await?;
        Ok(version)
    }

    /// Gives free space back to the file system or the remote, beside traffic. Safe to cancel.
    pub async fn compact(&self, mut progress: impl FnMut(Compaction) + Send) -> Result<Compaction> {
        self.components.reads.page_store.compact(&mut progress).await
    }

    /// Waits until the scrub's verdict differs from `known`, and returns whether the store has damage
    /// that is not repaired. The rest of such a store works, so [`health`](Self::health) stays the same.
    pub async fn damage_changed(&self, known: bool) -> bool {
        let mut verdicts = self.components.shared.findings.is_damaged.subscribe();
        let verdict = verdicts.wait_for(|is_damaged| *is_damaged != known).await;
        verdict.map_or(known, |is_damaged| *is_damaged)
    }

    /// The store's condition now.
    pub fn health(&self) -> Health {
        self.components.shared.monitor.get()
    }

    /// Waits until the store's condition differs from `known`.
    pub async fn health_changed(&self, known: &Health) -> Health {
        self.components.shared.monitor.wait_for(|health| health != known).await
    }

    /// Counters and sizes.
    pub fn stats(&self) -> Stats {
        self.components.stats()
    }

    /// How other pool sizes and policies would do on recent traffic. Needs [`Options::forecast`].
    pub fn forecast(&self) -> Option<Forecast> {
        self.options().forecast.then(|| self.components.forecast.latest.lock().clone())
    }

    /// Like [`forecast`](Self::forecast), which may be a minute behind, but first simulates the rest of
    /// the sample. That takes up to a second of a background thread.
    pub async fn fresh_forecast(&self) -> Option<Forecast> {
        if self.components.shared.options.forecast {
            let Components { forecast, shared, .. } = &*self.components;
            let _ = shared.monitor.unless_stopped(forecast.catch_up()).await;
        }
        self.forecast()
    }

    /// What the pool holds. This visits every frame, so call it where blocking is allowed.
    pub fn occupancy(&self) -> Occupancy {
        self.components.shared.pool.occupancy()
    }
}

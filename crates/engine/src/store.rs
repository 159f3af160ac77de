//! The handle to an open store.

use std::{path::Path, sync::Arc};

use eeva_disk::{Disk, ReadDriver};
use parking_lot::Mutex;

use crate::{
    Census, Commit, CommitInParts, Health, Options, Reader, Result, Scan, ScanOptions, Snapshot,
    SnapshotId, Stats, Table, TableId, Version,
    map::Tenure,
    open::{Parts, Running, create_and_lock_directory},
    options::check_page_size,
};

/// An open store. Clones share it, and dropping the last one closes it, which blocks.
#[derive(Clone)]
pub struct Store {
    parts: Arc<Parts>,
    running: Arc<Mutex<Option<Running>>>,
}

impl Store {
    /// Opens the store in `directory` and recovers it, or creates one if that is empty or new.
    pub fn open(directory: impl AsRef<Path>, options: Options) -> Result<Self> {
        options.page_size.map(check_page_size).transpose()?;
        let disk = create_and_lock_directory(directory.as_ref(), options.io)?;
        Self::open_disk(Arc::new(disk), options)
    }

    /// [`open`](Self::open) on any disk, such as a simulated one.
    pub fn open_disk(disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        let running = Running::start(disk, options)?;
        Ok(Self { parts: running.parts.clone(), running: Arc::new(Mutex::new(Some(running))) })
    }

    /// Makes every commit durable, checkpoints and frees the directory. Later calls on any clone
    /// fail. The error is the failure that stopped the store, if there was one.
    pub fn close(&self) -> Result<()> {
        let mut running = self.running.lock();
        drop(running.take());
        match self.health() {
            Health::Closed => Ok(()),
            _ => Err(self.parts.monitor.stop_error()),
        }
    }

    /// The bytes in every page.
    pub fn page_size(&self) -> usize {
        self.parts.data.page_size()
    }

    /// Tells this store from all others. Versions and table ids mean something only within one.
    pub fn id(&self) -> [u8; 16] {
        self.parts.store_id
    }

    /// The options that the store was opened with.
    pub fn options(&self) -> &Options {
        &self.parts.options
    }

    /// How I/O is done: `uring`, `sync`, `simulated`, or `mixed` once some thread has had to do
    /// without io_uring.
    pub fn io_backend(&self) -> &'static str {
        self.parts.data.backend()
    }

    /// Lets the caller's event loop run the disk reads, in place of the store's thread. `None` if
    /// the store does not use io_uring, or already has a driver.
    pub fn read_driver(&self) -> Option<ReadDriver> {
        self.running.try_lock()?.as_ref()?.disk.read_driver()
    }

    /// Creates an empty table, durably. A name has 1 to 255 bytes and no control characters.
    pub async fn create_table(&self, name: &str) -> Result<Table> {
        self.parts.catalog.create_table(name, false).await
    }

    /// Like [`create_table`](Self::create_table), but returns the table if the name is taken.
    pub async fn ensure_table(&self, name: &str) -> Result<Table> {
        self.parts.catalog.create_table(name, true).await
    }

    /// Gives a table a name that is free, durably.
    pub async fn rename_table(&self, table: TableId, name: &str) -> Result<Table> {
        self.parts.catalog.rename_table(table, name).await
    }

    /// Removes a table, durably. This works on a full disk.
    pub async fn drop_table(&self, table: TableId) -> Result<()> {
        self.parts.catalog.drop_table(table).await
    }

    /// Applies all of a commit or none, and returns its version. It waits when the pool or the log
    /// is full. If the future is dropped, the commit may or may not have happened.
    pub async fn commit(&self, commit: Commit) -> Result<Version> {
        self.commit_in_parts().finish(commit).await
    }

    /// Starts a commit that is too large to hold in memory.
    pub fn commit_in_parts(&self) -> CommitInParts {
        CommitInParts::new(self.parts.stage.clone())
    }

    /// Returns once every earlier commit is durable, without making one.
    pub async fn sync(&self) -> Result<()> {
        self.parts.sequencer.sync().await
    }

    /// Reads whatever is latest, which may include commits that are not yet durable.
    pub fn latest(&self) -> Reader<'_> {
        Reader::latest(&self.parts.shelf)
    }

    /// Reads a snapshot, and counts as a use of it. The reader outlives the snapshot's expiry, and
    /// keeps old versions alive, so hold it briefly.
    pub fn at(&self, snapshot: SnapshotId) -> Result<Reader<'_>> {
        Reader::new(&self.parts.shelf, Some(snapshot))
    }

    /// Starts reading a range of a table in page order.
    pub fn scan(&self, table: TableId, options: ScanOptions) -> Result<Scan> {
        Scan::new(&self.parts.shelf, table, options)
    }

    /// Fixes a view of every table as of the latest commit, in constant time.
    pub fn open_snapshot(&self) -> Result<Snapshot> {
        self.parts.monitor.check()?;
        self.parts.snapshots.open(Tenure::WithinBudget)
    }

    /// Like [`open_snapshot`](Self::open_snapshot), for a long copy: it may pass
    /// [`Options::snapshot_bytes`] for as long as the disk has room.
    pub fn open_lasting_snapshot(&self) -> Result<Snapshot> {
        self.parts.monitor.check()?;
        self.parts.snapshots.open(Tenure::Lasting)
    }

    /// Releases a snapshot, unless it has already ended.
    pub fn close_snapshot(&self, snapshot: SnapshotId) {
        self.parts.snapshots.close(snapshot);
    }

    /// Returns once every earlier commit is durable in the data file, with the version reached.
    pub async fn checkpoint(&self) -> Result<Version> {
        self.parts.schedule.checkpoint().await
    }

    /// The store's condition now.
    pub fn health(&self) -> Health {
        self.parts.monitor.get()
    }

    /// Waits until the store's condition differs from `known`.
    pub async fn health_changed(&self, known: &Health) -> Health {
        self.parts.monitor.wait_for(|health| health != known).await
    }

    /// Counters and sizes.
    pub fn stats(&self) -> Stats {
        self.parts.stats()
    }

    /// What the pool holds. This visits every frame, so call it where blocking is allowed.
    pub fn census(&self) -> Census {
        self.parts.pool.census()
    }
}

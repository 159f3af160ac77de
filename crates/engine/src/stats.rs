//! Counters and gauges.

use std::time::Duration;

use crate::{Op, PartitionStats, Version};

/// Counters since the store was opened, and its present sizes.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// The latest commit.
    pub version: Version,
    /// Tables in the store.
    pub tables: u64,
    /// Commits, including those that change the catalog and those of compactions.
    pub commits: u64,
    /// Commits refused because a condition did not hold.
    pub conflicts: u64,
    /// Groups of commits made durable.
    pub log_syncs: u64,
    /// Bytes that those groups took in the WAL.
    pub log_written_bytes: u64,
    /// The part of the WAL file that is in use or ready for use.
    pub log_bytes: u64,
    /// Checkpoints finished.
    pub checkpoints: u64,
    /// Pages read from the data file.
    pub page_reads: u64,
    /// Reads that met a damaged or unreadable page.
    pub failed_reads: u64,
    /// Pages that were loaded from a [warm list](crate::Options::warm_restart).
    pub warmed_pages: u64,
    /// Pages and map blocks written to the data file.
    pub page_writes: u64,
    /// The size of the data file.
    pub data_file_bytes: u64,
    /// What the file system had left a moment ago, if it says.
    pub disk_free_bytes: Option<u64>,
    /// About how much more a local store can hold, in its files and on the disk.
    pub available_bytes: Option<u64>,
    /// Slots that hold a page, an old version or the map, or are reserved for a commit.
    pub used_slots: u64,
    /// The part of `used_slots` that holds the map.
    pub map_slots: u64,
    /// Frames whose page is not yet in the data file.
    pub dirty_frames: u64,
    /// Snapshots that are open.
    pub open_snapshots: u64,
    /// Snapshots that passed the timeout or the space budget.
    pub expired_snapshots: u64,
    /// Old page versions kept for snapshots, reads and checkpoints in progress.
    pub old_versions: u64,
    /// Named snapshots.
    pub named_snapshots: u64,
    /// The restore points of a local store.
    pub restore_points: u64,
    /// The space that they took a moment ago.
    pub retained_bytes: u64,
    /// Pages that the scrub has verified.
    pub scrubbed_pages: u64,
    /// Passes over the whole store that the scrub has finished.
    pub scrub_passes: u64,
    /// Pages that the scrub has found damaged, and that a table or a named snapshot still has.
    pub damaged_pages: u64,
    /// Damaged copies of the map's blocks or of the superblock, found by the scrub or at the start.
    pub map_faults: u64,
    /// The disk cache of a store with a remote, which takes the data file's place in these figures.
    pub cache: Option<CacheStats>,
    /// The commits that the remote does not have yet.
    pub backlog: Backlog,
    /// The buffer pool's counters.
    pub partitions: Vec<PartitionStats>,
}

/// Counters and sizes of the disk cache.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct CacheStats {
    /// The most pages that the cache may hold.
    pub capacity_pages: u64,
    /// The pages in the cache.
    pub pages: u64,
    /// Pages that were read from the cache.
    pub hits: u64,
    /// Pages that had to be fetched.
    pub misses: u64,
    /// Pages that the cache had damaged or lost, and that were fetched instead.
    pub faults: u64,
}

/// The commits that the remote has yet to confirm.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Backlog {
    /// How many there are.
    pub commits: usize,
    /// How long the oldest has waited.
    pub age: Duration,
    /// Whether any call waits for the remote, or soon may.
    pub is_urgent: bool,
}

impl Stats {
    /// Adds one figure up over the partitions.
    pub fn total(&self, figure: impl Fn(&PartitionStats) -> u64) -> u64 {
        self.partitions.iter().map(figure).sum()
    }

    /// Accesses to pages that were in the pool.
    pub fn hits(&self, op: Op) -> u64 {
        self.total(|partition| partition.hits(op))
    }

    /// Accesses to pages that were not in the pool.
    pub fn misses(&self, op: Op) -> u64 {
        self.total(|partition| partition.misses(op))
    }
}

//! How a store is opened.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use crate::{
    Error, IoMode, Op, PageId, PolicyKind, PolicySettings, Result, Version, error::invalid,
};

pub(crate) const DEFAULT_PAGE_SIZE: usize = 8192;
const MIN_FRAMES: u64 = 8;
const MIN_LOG_BYTES: u64 = 64 << 10;
/// The policy of a smaller partition would see too few accesses.
const MIN_DEFAULT_PARTITION_FRAMES: usize = 1024;
const MAX_PARTITIONS: usize = 256;

/// Start from [`Options::default`] and set what differs.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// A power of two from 4 to 64 KiB. `None` takes an existing store's, and 8 KiB for a new one.
    pub page_size: Option<usize>,
    /// The size of the buffer pool.
    pub pool_bytes: u64,
    /// `None` means one per core, and fewer for a small pool.
    pub partitions: Option<usize>,
    /// The eviction policy of each partition.
    pub policy: PolicyKind,
    /// Tunes the policy.
    pub policy_settings: PolicySettings,
    /// Runs miniature simulations in the background, for [`Store::forecast`](crate::Store::forecast).
    pub forecast: bool,
    /// Saves which pages are in the pool, and loads them in the background after a start.
    pub warm_restart: bool,
    /// How often the warm list is saved, and a replica looks for its writer's. The interval is
    /// multiplied by the pool's frames divided by 131,072, rounded up.
    pub warm_interval: Duration,
    /// How to reach the disk.
    pub io: IoMode,
    /// How far the WAL may grow. A checkpoint starts when half of this is in use.
    pub log_bytes: u64,
    /// The most page data in one commit.
    pub max_commit_bytes: u64,
    /// With a remote: about the most memory that queued commits, uploads, fetches, indexes and
    /// compactions take together. With less, objects are smaller.
    pub transfer_bytes: u64,
    /// The most tables at once.
    pub max_tables: usize,
    /// The most snapshots open at once.
    pub max_snapshots: usize,
    /// The most named snapshots at once, up to 10,000.
    pub max_named_snapshots: usize,
    /// The most space that old page versions may take before the oldest snapshot expires.
    pub snapshot_bytes: u64,
    /// How long a snapshot may go unused.
    pub snapshot_timeout: Duration,
    /// For how long a local store keeps restore points. The store remembers the setting, and `None`
    /// keeps it. A new store has zero, and keeps none.
    pub retain: Option<Duration>,
    /// The most space that restore points may take. Remembered likewise. They never take more than
    /// half of the space that the disk has for them, which at first is the only limit.
    pub retain_bytes: Option<u64>,
    /// Dates the commits and the named snapshots. No guarantee rests on it.
    pub clock: Arc<dyn Fn() -> SystemTime + Send + Sync>,
    /// How many of the latest idempotency keys are remembered.
    pub idempotency_keys: usize,
    /// How fast the scrub reads, in bytes a second. 0 turns it off.
    pub scrub_rate: u64,
    /// The least time from the start of one pass of the scrub to that of the next.
    pub scrub_interval: Duration,
    /// Opens a store whose WAL has lost the commits after exactly this version, which the refusal names.
    /// No version recurs, so the option can't accept a later loss.
    pub accept_loss_after: Option<Version>,
    /// Receives the store's events.
    pub observer: Option<Arc<dyn Observer>>,
}

/// Hooks for tracing and metrics. They run on hot paths, so they must not block.
pub trait Observer: Send + Sync {
    /// A page was read through the pool, or written.
    fn page_accessed(&self, _op: Op, _page: PageId) {}
    /// One group of commits became durable.
    fn log_synced(&self, _took: Duration) {}
    /// A checkpoint finished.
    fn checkpointed(&self, _took: Duration) {}
}

impl Default for Options {
    fn default() -> Self {
        Self {
            page_size: None,
            pool_bytes: 256 << 20,
            partitions: None,
            policy: PolicyKind::default(),
            policy_settings: PolicySettings::default(),
            forecast: false,
            warm_restart: false,
            warm_interval: Duration::from_secs(30),
            io: IoMode::Auto,
            log_bytes: 512 << 20,
            max_commit_bytes: 4 << 30,
            transfer_bytes: 512 << 20,
            max_tables: 1_000_000,
            max_snapshots: 65_536,
            max_named_snapshots: 1000,
            snapshot_bytes: 4 << 30,
            snapshot_timeout: Duration::from_secs(300),
            retain: None,
            retain_bytes: None,
            clock: Arc::new(SystemTime::now),
            idempotency_keys: 131_072,
            scrub_rate: 4 << 20,
            scrub_interval: Duration::from_secs(3600),
            accept_loss_after: None,
            observer: None,
        }
    }
}

pub(crate) fn check_page_size(bytes: usize) -> Result<()> {
    require(bytes.is_power_of_two() && (4096..=65_536).contains(&bytes), || {
        format!("the page size must be 4, 8, 16, 32 or 64 KiB, not {bytes} bytes")
    })
}

fn require(holds: bool, message: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { invalid(message()) }
}

impl Options {
    /// The size of a full remote object. Each kind of transfer may hold two, and two more while copying.
    pub fn object_bytes(&self) -> usize {
        (self.transfer_bytes / 16).clamp(4 << 20, 32 << 20) as usize
    }

    /// The time, to the millisecond, as it is stored.
    pub(crate) fn now(&self) -> SystemTime {
        eeva_types::time_of(eeva_types::unix_millis((self.clock)()))
    }

    /// Checks the options for a store with the given page size, and sizes the pool.
    pub(crate) fn validate(&self, page_size: usize) -> Result<eeva_pool::Config> {
        check_page_size(page_size)?;
        self.policy_settings.validate().map_err(|error| Error::Invalid(error.to_string()))?;
        let frames = self.pool_bytes / page_size as u64;
        require((MIN_FRAMES..=u32::MAX.into()).contains(&frames), || {
            let bytes = self.pool_bytes;
            format!(
                "the pool must hold {MIN_FRAMES} to 2^32 pages of {page_size} bytes, and {bytes} bytes do not"
            )
        })?;
        require((MIN_LOG_BYTES..=1 << 40).contains(&self.log_bytes), || {
            format!("the log size must be from 64 KiB to 1 TiB, not {} bytes", self.log_bytes)
        })?;
        // A record's length must fit 32 bits.
        require((page_size as u64..=64 << 30).contains(&self.max_commit_bytes), || {
            "the limit on a commit must be from one page to 64 GiB".into()
        })?;
        require(self.idempotency_keys <= 1 << 26, || {
            "at most 2^26 idempotency keys can be kept".into()
        })?;
        // The list of named snapshots must fit one reply.
        require(self.max_named_snapshots <= 10_000, || {
            "the limit on named snapshots can be at most 10,000".into()
        })?;

        let frames = frames as usize;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let default = (frames / MIN_DEFAULT_PARTITION_FRAMES).clamp(1, cores.min(16));
        let partitions = self.partitions.unwrap_or(default);
        let most = frames.min(MAX_PARTITIONS);
        require((1..=most).contains(&partitions), || {
            format!("a pool of {frames} frames takes 1 to {most} partitions, not {partitions}")
        })?;
        Ok(eeva_pool::Config { page_size, frames, partitions })
    }
}

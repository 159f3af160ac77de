//! The user's options, and internal tuning.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use crate::{S3Options, clock::unix_millis, peer::PeerClient};

/// Start from [`Options::new`] and set what differs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// A folder, a `file://` URL or `s3://BUCKET/PREFIX`.
    pub location: String,
    /// How to reach a bucket.
    pub s3: S3Options,
    /// Acknowledges commits from the WAL, while the remote is no further behind than this.
    pub lag: Option<Duration>,
    /// The size limit of the disk cache.
    pub local_bytes: u64,
    /// How far back any commit can be restored. A writer records the setting in the remote. `None`
    /// keeps the recorded setting, which for a new store is a day.
    pub retain: Option<Duration>,
    /// A writer that can't reach the remote answers reads from its cache, though it may be fenced.
    pub stale_reads: bool,
    /// Opens the store as a replica, and not as its writer.
    pub follow: bool,
    /// A replica promotes itself once the writer has been silent for this long. An idle writer with
    /// this option appends three empty log objects in that time, as heartbeats.
    pub take_over_after: Option<Duration>,
    /// A replica that can't reach its writer polls the remote often enough to stay within this lag.
    pub max_lag: Option<Duration>,
    /// Where replicas find this store while it is the writer.
    pub address: Option<String>,
    /// A replica's client for its writer. Without one, the replica only polls the remote.
    pub peer_client: Option<Arc<dyn PeerClient>>,
    /// This process has been the writer, so its permissions and conditional writes need no probing.
    pub(crate) has_been_writer: bool,
}

impl Options {
    /// The defaults, with which a commit is acknowledged once it is in the remote.
    pub fn new(location: impl Into<String>) -> Self {
        Self {
            location: location.into(),
            s3: S3Options::default(),
            lag: None,
            local_bytes: 20 << 30,
            retain: None,
            stale_reads: false,
            follow: false,
            take_over_after: None,
            max_lag: None,
            address: None,
            peer_client: None,
            has_been_writer: false,
        }
    }

    /// Whether a fenced writer should [continue as a replica](crate::step_down).
    pub fn steps_down(&self) -> bool {
        self.follow || self.take_over_after.is_some()
    }

    pub(crate) fn allowed_lag(&self) -> Option<Duration> {
        self.lag.filter(|lag| !lag.is_zero())
    }
}

/// Sizes and times that no flag sets.
#[derive(Clone)]
pub(crate) struct Tuning {
    pub(crate) clock: Arc<dyn Fn() -> SystemTime + Send + Sync>,
    /// The first and the longest pause before a retry.
    pub(crate) pauses: (Duration, Duration),
    /// A small request that takes this long makes the remote count as down.
    pub(crate) slow_after: Duration,
    /// A small request that takes this long is hedged: sent again, since it may have been lost.
    pub(crate) hedge_after: Duration,
    /// The timeout of a small request's first attempt.
    pub(crate) first_timeout: Duration,
    /// For how long a start retries transient errors.
    pub(crate) startup_timeout: Duration,
    /// For how long page reads, a stop, and background reads and deletes retry them.
    pub(crate) retry_timeout: Duration,
    /// For how long a writer relies on a check of the remote.
    pub(crate) lease: Duration,
    /// This machine's clock and the remote's agree if they differ by no more.
    pub(crate) clock_tolerance: Duration,
    /// How often a writer that has commits records where the log ends.
    pub(crate) bounds_interval: Duration,
    /// How often an idle writer checks whether it has been fenced.
    pub(crate) poll: Duration,
    /// How often an idle writer tells its replicas that it is alive.
    pub(crate) heartbeat: Duration,
    /// How often the compactor looks for work, which takes no request.
    pub(crate) tick: Duration,
    /// A tail of this many log objects is compacted. Sixteen times as many stall commits.
    pub(crate) tail_objects: usize,
    pub(crate) pack_bytes: u64,
    /// The memory limit of each of: range reads, pack indexes, the tail's pages, compaction's reads.
    pub(crate) buffer_bytes: usize,
    /// Fewer bytes of changes are not worth an object of their own, or a new map.
    pub(crate) change_bytes: u64,
    /// Fewer dead pages are not worth a new map.
    pub(crate) dead_pages: u64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            clock: Arc::new(SystemTime::now),
            pauses: (Duration::from_millis(25), Duration::from_secs(1)),
            slow_after: Duration::from_secs(3),
            hedge_after: Duration::from_secs(1),
            first_timeout: Duration::from_secs(5),
            startup_timeout: Duration::from_secs(20),
            retry_timeout: Duration::from_secs(10),
            lease: Duration::from_secs(2),
            clock_tolerance: Duration::from_secs(5),
            bounds_interval: Duration::from_secs(5),
            poll: Duration::from_secs(12),
            heartbeat: Duration::from_millis(100),
            tick: Duration::from_secs(1),
            tail_objects: 256,
            pack_bytes: 32 << 20,
            buffer_bytes: 64 << 20,
            change_bytes: 128 << 10,
            dead_pages: 128,
        }
    }
}

impl Tuning {
    pub(crate) fn for_store(store: &eeva_engine::Options) -> Self {
        let object_bytes = store.object_bytes();
        Self { pack_bytes: object_bytes as u64, buffer_bytes: 2 * object_bytes, ..Self::default() }
    }

    /// The approximate size limit of a batch, which all later commits wait for.
    pub(crate) fn batch_bytes(&self) -> usize {
        self.buffer_bytes / 2
    }

    /// A smaller pack is worth merging with others.
    pub(crate) fn small_pack_bytes(&self) -> u64 {
        self.pack_bytes / 8
    }

    /// A replica with no response for this long has lost contact with its writer.
    pub(crate) fn report_timeout(&self) -> Duration {
        5 * self.heartbeat
    }

    /// How long a successor waits for a lease to expire, with a margin for clock drift.
    pub(crate) fn lease_wait(&self) -> Duration {
        self.lease + self.lease / 10
    }

    /// How long a writer takes to get a request through, once an outage has ended.
    pub(crate) fn recovery_time(&self) -> Duration {
        self.hedge_after + self.hedge_after / 2
    }

    pub(crate) fn unix_millis(&self) -> u64 {
        unix_millis((self.clock)())
    }
}

//! How a remote is used.

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use crate::{S3Options, peer::PeerClient};

/// Start from [`Options::new`] and set what differs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// A folder, a `file://` URL or `s3://BUCKET/PREFIX`.
    pub location: String,
    /// How to reach a bucket.
    pub s3: S3Options,
    /// Acknowledges commits from the local log, while the remote is no further behind than this.
    pub lag: Option<Duration>,
    /// The most that the cache takes in the directory.
    pub local_bytes: u64,
    /// How far back any commit can be restored. The store records this once it is the writer, and
    /// `None` leaves what is recorded, which for a new store is a day.
    pub retain: Option<Duration>,
    /// A writer that can't reach the remote answers reads from its cache, though it may have been replaced.
    pub stale_reads: bool,
    /// Opens the store as a replica, and not as its writer.
    pub follow: bool,
    /// A replica promotes itself once the writer has been silent for this long. A writer with this
    /// shows in the remote that it is alive, three times as often.
    pub take_over_after: Option<Duration>,
    /// A replica that can't hear its writer looks at the remote often enough to stay within this.
    pub max_lag: Option<Duration>,
    /// Where replicas find this store while it is the writer.
    pub address: Option<String>,
    /// A replica's way to its writer. Without one it only polls the remote.
    pub courier: Option<Arc<dyn PeerClient>>,
    /// This process has, so its rights and the remote's conditional writes need no probing.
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
            courier: None,
            has_been_writer: false,
        }
    }

    /// Whether a writer that is deposed should [go on as a replica](crate::step_down).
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
    /// The first and the longest pause before a request is repeated.
    pub(crate) pauses: (Duration, Duration),
    /// A small request that takes this long makes the remote count as down.
    pub(crate) slow_after: Duration,
    /// One that takes this long is sent again, since it may have been lost.
    pub(crate) resend_after: Duration,
    /// Its first attempt is given up after this long.
    pub(crate) first_timeout: Duration,
    /// How long failures are put up with: by a start, and by a read of pages or a stop.
    pub(crate) start_patience: Duration,
    pub(crate) patience: Duration,
    /// For how long a writer relies on a check of the remote.
    pub(crate) lease: Duration,
    /// How often a writer that has commits records where the log ends.
    pub(crate) bounds_interval: Duration,
    /// How often an idle writer asks whether it has been replaced.
    pub(crate) poll: Duration,
    /// How often an idle writer tells its replicas that it is alive.
    pub(crate) heartbeat: Duration,
    /// How often the keeper looks for work, which takes no request.
    pub(crate) tick: Duration,
    /// So many log objects are folded, and sixteen times as many hold commits back.
    pub(crate) fold_objects: usize,
    pub(crate) pack_bytes: u64,
    /// For each of the ranges in flight, the indexes, the pages of the log's tail, and the reads of a merge.
    pub(crate) buffer_bytes: usize,
    /// Less than this is not worth an object of changes, nor a new map.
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
            resend_after: Duration::from_secs(1),
            first_timeout: Duration::from_secs(5),
            start_patience: Duration::from_secs(20),
            patience: Duration::from_secs(10),
            lease: Duration::from_secs(2),
            bounds_interval: Duration::from_secs(5),
            poll: Duration::from_secs(12),
            heartbeat: Duration::from_millis(100),
            tick: Duration::from_secs(1),
            fold_objects: 256,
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

    /// About the most in one batch, which every other commit waits for.
    pub(crate) fn batch_bytes(&self) -> usize {
        self.buffer_bytes / 2
    }

    /// A smaller pack is worth merging with others.
    pub(crate) fn small_pack_bytes(&self) -> u64 {
        self.pack_bytes / 8
    }

    /// A replica that has had no notice for this long no longer hears its writer.
    pub(crate) fn notice_overdue(&self) -> Duration {
        5 * self.heartbeat
    }

    /// How long a successor waits for a lease to run out, with a margin for the rates of clocks.
    pub(crate) fn lease_wait(&self) -> Duration {
        self.lease + self.lease / 10
    }

    /// How long a writer takes to get a request through, once an outage has ended.
    pub(crate) fn recovery_time(&self) -> Duration {
        self.resend_after + self.resend_after / 2
    }

    pub(crate) fn unix_millis(&self) -> u64 {
        unix_millis((self.clock)())
    }
}

pub(crate) fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

//! The WAL's queue of records, and the calls that other threads make on it.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use eeva_disk::{ALIGNMENT, AlignedBuf, File, Persist};
use eeva_sync::{Condvar, Mutex, Rank};
use futures::channel::oneshot;
use tokio::sync::Semaphore;

use super::segments::Segments;
use crate::{
    Result, Stats, Version,
    error::IoContext,
    format::{
        Mark, Superblock,
        batch::{self, Header},
        record,
    },
    random::random_bytes,
    shared::Shared,
    storage::{
        AppendPermit, AsyncResult, CommitLog, DurableSignal, LogEntry, MAX_QUEUED_BYTES,
        QUEUE_ENTRY_BYTES,
    },
};

/// A record or a barrier that waits for a sync.
pub(super) struct Unsynced {
    pub(super) end: u64,
    /// The last commit before `end`.
    pub(super) version: Version,
    /// [`DeltaSavings::appended`] at `end`.
    pub(super) savings: u64,
    pub(super) durable: oneshot::Sender<()>,
    _permit: AppendPermit,
}

/// A batch's offset in the file, and its end in the stream.
#[derive(Clone, Copy)]
pub(crate) struct WrittenBatch {
    pub(super) offset: u64,
    pub(super) end: u64,
}

/// The bytes that deltas have kept out of the stream. They still count towards the WAL's limit, since
/// that limit also bounds the work of a recovery and the slots that wait for a checkpoint.
#[derive(Default)]
pub(super) struct DeltaSavings {
    appended: u64,
    pub(super) synced: u64,
    checkpointed: u64,
}

#[derive(Default)]
pub(super) struct Queue {
    /// The stream's bytes that the writer has not yet taken.
    pub(super) chunks: VecDeque<Bytes>,
    pub(super) records: VecDeque<Unsynced>,
    appended: u64,
    pub(super) synced: u64,
    appended_version: Version,
    pub(super) synced_version: Version,
    pub(super) savings: DeltaSavings,
    pub(super) last_batch: Option<WrittenBatch>,
    pub(super) segments: Segments,
    /// The writer is to continue in the lowest free segment.
    pub(super) is_moving: bool,
    pub(super) is_stopped: bool,
}

impl Queue {
    /// What recovery would have to read if no page were a delta. 0 if none is, since the segments then
    /// bound the WAL by themselves.
    fn whole_bytes(&self) -> u64 {
        match self.savings.synced.saturating_sub(self.savings.checkpointed) {
            0 => 0,
            savings => savings + self.synced.saturating_sub(self.segments.checkpointed),
        }
    }

    pub(super) fn is_at_limit(&self) -> bool {
        self.whole_bytes() >= self.segments.limit_bytes()
    }

    pub(super) fn wants_checkpoint(&self) -> bool {
        self.segments.wants_checkpoint() || self.whole_bytes() >= self.segments.limit_bytes() / 2
    }
}

pub(crate) struct Wal {
    pub(super) file: File,
    pub(crate) salt: u64,
    pub(super) queue: Mutex<Queue>,
    permits: Arc<Semaphore>,
    pub(super) wake_writer: Condvar,
    pub(super) wake_grower: Condvar,
    /// The writer has synced a batch or moved.
    pub(super) progress: Condvar,
    /// Held while the file's length changes or is checked.
    pub(super) resizing: parking_lot::Mutex<()>,
    /// Serialises syncs. The kernel reports a lost write to only one, so no other may succeed beside it.
    pub(super) syncing: parking_lot::Mutex<()>,
    pub(super) shared: Shared,
    pub(super) syncs: AtomicU64,
    pub(super) written_bytes: AtomicU64,
}

/// More commits than can follow a checkpoint before a full WAL makes them wait for the next.
pub(crate) fn max_records(log_bytes: u64) -> u64 {
    (log_bytes + MAX_QUEUED_BYTES as u64) / record::HEADER_BYTES as u64
}

impl CommitLog for Wal {
    fn reserve(&self, bytes: usize) -> AsyncResult<'_, AppendPermit> {
        let bytes = (bytes + QUEUE_ENTRY_BYTES).min(MAX_QUEUED_BYTES) as u32;
        Box::pin(async move {
            let permit = self.permits.clone().acquire_many_owned(bytes).await;
            Ok(AppendPermit(permit.map_err(|_| self.shared.monitor.stop_error())?.into()))
        })
    }

    fn append(&self, entry: LogEntry, permit: AppendPermit) -> DurableSignal {
        let chunks = [entry.head].into_iter().chain(entry.pages);
        self.push(Some(entry.version), chunks, entry.delta_savings as u64, permit)
    }

    fn barrier(&self, permit: AppendPermit) -> DurableSignal {
        self.push(None, [], 0, permit)
    }

    fn drain(&self) -> AsyncResult<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    /// A failure shows in the store's health.
    fn close(&self) -> Result<()> {
        let is_busy = |queue: &mut Queue| queue.synced < queue.appended && !queue.is_stopped;
        self.progress.wait_while(&mut self.queue.lock(), is_busy);
        Ok(())
    }

    /// Also ends the WAL's threads.
    fn stop(&self) {
        let mut queue = self.queue.lock();
        queue.is_stopped = true;
        queue.records.clear();
        self.permits.close();
        self.progress.notify_all();
        self.wake_writer.notify_one();
        self.wake_grower.notify_one();
    }

    fn add_stats(&self, stats: &mut Stats) {
        stats.log_syncs = self.syncs.load(Relaxed);
        stats.log_written_bytes = self.written_bytes.load(Relaxed);
        stats.log_bytes = self.file_bytes();
    }
}

impl Wal {
    /// Starts a new stream, for the commits after the latest, over whatever the file holds.
    pub(crate) fn new(file: File, limit_bytes: u64, shared: Shared) -> Result<Self> {
        let file_bytes = file.size().or_could_not("measure the log")?;
        let version = shared.views.latest().version;
        let queue = Queue {
            appended_version: version,
            synced_version: version,
            segments: Segments::new(file_bytes, limit_bytes),
            ..Queue::default()
        };
        Ok(Self {
            file,
            salt: u64::from_le_bytes(random_bytes()?),
            queue: Mutex::new(Rank::WalQueue, queue),
            permits: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)),
            wake_writer: Condvar::default(),
            wake_grower: Condvar::default(),
            progress: Condvar::default(),
            resizing: Default::default(),
            syncing: Default::default(),
            shared,
            syncs: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
        })
    }

    /// Queues a record, which deltas have made `delta_savings` bytes shorter. `version` is given if
    /// syncing the record makes that commit durable.
    pub(crate) fn push(
        &self,
        version: Option<Version>,
        chunks: impl IntoIterator<Item = Bytes>,
        delta_savings: u64,
        permit: AppendPermit,
    ) -> DurableSignal {
        let (durable, signal) = oneshot::channel();
        let mut queue = self.queue.lock();
        if queue.is_stopped {
            return signal;
        }
        for chunk in chunks {
            queue.appended += chunk.len() as u64;
            queue.chunks.push_back(chunk);
        }
        if let Some(version) = version {
            debug_assert!(version > queue.appended_version, "versions rise along the WAL");
            queue.appended_version = version;
        }
        if queue.synced == queue.appended {
            let _ = durable.send(());
            return signal;
        }
        queue.savings.appended += delta_savings;
        let record = Unsynced {
            end: queue.appended,
            version: queue.appended_version,
            savings: queue.savings.appended,
            durable,
            _permit: permit,
        };
        queue.records.push_back(record);
        drop(queue);
        self.wake_writer.notify_one();
        signal
    }

    /// The end of the stream.
    pub(crate) fn position(&self) -> u64 {
        self.queue.lock().appended
    }

    /// How much shorter deltas have made the stream.
    pub(crate) fn delta_savings(&self) -> u64 {
        self.queue.lock().savings.appended
    }

    pub(crate) fn file_bytes(&self) -> u64 {
        self.queue.lock().segments.file_bytes()
    }

    /// How far the WAL is durable.
    pub(super) fn mark(&self) -> Mark {
        let queue = self.queue.lock();
        Mark { version: queue.synced_version, log_bytes: queue.segments.file_bytes() }
    }

    /// Call before the first mark: until then, recovery does not take a torn label for damage.
    pub(crate) fn relabel(&self, superblock: &Superblock) -> Result<()> {
        let label = batch::label(&superblock.store_id, superblock.generation);
        self.file.write(0, &label, Persist::Now).or_could_not("label the log")
    }

    /// Whether another process has truncated the file or overwritten `probe`, which is the batch that
    /// was the last at the previous call. Blocks.
    pub(crate) fn was_tampered_with(&self, probe: &mut Option<WrittenBatch>) -> bool {
        let is_needed = |batch: &WrittenBatch| self.queue.lock().segments.is_needed(batch.end);
        let is_gone = |batch: &WrittenBatch| {
            let mut block = AlignedBuf::zeroed(ALIGNMENT);
            let read = self.file.read(batch.offset, &mut block);
            read.is_ok()
                && Header::decode(&block, self.salt).is_none_or(|found| found.end() != batch.end)
        };
        let earlier = std::mem::replace(probe, self.queue.lock().last_batch);
        let _resizing = self.resizing.lock();
        let expected_bytes = self.file_bytes();
        // Asked again after the read, since a checkpoint may have let the batch's segment be reused.
        earlier.is_some_and(|batch| is_needed(&batch) && is_gone(&batch) && is_needed(&batch))
            || self.file.size().is_ok_and(|size| size < expected_bytes)
    }

    /// Reuses the segments that a durable checkpoint at `position` covers. `delta_savings` is the
    /// value at that position.
    pub(crate) fn recycle(&self, position: u64, delta_savings: u64) {
        let mut queue = self.queue.lock();
        debug_assert!(position >= queue.segments.checkpointed, "checkpoints move forwards");
        queue.segments.recycle(position);
        queue.savings.checkpointed = delta_savings;
        drop(queue);
        self.wake_writer.notify_one();
        self.wake_grower.notify_one();
    }

    /// Has the writer leave its segment, so that the next checkpoint frees that segment. Blocks.
    pub(crate) fn move_to_front(&self) -> Result<()> {
        let mut queue = self.queue.lock();
        queue.is_moving = true;
        self.wake_writer.notify_one();
        self.progress.wait_while(&mut queue, |queue| queue.is_moving && !queue.is_stopped);
        drop(queue);
        self.shared.monitor.check()
    }

    /// Truncates up to about `bytes` of free segments off the file, and returns whether there were any.
    /// `mark` must make the new length durable in both marks, or recovery would take the short file
    /// for a damaged one. Blocks.
    pub(super) fn shorten(&self, bytes: u64, mark: impl FnOnce() -> Result<()>) -> Result<bool> {
        let _resizing = self.resizing.lock();
        // Bytes past the segments are left from a start with a higher limit.
        let excess =
            self.file.size().or_could_not("measure the log")?.saturating_sub(self.file_bytes());
        if excess == 0 && !self.queue.lock().segments.trim(bytes) {
            return Ok(false);
        }
        self.wake_grower.notify_one();
        mark()?;
        let _syncing = self.syncing.lock();
        let shortened = self.file.truncate(self.file_bytes() + excess.saturating_sub(bytes));
        let synced = shortened.and_then(|()| self.file.sync()).or_could_not("shorten the log");
        synced.map(|()| true).map_err(|error| self.shared.monitor.fail(error))
    }

    /// Whether a checkpoint should start, to keep the WAL within its limit.
    pub(crate) fn wants_checkpoint(&self) -> bool {
        self.queue.lock().wants_checkpoint()
    }
}

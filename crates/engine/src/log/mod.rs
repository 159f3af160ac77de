//! The write-ahead log: a stream of records, made durable in batches by one writer.
//!
//! A batch is synced before the next is written, so any batch proves that all before it were.

mod file;
mod marker;
mod outbox;
mod outlet;
mod replay;
mod segments;
pub(crate) mod unsent;
mod writer;

use std::{collections::VecDeque, sync::Arc, sync::atomic::AtomicU64};

use bytes::Bytes;
use eeva_disk::{ALIGNMENT, AlignedBuf, File, Persist};
pub(crate) use file::{FoundLog, format};
use futures::channel::oneshot;
pub(crate) use marker::Marker;
pub use outbox::Backlog;
pub(crate) use outbox::{Confirmed, MAX_UNSENT_BYTES, Outbox};
pub(crate) use outlet::{Logged, Outlet};
use parking_lot::{Condvar, Mutex};
pub(crate) use replay::replay;
use segments::Segments;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{
    Options, Result, Version,
    error::IoContext,
    file::format::{
        batch::{self, Header},
        mark::Mark,
        record,
        superblock::Superblock,
    },
    health::Monitor,
    map::Views,
    options::Hooks,
    random::random_bytes,
    schedule::Schedule,
};

/// Bounds the records that are appended but not yet durable. A larger record is there alone.
pub(crate) const MAX_QUEUED_BYTES: usize = 16 << 20;
/// What a place in the queue costs beyond its record.
pub(crate) const QUEUE_ENTRY_BYTES: usize = 512;

/// The right to append a record.
#[derive(Clone)]
pub(crate) struct Room(Arc<OwnedSemaphorePermit>);

/// Resolves once all that was appended before it is durable, and is cancelled if the log stops.
pub(crate) type Durable = oneshot::Receiver<()>;

struct Unsynced {
    end: u64,
    /// The last commit before `end`.
    version: Version,
    /// [`Spared::appended`] at `end`.
    spared: u64,
    _room: Room,
    durable: oneshot::Sender<()>,
}

/// A batch's place in the file, and where it ends in the stream.
#[derive(Clone, Copy)]
pub(crate) struct Written {
    offset: u64,
    end: u64,
}

/// The bytes that differences have kept out of the stream. They count towards the log's limit all the
/// same, since that also bounds the work of a recovery and the slots that wait for a checkpoint.
#[derive(Default)]
struct Spared {
    appended: u64,
    synced: u64,
    checkpointed: u64,
}

struct Queue {
    /// The stream's bytes that the writer has not yet taken.
    chunks: VecDeque<Bytes>,
    records: VecDeque<Unsynced>,
    appended: u64,
    synced: u64,
    appended_version: Version,
    synced_version: Version,
    spared: Spared,
    last_batch: Option<Written>,
    segments: Segments,
    /// The writer is to go on in the lowest free segment.
    is_moving: bool,
    /// The writer ends once the queue is empty.
    closing: bool,
    stopped: bool,
}

impl Queue {
    /// What recovery would have to read if all pages were whole. 0 if they are: the segments tell then.
    fn whole_bytes(&self) -> u64 {
        match self.spared.synced.saturating_sub(self.spared.checkpointed) {
            0 => 0,
            spared => spared + self.synced.saturating_sub(self.segments.checkpointed),
        }
    }

    fn is_at_limit(&self) -> bool {
        self.whole_bytes() >= self.segments.limit_bytes()
    }

    fn wants_checkpoint(&self) -> bool {
        self.segments.wants_checkpoint() || self.whole_bytes() >= self.segments.limit_bytes() / 2
    }
}

pub(crate) struct Log {
    file: File,
    salt: u64,
    queue: Mutex<Queue>,
    room: Arc<Semaphore>,
    wake_writer: Condvar,
    wake_grower: Condvar,
    has_moved: Condvar,
    /// Held while the file's length changes or is checked.
    resizing: Mutex<()>,
    /// The kernel reports a lost write to one sync only, so no other may succeed beside it.
    syncing: Mutex<()>,
    views: Arc<Views>,
    monitor: Arc<Monitor>,
    schedule: Arc<Schedule>,
    hooks: Hooks,
    pub(crate) syncs: AtomicU64,
    pub(crate) written_bytes: AtomicU64,
}

/// More commits than can follow a checkpoint before the log makes them wait for the next.
pub(crate) fn max_records(log_bytes: u64) -> u64 {
    (log_bytes + MAX_QUEUED_BYTES as u64) / record::HEADER_BYTES as u64
}

impl Log {
    /// Starts a new stream, of the commits after the latest, over whatever the file holds.
    pub(crate) fn new(
        file: File,
        views: Arc<Views>,
        options: &Options,
        monitor: Arc<Monitor>,
        schedule: Arc<Schedule>,
    ) -> Result<Self> {
        let file_bytes = file.size().or_could_not("measure the log")?;
        let version = views.latest().version;
        let queue = Queue {
            chunks: VecDeque::new(),
            records: VecDeque::new(),
            appended: 0,
            synced: 0,
            appended_version: version,
            synced_version: version,
            spared: Spared::default(),
            last_batch: None,
            segments: Segments::new(file_bytes, options.log_bytes),
            is_moving: false,
            closing: false,
            stopped: false,
        };
        Ok(Self {
            file,
            salt: u64::from_le_bytes(random_bytes()?),
            queue: Mutex::new(queue),
            room: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)),
            wake_writer: Condvar::new(),
            wake_grower: Condvar::new(),
            has_moved: Condvar::new(),
            resizing: Mutex::new(()),
            syncing: Mutex::new(()),
            views,
            monitor,
            schedule,
            hooks: Hooks(options.observer.clone()),
            syncs: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
        })
    }

    pub(crate) fn salt(&self) -> u64 {
        self.salt
    }

    /// The end of the stream.
    pub(crate) fn position(&self) -> u64 {
        self.queue.lock().appended
    }

    /// How much shorter differences have made it.
    pub(crate) fn spared_bytes(&self) -> u64 {
        self.queue.lock().spared.appended
    }

    pub(crate) fn file_bytes(&self) -> u64 {
        self.queue.lock().segments.file_bytes()
    }

    /// How much of the log is durable.
    pub(crate) fn mark(&self) -> Mark {
        let queue = self.queue.lock();
        Mark { version: queue.synced_version, log_bytes: queue.segments.file_bytes() }
    }

    /// Call before the first mark: until then, a torn label is not taken for damage.
    pub(crate) fn relabel(&self, superblock: &Superblock) -> Result<()> {
        let label = batch::label(&superblock.store_id, superblock.generation);
        self.file.write(0, &label, Persist::Now).or_could_not("label the log")
    }

    /// Whether somebody else has shortened the file, or overwritten `probe`: the batch that was the
    /// last at the call before. Blocks.
    pub(crate) fn was_tampered_with(&self, probe: &mut Option<Written>) -> bool {
        let is_needed = |batch: &Written| self.queue.lock().segments.is_needed(batch.end);
        let is_gone = |batch: &Written| {
            let mut block = AlignedBuf::zeroed(ALIGNMENT);
            let read = self.file.read(batch.offset, &mut block);
            read.is_ok()
                && Header::decode(&block, self.salt).is_none_or(|found| found.end() != batch.end)
        };
        let earlier = std::mem::replace(probe, self.queue.lock().last_batch);
        let _resizing = self.resizing.lock();
        let expected_bytes = self.file_bytes();
        // Asked again afterwards, since a checkpoint may have let the batch's place be reused.
        earlier.filter(is_needed).filter(is_gone).filter(is_needed).is_some()
            || self.file.size().is_ok_and(|size| size < expected_bytes)
    }

    /// Waits until the queue can take `bytes` more.
    pub(crate) async fn room_for(&self, bytes: usize) -> Result<Room> {
        let permits = (bytes + QUEUE_ENTRY_BYTES).min(MAX_QUEUED_BYTES) as u32;
        let permit = self.room.clone().acquire_many_owned(permits).await;
        permit.map(|permit| Room(permit.into())).map_err(|_| self.monitor.stop_error())
    }

    /// Stands for all that was appended so far.
    fn barrier(&self, room: Room) -> Durable {
        self.append(None, [], 0, room)
    }

    /// Appends the record of the next commit, which differences have made `spared_bytes` shorter. Its
    /// `version` is given if syncing it makes the commit durable.
    fn append(
        &self,
        version: Option<Version>,
        chunks: impl IntoIterator<Item = Bytes>,
        spared_bytes: u64,
        room: Room,
    ) -> Durable {
        let (durable, receiver) = oneshot::channel();
        let mut queue = self.queue.lock();
        if queue.stopped {
            return receiver;
        }
        for chunk in chunks {
            queue.appended += chunk.len() as u64;
            queue.chunks.push_back(chunk);
        }
        queue.appended_version = version.unwrap_or(queue.appended_version);
        if queue.synced == queue.appended {
            let _ = durable.send(());
            return receiver;
        }
        queue.spared.appended += spared_bytes;
        let (end, version, spared) =
            (queue.appended, queue.appended_version, queue.spared.appended);
        queue.records.push_back(Unsynced { end, version, spared, _room: room, durable });
        drop(queue);
        self.wake_writer.notify_one();
        receiver
    }

    /// Reuses what a durable checkpoint at `position` has made needless. `spared_bytes` is as it was
    /// there.
    pub(crate) fn recycle(&self, position: u64, spared_bytes: u64) {
        let mut queue = self.queue.lock();
        queue.segments.recycle(position);
        queue.spared.checkpointed = spared_bytes;
        drop(queue);
        self.wake_writer.notify_one();
        self.wake_grower.notify_one();
    }

    /// Has the writer leave its segment, so that the next checkpoint frees that. Blocks.
    pub(crate) fn move_to_front(&self) -> Result<()> {
        let mut queue = self.queue.lock();
        queue.is_moving = true;
        self.wake_writer.notify_one();
        self.has_moved.wait_while(&mut queue, |queue| queue.is_moving && !queue.stopped);
        drop(queue);
        self.monitor.check()
    }

    /// Gives up to about `bytes` of free segments at the end back, and returns whether there were any.
    /// `mark` must make the new length durable in both marks, or recovery would take the short file
    /// for a damaged one. Blocks.
    fn shorten(&self, bytes: u64, mark: impl FnOnce() -> Result<()>) -> Result<bool> {
        let _resizing = self.resizing.lock();
        // What lies past the segments is left from a start with a higher limit.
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
        synced.map(|()| true).map_err(|error| self.monitor.fail(error))
    }

    /// Whether a checkpoint should start, to keep the log within its limit.
    pub(crate) fn wants_checkpoint(&self) -> bool {
        self.queue.lock().wants_checkpoint()
    }

    /// Lets the writer end once it has synced what is queued.
    pub(crate) fn close(&self) {
        self.queue.lock().closing = true;
        self.wake_writer.notify_one();
    }

    /// Ends the threads and fails every commit that is waiting.
    pub(crate) fn stop(&self) {
        let mut queue = self.queue.lock();
        queue.stopped = true;
        queue.records.clear();
        self.room.close();
        self.has_moved.notify_all();
        self.wake_writer.notify_one();
        self.wake_grower.notify_one();
    }
}

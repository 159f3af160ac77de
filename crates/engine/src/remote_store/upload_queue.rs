//! The [`CommitLog`] of a store with a remote: the commits that the remote has not yet confirmed. Their
//! pages can be read from here until it has.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use eeva_pool::Slot;
use eeva_types::unix_millis;
use event_listener::Event;
use futures::channel::oneshot;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::{Record, RemoteStorage, wal_record};
use crate::{
    Result, Stats, Version,
    format::record::HEADER_BYTES,
    shared::Shared,
    stats::Backlog,
    storage::{
        AppendPermit, AsyncResult, CommitLog, DurableSignal, LogEntry, MAX_QUEUED_BYTES,
        QUEUE_ENTRY_BYTES,
    },
    wal::Wal,
};

/// Bounds the queue, and so the versions and table ids that a lost machine may have handed out.
pub(crate) const MAX_BACKLOG_BYTES: usize = 4 * MAX_QUEUED_BYTES;

struct Unconfirmed {
    record: Record,
    since: Instant,
    /// The WAL's position after this commit.
    wal_end: u64,
    permit: AppendPermit,
    waiters: Vec<(oneshot::Sender<()>, AppendPermit)>,
}

/// How far the remote has come.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Confirmed {
    /// The writer run that reached `version`.
    pub(crate) writer_run: u64,
    pub(crate) version: Version,
    pub(crate) log_position: u64,
    /// No later writer will use a slot below this.
    pub(crate) next_slot: Slot,
}

#[derive(Default)]
struct Queue {
    commits: VecDeque<Unconfirmed>,
    confirmed: Confirmed,
    /// No batch has both this commit and the next.
    boundary: Version,
    /// Somebody waits for the remote to have this commit.
    urgent_through: Version,
    /// The last commit with staged uploads. Its pages are not in the WAL, so only the remote can
    /// acknowledge it.
    last_with_uploads: Version,
    is_paused: bool,
    is_stopped: bool,
}

pub(crate) struct UploadQueue {
    queue: Mutex<Queue>,
    capacity_bytes: usize,
    permits: Arc<Semaphore>,
    next_slot: AtomicU64,
    /// If set, the WAL acknowledges commits while the remote is no further behind than the duration.
    lag: Option<(Arc<Wal>, Duration)>,
    pub(super) remote: Arc<dyn RemoteStorage>,
    pub(super) shared: Shared,
    /// Wakes the task that uploads the queue.
    pub(crate) changed: Notify,
    may_admit: Event,
}

impl CommitLog for UploadQueue {
    fn reserve(&self, bytes: usize) -> AsyncResult<'_, AppendPermit> {
        let bytes =
            if bytes < MAX_QUEUED_BYTES { bytes + QUEUE_ENTRY_BYTES } else { self.capacity_bytes };
        Box::pin(async move {
            let permit = match self.permits.clone().try_acquire_many_owned(bytes as u32) {
                Ok(permit) => permit,
                Err(_) => {
                    self.upload_now();
                    let permit = self.permits.clone().acquire_many_owned(bytes as u32).await;
                    permit.map_err(|_| self.shared.monitor.stop_error())?
                }
            };
            while !self.is_admitting() {
                let change = self.may_admit.listen();
                if !self.is_admitting() {
                    change.await;
                }
            }
            Ok(AppendPermit(permit.into()))
        })
    }

    fn append(&self, entry: LogEntry, permit: AppendPermit) -> DurableSignal {
        let record = Record {
            version: entry.version,
            unix_millis: unix_millis(entry.time),
            changes: entry.head.slice(HEADER_BYTES..),
            first_slot: entry.first_slot.unwrap_or_else(|| Slot(self.next_slot.load(Relaxed))),
            pages: entry.pages,
            upload_refs: entry.upload_refs,
        };
        let has_uploads = !record.upload_refs.is_empty();
        let mut durable_in_wal = None;
        let mut wal_end = 0;
        if let Some(wal) = self.wal() {
            let version = if has_uploads { None } else { Some(record.version) };
            let durable = wal.push(version, wal_record::encode(&record), 0, permit.clone());
            durable_in_wal = version.and(Some(durable));
            wal_end = wal.position();
        }

        let mut queue = self.queue.lock();
        debug_assert!(
            queue.commits.back().is_none_or(|Unconfirmed { record: last, .. }| {
                last.version < record.version
                    && last.first_slot.0 + last.pages.len() as u64 <= record.first_slot.0
            }),
            "versions and slots rise along the upload queue"
        );
        if has_uploads {
            queue.last_with_uploads = record.version;
        }
        queue.commits.push_back(Unconfirmed {
            record,
            since: Instant::now(),
            wal_end,
            permit: permit.clone(),
            waiters: Vec::new(),
        });
        let durable = durable_in_wal.unwrap_or_else(|| queue.wait_for_all(permit));
        drop(queue);
        self.changed.notify_one();
        durable
    }

    fn barrier(&self, permit: AppendPermit) -> DurableSignal {
        let mut queue = self.queue.lock();
        match self.wal() {
            Some(wal) if queue.last_with_uploads <= queue.confirmed.version => wal.barrier(permit),
            _ => queue.wait_for_all(permit),
        }
    }

    /// Waits until the remote has every commit so far, whatever the lag.
    fn drain(&self) -> AsyncResult<'_, ()> {
        Box::pin(async {
            let permit = self.reserve(0).await?;
            let durable = self.queue.lock().wait_for_all(permit);
            self.changed.notify_one();
            durable.await.map_err(|_| self.shared.monitor.stop_error())
        })
    }

    /// The WAL may be full for as long as the remote is down, so this does not wait for it.
    fn close(&self) -> Result<()> {
        self.remote.close()
    }

    /// The commits stay queued, since some may have been acknowledged and the remote may still take them.
    fn stop(&self) {
        if let Some(wal) = self.wal() {
            wal.stop();
        }
        let mut queue = self.queue.lock();
        queue.is_stopped = true;
        for commit in &mut queue.commits {
            commit.waiters.clear();
        }
        self.permits.close();
        self.may_admit.notify(usize::MAX);
    }

    fn add_stats(&self, stats: &mut Stats) {
        if let Some(wal) = self.wal() {
            wal.add_stats(stats);
        }
        stats.backlog = self.backlog();
    }
}

impl UploadQueue {
    pub(crate) fn new(
        confirmed: Confirmed,
        lag: Option<(Arc<Wal>, Duration)>,
        remote: Arc<dyn RemoteStorage>,
        shared: Shared,
    ) -> Self {
        let memory_bytes = 2 * shared.options.object_bytes();
        let capacity_bytes =
            memory_bytes.clamp(MAX_QUEUED_BYTES + QUEUE_ENTRY_BYTES, MAX_BACKLOG_BYTES);
        Self {
            queue: Mutex::new(Queue { confirmed, ..Queue::default() }),
            capacity_bytes,
            permits: Arc::new(Semaphore::new(capacity_bytes)),
            next_slot: confirmed.next_slot.0.into(),
            lag,
            remote,
            shared,
            changed: Notify::new(),
            may_admit: Event::new(),
        }
    }

    pub(crate) fn wal(&self) -> Option<&Arc<Wal>> {
        self.lag.as_ref().map(|(wal, _)| wal)
    }

    pub(super) fn new_slots(&self, count: usize) -> Range<u64> {
        let first = self.next_slot.fetch_add(count as u64, Relaxed);
        first..first + count as u64
    }

    fn is_admitting(&self) -> bool {
        let queue = self.queue.lock();
        let oldest = queue.commits.front().zip(self.lag.as_ref());
        let is_behind = oldest.is_some_and(|(oldest, (_, lag))| oldest.since.elapsed() > *lag);
        queue.is_stopped || !(queue.is_paused || is_behind)
    }

    /// Makes every commit so far urgent.
    pub(crate) fn upload_now(&self) {
        self.queue.lock().make_urgent();
        self.changed.notify_one();
    }

    /// Ends a batch with the latest commit, and makes that commit urgent.
    pub(crate) fn end_batch_at(&self, latest: Version) {
        self.queue.lock().boundary = latest;
        self.upload_now();
    }

    pub(crate) fn set_paused(&self, is_paused: bool) {
        self.queue.lock().is_paused = is_paused;
        self.may_admit.notify(usize::MAX);
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let queue = self.queue.lock();
        let Some(oldest) = queue.commits.front() else { return Backlog::default() };
        Backlog {
            commits: queue.commits.len(),
            age: oldest.since.elapsed(),
            is_urgent: queue.urgent_through > queue.confirmed.version
                || self.permits.available_permits() < self.capacity_bytes / 8 * 7,
        }
    }

    /// The oldest commits, of about `max_bytes`, and a slot above all of theirs.
    pub(crate) fn next_batch(&self, max_bytes: usize) -> (Vec<Record>, Slot) {
        let queue = self.queue.lock();
        let mut batch = Vec::new();
        let mut bytes = 0;
        for Unconfirmed { record, permit, .. } in &queue.commits {
            batch.push(record.clone());
            bytes += permit.0.num_permits();
            if bytes >= max_bytes || record.version == queue.boundary {
                break;
            }
        }
        (batch, Slot(self.next_slot.load(Relaxed)))
    }

    /// Acknowledges the commits up to `version`, which the remote now has.
    pub(crate) fn confirm(&self, version: Version, next_slot: Slot) {
        // Made visible first, since a barrier passes at once when the queue is empty.
        self.shared.views.mark_durable(version);
        let mut queue = self.queue.lock();
        debug_assert!(version >= queue.confirmed.version, "confirmations come in order");
        let count = queue.commits.partition_point(|commit| commit.record.version <= version);
        let done: Vec<_> = queue.commits.drain(..count).collect();
        let log_position = done.last().map_or(queue.confirmed.log_position, |last| last.wal_end);
        queue.confirmed = Confirmed { version, log_position, next_slot, ..queue.confirmed };
        drop(queue);
        for (waiter, _) in done.into_iter().flat_map(|commit| commit.waiters) {
            let _ = waiter.send(());
        }
        self.may_admit.notify(usize::MAX);
        if self.wal().is_some_and(|wal| wal.wants_checkpoint()) {
            self.shared.scheduler.wake();
        }
    }

    /// For a replica, whose queue is empty: records how far the writer has brought the remote.
    pub(crate) fn set_confirmed(&self, confirmed: Confirmed) {
        self.queue.lock().confirmed = confirmed;
        self.next_slot.store(confirmed.next_slot.0, Relaxed);
    }

    pub(crate) fn confirmed(&self) -> Confirmed {
        self.queue.lock().confirmed
    }

    pub(super) fn page(&self, slot: Slot) -> Option<Bytes> {
        let queue = self.queue.lock();
        let after = queue.commits.partition_point(|commit| commit.record.first_slot <= slot);
        let record = &queue.commits.get(after.checked_sub(1)?)?.record;
        record.pages.get((slot.0 - record.first_slot.0) as usize).cloned()
    }
}

impl Queue {
    fn make_urgent(&mut self) {
        if let Some(last) = self.commits.back() {
            self.urgent_through = last.record.version;
        }
    }

    fn wait_for_all(&mut self, permit: AppendPermit) -> DurableSignal {
        let (waiter, durable) = oneshot::channel();
        self.make_urgent();
        match self.commits.back_mut() {
            _ if self.is_stopped => {}
            Some(last) => last.waiters.push((waiter, permit)),
            None => _ = waiter.send(()),
        }
        durable
    }
}

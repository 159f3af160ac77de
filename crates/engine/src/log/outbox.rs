//! The commits that a store's home does not have yet. Their pages can be read from here until it does.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, UNIX_EPOCH},
};

use bytes::Bytes;
use eeva_pool::Slot;
use event_listener::Event;
use futures::channel::oneshot;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::{Durable, Log, Logged, MAX_QUEUED_BYTES, QUEUE_ENTRY_BYTES, Room, unsent};
use crate::{
    Result, Version,
    file::format::record::HEADER_BYTES,
    health::Monitor,
    map::Views,
    seam::{Record, RemoteStorage},
};

/// Bounds the commits that wait here, and so the versions and ids that a lost machine has used.
pub(crate) const MAX_UNSENT_BYTES: usize = 4 * MAX_QUEUED_BYTES;

/// The commits that a home has yet to confirm.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Backlog {
    /// How many they are.
    pub commits: usize,
    /// How long the oldest has waited.
    pub age: Duration,
    /// Whether anybody waits for the home, or may soon.
    pub is_urgent: bool,
}

struct Waiting {
    record: Record,
    since: Instant,
    /// Where it ends in the log's stream.
    log_end: u64,
    room: Room,
    waiters: Vec<(oneshot::Sender<()>, Room)>,
}

/// How far the home has come.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Confirmed {
    /// The run of a writer that has got this far.
    pub(crate) term: u64,
    pub(crate) version: Version,
    pub(crate) log_position: u64,
    /// No later writer will use a slot below this.
    pub(crate) next_slot: Slot,
}

#[derive(Default)]
struct Queue {
    records: VecDeque<Waiting>,
    confirmed: Confirmed,
    /// No group has both this commit and the next.
    boundary: Version,
    /// Somebody waits for the home to have this commit.
    urgent_through: Version,
    /// The last commit that has parcels. The log lacks their pages, so it could not set that aside, and
    /// does not acknowledge it.
    last_with_parcels: Version,
    is_held: bool,
    is_stopped: bool,
}

pub(crate) struct Outbox {
    queue: Mutex<Queue>,
    capacity_bytes: usize,
    room: Arc<Semaphore>,
    next_slot: AtomicU64,
    /// With these, the log acknowledges commits, for as long as the home is no further behind.
    lag: Option<(Arc<Log>, Duration)>,
    home: Arc<dyn RemoteStorage>,
    views: Arc<Views>,
    pub(super) monitor: Arc<Monitor>,
    /// Tells the one who empties the outbox to look again.
    pub(crate) news: Notify,
    may_admit: Event,
}

impl Outbox {
    pub(crate) fn new(
        confirmed: Confirmed,
        lag: Option<(Arc<Log>, Duration)>,
        home: Arc<dyn RemoteStorage>,
        views: Arc<Views>,
        monitor: Arc<Monitor>,
        memory_bytes: usize,
    ) -> Self {
        let capacity_bytes =
            memory_bytes.clamp(MAX_QUEUED_BYTES + QUEUE_ENTRY_BYTES, MAX_UNSENT_BYTES);
        Self {
            queue: Mutex::new(Queue { confirmed, ..Queue::default() }),
            capacity_bytes,
            room: Arc::new(Semaphore::new(capacity_bytes)),
            next_slot: confirmed.next_slot.0.into(),
            lag,
            home,
            views,
            monitor,
            news: Notify::new(),
            may_admit: Event::new(),
        }
    }

    pub(crate) fn log(&self) -> Option<&Arc<Log>> {
        self.lag.as_ref().map(|(log, _)| log)
    }

    pub(crate) fn new_slots(&self, count: usize) -> Range<u64> {
        let first = self.next_slot.fetch_add(count as u64, Relaxed);
        first..first + count as u64
    }

    pub(super) async fn room_for(&self, bytes: usize) -> Result<Room> {
        let permits =
            if bytes < MAX_QUEUED_BYTES { bytes + QUEUE_ENTRY_BYTES } else { self.capacity_bytes };
        let acquire = || self.room.clone().acquire_many_owned(permits as u32);
        let permit = match self.room.clone().try_acquire_many_owned(permits as u32) {
            Ok(permit) => permit,
            Err(_) => {
                self.hurry();
                acquire().await.map_err(|_| self.monitor.stop_error())?
            }
        };
        while !self.is_admitting() {
            let change = self.may_admit.listen();
            if !self.is_admitting() {
                change.await;
            }
        }
        Ok(Room(permit.into()))
    }

    fn is_admitting(&self) -> bool {
        let queue = self.queue.lock();
        let oldest = queue.records.front().zip(self.lag.as_ref());
        let is_behind = oldest.is_some_and(|(oldest, (_, lag))| oldest.since.elapsed() > *lag);
        queue.is_stopped || !(queue.is_held || is_behind)
    }

    pub(super) fn append(&self, commit: Logged, room: Room) -> Durable {
        let time = self.home.now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let record = Record {
            version: commit.version,
            unix_millis: time.as_millis() as u64,
            changes: commit.head.slice(HEADER_BYTES..),
            first_slot: commit.first_slot.unwrap_or_else(|| Slot(self.next_slot.load(Relaxed))),
            pages: commit.pages,
            receipts: commit.receipts,
        };
        let version = record.receipts.is_empty().then_some(record.version);
        let in_log =
            self.log().map(|log| log.append(version, unsent::encode(&record), 0, room.clone()));
        let in_log = in_log.filter(|_| record.receipts.is_empty());
        let log_end = self.log().map_or(0, |log| log.position());

        let mut queue = self.queue.lock();
        if !record.receipts.is_empty() {
            queue.last_with_parcels = record.version;
        }
        let (since, waiters) = (Instant::now(), Vec::new());
        queue.records.push_back(Waiting { record, since, log_end, room: room.clone(), waiters });
        let durable = in_log.unwrap_or_else(|| queue.wait_for_all(room));
        drop(queue);
        self.news.notify_one();
        durable
    }

    pub(super) fn barrier(&self, room: Room) -> Durable {
        let mut queue = self.queue.lock();
        match self.log().filter(|_| queue.last_with_parcels <= queue.confirmed.version) {
            Some(log) => log.barrier(room),
            None => queue.wait_for_all(room),
        }
    }

    /// Waits until the home has every commit so far, whatever the lag.
    pub(crate) async fn drain(&self) -> Result<()> {
        let room = self.room_for(0).await?;
        let durable = self.queue.lock().wait_for_all(room);
        self.news.notify_one();
        durable.await.map_err(|_| self.monitor.stop_error())
    }

    /// Makes every commit so far urgent.
    pub(crate) fn hurry(&self) {
        self.queue.lock().hurry();
        self.news.notify_one();
    }

    /// Ends a group with the latest commit, and makes it urgent.
    pub(crate) fn end_group_at(&self, latest: Version) {
        self.queue.lock().boundary = latest;
        self.hurry();
    }

    pub(crate) fn hold(&self, is_held: bool) {
        self.queue.lock().is_held = is_held;
        self.may_admit.notify(usize::MAX);
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let queue = self.queue.lock();
        let Some(oldest) = queue.records.front() else { return Backlog::default() };
        Backlog {
            commits: queue.records.len(),
            age: oldest.since.elapsed(),
            is_urgent: queue.urgent_through > queue.confirmed.version
                || self.room.available_permits() < self.capacity_bytes / 8 * 7,
        }
    }

    /// The oldest commits, of about `max_bytes`, and a slot above all of theirs.
    pub(crate) fn next_batch(&self, max_bytes: usize) -> (Vec<Record>, Slot) {
        let queue = self.queue.lock();
        let (mut group, mut bytes) = (Vec::new(), 0);
        for Waiting { record, room, .. } in &queue.records {
            group.push(record.clone());
            bytes += room.0.num_permits();
            if bytes >= max_bytes || record.version == queue.boundary {
                break;
            }
        }
        (group, Slot(self.next_slot.load(Relaxed)))
    }

    pub(crate) fn confirm(&self, version: Version, next_slot: Slot) {
        // First, since a barrier is passed at once when the queue is empty.
        self.views.mark_durable(version);
        let mut queue = self.queue.lock();
        let count = queue.records.partition_point(|waiting| waiting.record.version <= version);
        let done: Vec<_> = queue.records.drain(..count).collect();
        let log_position = done.last().map_or(queue.confirmed.log_position, |last| last.log_end);
        queue.confirmed = Confirmed { version, log_position, next_slot, ..queue.confirmed };
        drop(queue);
        for (waiter, _) in done.into_iter().flat_map(|waiting| waiting.waiters) {
            let _ = waiter.send(());
        }
        self.may_admit.notify(usize::MAX);
        if let Some(log) = self.log().filter(|log| log.wants_checkpoint()) {
            log.schedule.nudge();
        }
    }

    /// For a replica, whose outbox is empty: how far another store has brought the home.
    pub(crate) fn follow(&self, confirmed: Confirmed) {
        self.queue.lock().confirmed = confirmed;
        self.next_slot.store(confirmed.next_slot.0, Relaxed);
    }

    pub(crate) fn confirmed(&self) -> Confirmed {
        self.queue.lock().confirmed
    }

    pub(crate) fn page(&self, slot: Slot) -> Option<Bytes> {
        let queue = self.queue.lock();
        let after = queue.records.partition_point(|waiting| waiting.record.first_slot <= slot);
        let record = &queue.records.get(after.checked_sub(1)?)?.record;
        record.pages.get((slot.0 - record.first_slot.0) as usize).cloned()
    }

    /// The commits stay, since some may have been acknowledged and the home may still take them.
    pub(super) fn stop(&self) {
        let mut queue = self.queue.lock();
        queue.is_stopped = true;
        queue.records.iter_mut().for_each(|waiting| waiting.waiters.clear());
        self.room.close();
        self.may_admit.notify(usize::MAX);
    }
}

impl Queue {
    fn hurry(&mut self) {
        if let Some(last) = self.records.back() {
            self.urgent_through = last.record.version;
        }
    }

    fn wait_for_all(&mut self, room: Room) -> Durable {
        let (waiter, durable) = oneshot::channel();
        self.hurry();
        match self.records.back_mut() {
            _ if self.is_stopped => {}
            Some(last) => last.waiters.push((waiter, room)),
            None => _ = waiter.send(()),
        }
        durable
    }
}

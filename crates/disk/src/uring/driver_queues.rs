//! One queue for each [`ReadDriver`](super::ReadDriver). A thread that starts reads keeps to one queue.

use std::{
    cell::Cell,
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    task::Waker,
};

use parking_lot::{Mutex, RwLock};

use super::read_ring::QueuedRead;

static NEXT_SET_ID: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// The id of the queue set that this thread used last, and the thread's index among its users.
    static THREAD_INDEX: Cell<Option<(u64, usize)>> = const { Cell::new(None) };
}

#[derive(Default)]
pub(super) struct DriverQueues(RwLock<QueueSet>);

#[derive(Default)]
struct QueueSet {
    id: u64,
    queues: Vec<Arc<DriverQueue>>,
    /// How many threads have been given an index.
    threads: AtomicUsize,
}

#[derive(Default)]
pub(super) struct DriverQueue(Mutex<QueueState>);

#[derive(Default)]
struct QueueState {
    /// Bounded by the caller of `start_reads`: each entry owns buffers.
    reads: VecDeque<QueuedRead>,
    driver: Option<Waker>,
}

impl DriverQueues {
    /// Returns no queues if the reads already have a driver.
    pub(super) fn open(&self, count: usize) -> Vec<Arc<DriverQueue>> {
        let mut open = self.0.write();
        if !open.queues.is_empty() {
            return Vec::new();
        }
        let queues = (0..count).map(|_| Arc::default()).collect();
        *open = QueueSet { id: NEXT_SET_ID.fetch_add(1, Relaxed), queues, threads: 0.into() };
        open.queues.clone()
    }

    /// Removes a queue, and returns the reads that were left in it.
    pub(super) fn close(&self, queue: &Arc<DriverQueue>) -> VecDeque<QueuedRead> {
        self.0.write().queues.retain(|other| !Arc::ptr_eq(other, queue));
        std::mem::take(&mut queue.0.lock().reads)
    }

    /// Queues the reads in the calling thread's queue, or returns them if there is no driver.
    pub(super) fn try_push<R: Iterator<Item = QueuedRead>>(&self, reads: R) -> Result<(), R> {
        let open = self.0.read();
        if open.queues.is_empty() {
            return Err(reads);
        }
        let known = THREAD_INDEX.get().filter(|(id, _)| *id == open.id);
        let (_, index) = known.unwrap_or_else(|| (open.id, open.threads.fetch_add(1, Relaxed)));
        THREAD_INDEX.set(Some((open.id, index)));
        let mut queue = open.queues[index % open.queues.len()].0.lock();
        queue.reads.extend(reads);
        let driver = queue.driver.take();
        drop(queue);
        drop(open);
        // A runtime runs a task on the thread that woke it, if it can.
        if let Some(driver) = driver {
            driver.wake();
        }
        Ok(())
    }
}

impl DriverQueue {
    /// Moves up to `limit` reads to `taken`, and registers `driver` to be woken by the next read.
    pub(super) fn take(&self, limit: usize, driver: &Waker, taken: &mut Vec<QueuedRead>) {
        let mut state = self.0.lock();
        let count = state.reads.len().min(limit);
        taken.extend(state.reads.drain(..count));
        if !state.driver.as_ref().is_some_and(|known| known.will_wake(driver)) {
            state.driver = Some(driver.clone());
        }
    }
}

//! The queues of the [`ReadDriver`](super::ReadDriver)s, one for each thread that starts reads.

use std::{
    cell::Cell,
    collections::VecDeque,
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    task::Waker,
};

use parking_lot::{Mutex, RwLock};

use super::reads::Queued;

/// Tells one set of lanes from every other.
static OPENINGS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// The set of lanes that this thread used last, and in which order it came to that.
    static TURN: Cell<Option<(u64, usize)>> = const { Cell::new(None) };
}

#[derive(Default)]
pub(super) struct Lanes(RwLock<Open>);

#[derive(Default)]
struct Open {
    id: u64,
    lanes: Vec<Arc<Lane>>,
    threads: AtomicUsize,
}

#[derive(Default)]
pub(super) struct Lane(Mutex<LaneState>);

#[derive(Default)]
struct LaneState {
    /// Bounded by the caller of `start_reads`: each entry owns buffers.
    reads: VecDeque<Queued>,
    driver: Option<Waker>,
}

impl Lanes {
    pub(super) fn open(&self, count: usize) -> io::Result<Vec<Arc<Lane>>> {
        let mut open = self.0.write();
        if !open.lanes.is_empty() {
            return Err(io::Error::other("the reads already have a driver"));
        }
        let lanes = (0..count).map(|_| Arc::default()).collect();
        *open = Open { id: OPENINGS.fetch_add(1, Relaxed), lanes, threads: 0.into() };
        Ok(open.lanes.clone())
    }

    /// Returns the reads that were left in it.
    pub(super) fn close(&self, lane: &Arc<Lane>) -> VecDeque<Queued> {
        self.0.write().lanes.retain(|other| !Arc::ptr_eq(other, lane));
        std::mem::take(&mut lane.0.lock().reads)
    }

    /// Queues the reads in the calling thread's lane, or gives them back if none is open.
    pub(super) fn offer<R: Iterator<Item = Queued>>(&self, reads: R) -> Result<(), R> {
        let open = self.0.read();
        if open.lanes.is_empty() {
            return Err(reads);
        }
        let known = TURN.get().filter(|(id, _)| *id == open.id);
        let (_, turn) = known.unwrap_or_else(|| (open.id, open.threads.fetch_add(1, Relaxed)));
        TURN.set(Some((open.id, turn)));
        let mut lane = open.lanes[turn % open.lanes.len()].0.lock();
        lane.reads.extend(reads);
        let driver = lane.driver.take();
        drop(lane);
        drop(open);
        // A runtime runs a task on the thread that woke it, if it can.
        driver.into_iter().for_each(Waker::wake);
        Ok(())
    }
}

impl Lane {
    /// Moves up to `room` reads to `taken`, and has `driver` woken when another comes.
    pub(super) fn take(&self, room: usize, driver: &Waker, taken: &mut Vec<Queued>) {
        let mut state = self.0.lock();
        let count = state.reads.len().min(room);
        taken.extend(state.reads.drain(..count));
        if !state.driver.as_ref().is_some_and(|known| known.will_wake(driver)) {
            state.driver = Some(driver.clone());
        }
    }
}

//! A share of the frames with its own policy, worker and counters, and how requests report to them.

use std::sync::atomic::AtomicU64;

use crossbeam::utils::CachePadded;
use eeva_policy::{FrameId, Op, Policy};
use eeva_sync::Rank;
use event_listener::Event;

use crate::{
    evictor::Evictor,
    frame::PolicyEvent,
    frame_set::FrameSet,
    memory::Buffer,
    sync::{
        Held, Mutex, MutexGuard,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

const MAX_QUEUED_EVENTS: usize = 4096;

pub(crate) struct Partition {
    pub(crate) frames: FrameSet,
    clock_cursor: AtomicUsize,
    max_events: usize,
    pub(crate) evictor: Mutex<Evictor>,
    /// The policy's answer, readable without its lock.
    pub(crate) ignores_accesses: bool,
    /// Held by the worker from before it looks at dirty flags until its writes have finished.
    pub(crate) writing: Mutex<()>,
    pub(crate) has_work: AtomicBool,
    pub(crate) wake_up: Event,
    pub(crate) counters: CachePadded<Counters>,
}

impl Partition {
    pub(crate) fn new(buffers: Vec<Buffer>, policy: Box<dyn Policy>) -> Self {
        let frames = buffers.len();
        Self {
            frames: FrameSet::new(buffers),
            clock_cursor: AtomicUsize::new(0),
            max_events: (8 * frames).min(MAX_QUEUED_EVENTS),
            ignores_accesses: policy.ignores_accesses(),
            evictor: Mutex::new(Rank::Policy, Evictor::new(frames, policy)),
            writing: Mutex::new(Rank::WriteBack, ()),
            has_work: AtomicBool::new(false),
            wake_up: Event::new(),
            counters: CachePadded::default(),
        }
    }

    /// Returns the frame under the clock cursor, and moves the cursor on.
    pub(crate) fn advance_clock(&self) -> FrameId {
        FrameId((self.clock_cursor.fetch_add(1, Ordering::Relaxed) % self.frames.len()) as u32)
    }

    pub(crate) fn wake_worker(&self) {
        if !self.has_work.load(Ordering::SeqCst) && !self.has_work.swap(true, Ordering::SeqCst) {
            self.wake_up.notify(1);
        }
    }

    /// Locks the evictor, and applies the queued events.
    pub(crate) fn update_evictor(&self) -> MutexGuard<'_, Evictor> {
        let mut evictor = self.evictor.lock();
        evictor.apply_events(&self.frames);
        evictor
    }

    /// Queues an event without which the policy would lose track of a frame.
    pub(crate) fn report(&self, event: PolicyEvent) {
        debug_assert!(
            Held::innermost() < Some(Rank::Policy),
            "the policy's lock comes before a frame's, so events are reported with no frame locked"
        );
        while !self.try_enqueue(event) {
            drop(self.update_evictor());
        }
    }

    /// Queues a hit on a tracked frame, or drops the hit if that would mean waiting.
    pub(crate) fn report_hit(&self, event: PolicyEvent) {
        if self.try_enqueue(event) {
            return;
        }
        if let Some(mut evictor) = self.evictor.try_lock() {
            evictor.apply_events(&self.frames);
        }
        if !self.try_enqueue(event) {
            count(&self.counters.unreported_hits);
        }
    }

    /// Returns false if the queue is full.
    pub(crate) fn try_enqueue(&self, event: PolicyEvent) -> bool {
        let mut queue = self.frames.events.lock();
        let queued = queue.len();
        let has_room = queued < self.max_events;
        if has_room {
            queue.push(event);
        }
        drop(queue);
        if queued >= self.max_events / 2 {
            self.wake_worker();
        }
        has_room
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    /// Indexed by operation, then by whether the access was a hit.
    pub(crate) accesses: [[AtomicU64; 2]; 3],
    pub(crate) evictions: AtomicU64,
    pub(crate) free_list_frames: AtomicU64,
    pub(crate) direct_sweeps: AtomicU64,
    pub(crate) frame_waits: AtomicU64,
    pub(crate) unreported_hits: AtomicU64,
}

impl Counters {
    pub(crate) fn accesses(&self, op: Op, hit: bool) -> &AtomicU64 {
        &self.accesses[op as usize][usize::from(hit)]
    }
}

pub(crate) fn count(counter: &AtomicU64) {
    counter.fetch_add(1, Ordering::Relaxed);
}

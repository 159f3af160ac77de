//! A share of the frames, with the queues between the request path and its worker.

use crossbeam::{queue::ArrayQueue, utils::CachePadded};
use eeva_policy::{FrameId, Policy, Request};
use event_listener::Event;

use crate::{
    chooser::Chooser,
    frame::{Frame, FrameCell, Tenancy, Ticket},
    image::Blank,
    memory::Buffer,
    stats::{Counters, count},
    sync::{
        Mutex, MutexGuard,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

const MAX_QUEUED_NEWS: usize = 4096;
/// The free list is filled to this share of the frames, and refilled when half of that is gone.
const LISTED_SHARE: usize = 32;
const MAX_LISTED: usize = 1024;
/// A refill comes no later than after this many, since requests wait for the worker where it shares
/// their core.
const MAX_REFILL: usize = 128;

/// Something that happened to a frame, on its way to the policy.
#[derive(Clone, Copy)]
pub(crate) struct News {
    pub(crate) frame: FrameId,
    pub(crate) tenancy: Tenancy,
    pub(crate) kind: NewsKind,
}

#[derive(Clone, Copy)]
pub(crate) enum NewsKind {
    Used(Request),
    Superseded,
    Vacated,
    WrittenBack,
}

/// A frame that was chosen for eviction.
#[derive(Clone, Copy)]
pub(crate) struct Listing {
    pub(crate) frame: FrameId,
    pub(crate) ticket: Ticket,
}

pub(crate) struct Partition {
    pub(crate) frames: Box<[FrameCell]>,
    /// Frames that hold nothing.
    pub(crate) empty: ArrayQueue<(FrameId, Blank)>,
    /// Frames that were clean and unpinned when the policy chose them.
    pub(crate) free_list: ArrayQueue<Listing>,
    pub(crate) high_watermark: usize,
    /// Where the direct sweep goes on.
    pub(crate) cursor: AtomicUsize,
    /// The innermost lock. The policy takes the whole list at once, which costs less than popping.
    pub(crate) news: CachePadded<Mutex<Vec<News>>>,
    max_news: usize,
    pub(crate) chooser: Mutex<Chooser>,
    pub(crate) blind: bool,
    /// Held by the worker from before it looks at dirty flags until its writes have finished.
    pub(crate) writing: Mutex<()>,
    pub(crate) has_work: AtomicBool,
    pub(crate) wake_up: Event,
    pub(crate) counters: CachePadded<Counters>,
}

impl Partition {
    pub(crate) fn new(buffers: Vec<Buffer>, policy: Box<dyn Policy>) -> Self {
        let frames = buffers.len();
        let high_watermark = (frames / LISTED_SHARE).clamp(1, MAX_LISTED);
        let empty = ArrayQueue::new(frames);
        for (index, buffer) in buffers.into_iter().enumerate() {
            assert!(empty.push((FrameId(index as u32), Blank::new(buffer))).is_ok());
        }
        Self {
            frames: (0..frames).map(|_| FrameCell::default()).collect(),
            empty,
            // Room for a full list, and for as many again that were being written meanwhile.
            free_list: ArrayQueue::new(2 * high_watermark),
            high_watermark,
            cursor: AtomicUsize::new(0),
            news: CachePadded::default(),
            max_news: (8 * frames).min(MAX_QUEUED_NEWS),
            blind: policy.is_blind(),
            chooser: Mutex::new(Chooser::new(frames, policy)),
            writing: Mutex::default(),
            has_work: AtomicBool::new(false),
            wake_up: Event::new(),
            counters: CachePadded::default(),
        }
    }

    pub(crate) fn frame(&self, frame: FrameId) -> &Mutex<Frame> {
        &self.frames[frame.index()].0
    }

    pub(crate) fn lock_frame(&self, frame: FrameId) -> MutexGuard<'_, Frame> {
        self.frame(frame).lock()
    }

    /// Frames ready for a miss. Listings that a hit has overtaken count until they are popped.
    pub(crate) fn supply(&self) -> usize {
        self.empty.len() + self.free_list.len()
    }

    pub(crate) fn is_low(&self) -> bool {
        self.supply()
            <= (self.high_watermark / 2).max(self.high_watermark.saturating_sub(MAX_REFILL))
    }

    pub(crate) fn wake_worker(&self) {
        if !self.has_work.load(Ordering::SeqCst) && !self.has_work.swap(true, Ordering::SeqCst) {
            self.wake_up.notify(1);
        }
    }

    /// Reports news without which the policy would lose track of a frame. Call with no frame locked.
    pub(crate) fn report(&self, news: News) {
        while !self.enqueue(news) {
            self.chooser.lock().read_news(self);
        }
    }

    /// Reports a hit on a tracked frame, unless that means waiting.
    pub(crate) fn report_hit(&self, news: News) {
        if self.enqueue(news) {
            return;
        }
        if let Some(mut chooser) = self.chooser.try_lock() {
            chooser.read_news(self);
        }
        if !self.enqueue(news) {
            count(&self.counters.unreported_hits);
        }
    }

    /// Reports news that is only advice, if there is room for it.
    pub(crate) fn enqueue(&self, news: News) -> bool {
        let mut queue = self.news.lock();
        let (has_room, is_half_full) =
            (queue.len() < self.max_news, queue.len() >= self.max_news / 2);
        if has_room {
            queue.push(news);
        }
        drop(queue);
        if is_half_full {
            self.wake_worker();
        }
        has_room
    }
}

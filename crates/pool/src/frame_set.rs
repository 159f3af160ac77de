//! A partition's frames, its free lists, and its queue of events for the policy.

use crossbeam::{queue::ArrayQueue, utils::CachePadded};
use eeva_policy::FrameId;
use eeva_sync::Rank;

use crate::{
    frame::{EntryId, Frame, PolicyEvent},
    image::FrameMemory,
    memory::Buffer,
    sync::{Held, Mutex, MutexGuard},
};

/// The high watermark is this fraction of the frames, and the low watermark half of that.
const FREE_LIST_DIVISOR: usize = 32;
const MAX_HIGH_WATERMARK: usize = 1024;
/// The largest gap between the watermarks. Requests wait out a refill if the worker shares their core.
const MAX_REFILL: usize = 128;

/// A frame that was chosen for eviction.
#[derive(Clone, Copy)]
pub(crate) struct FreeListEntry {
    pub(crate) frame: FrameId,
    pub(crate) id: EntryId,
}

/// A frame and its lock in one cache line, so that a hit takes one CPU cache miss for both.
#[repr(align(64))]
struct FrameCell(Mutex<Frame>);

// A debug build adds the lock's rank, so there only the frame is checked.
const _: () = assert!(size_of::<Frame>() <= 56);
#[cfg(not(any(test, debug_assertions)))]
const _: () = assert!(size_of::<FrameCell>() == 64);

pub(crate) struct FrameSet {
    cells: Box<[FrameCell]>,
    /// Frames that hold no image.
    pub(crate) empty: ArrayQueue<(FrameId, FrameMemory)>,
    /// Frames that were clean and unpinned when the policy chose them.
    pub(crate) free_list: ArrayQueue<FreeListEntry>,
    pub(crate) high_watermark: usize,
    /// The evictor swaps the whole vector out, which costs less than popping each event.
    pub(crate) events: CachePadded<Mutex<Vec<PolicyEvent>>>,
}

impl FrameSet {
    pub(crate) fn new(buffers: Vec<Buffer>) -> Self {
        let frames = buffers.len();
        let high_watermark = (frames / FREE_LIST_DIVISOR).clamp(1, MAX_HIGH_WATERMARK);
        let empty = ArrayQueue::new(frames);
        for (index, buffer) in buffers.into_iter().enumerate() {
            assert!(empty.push((FrameId(index as u32), FrameMemory::new(buffer))).is_ok());
        }
        let cell = |_| FrameCell(Mutex::new(Rank::Frame, Frame::default()));
        Self {
            cells: (0..frames).map(cell).collect(),
            empty,
            // Room for a full list, and for as many victims again that were being written meanwhile.
            free_list: ArrayQueue::new(2 * high_watermark),
            high_watermark,
            events: CachePadded::new(Mutex::new(Rank::Innermost, Vec::new())),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.cells.len()
    }

    pub(crate) fn get(&self, frame: FrameId) -> &Mutex<Frame> {
        &self.cells[frame.index()].0
    }

    pub(crate) fn lock(&self, frame: FrameId) -> MutexGuard<'_, Frame> {
        debug_assert!(Held::count(Rank::Frame) == 0, "only a commit locks two frames together");
        self.get(frame).lock()
    }

    /// Locks a commit's own free frame, perhaps under the lock of the frame that holds the page.
    /// That cannot deadlock: no other thread waits for a frame while it has this one locked.
    pub(crate) fn lock_own_free_frame(&self, frame: FrameId) -> MutexGuard<'_, Frame> {
        debug_assert!(
            Held::innermost() <= Some(Rank::Frame) && Held::count(Rank::Frame) <= 1,
            "a commit locks its free frame under at most one other frame, and under no later lock"
        );
        let locked = self.get(frame).lock_out_of_order();
        debug_assert!(locked.resident.is_none(), "a commit's second frame is its own free frame");
        locked
    }

    /// Frames ready for a miss. Entries that a hit has made stale count until they are popped.
    pub(crate) fn free_frames(&self) -> usize {
        self.empty.len() + self.free_list.len()
    }

    /// Whether the free frames are down to the low watermark.
    pub(crate) fn is_low(&self) -> bool {
        let high = self.high_watermark;
        self.free_frames() <= (high / 2).max(high.saturating_sub(MAX_REFILL))
    }
}

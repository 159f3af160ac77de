//! What a frame's lock protects, and the events that tell the policy of its changes.

use std::sync::Arc;

use eeva_policy::{FrameId, Request};

use crate::image::Image;

/// Names a frame within the whole pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FrameAddress {
    pub(crate) partition: u32,
    pub(crate) frame: FrameId,
}

impl FrameAddress {
    pub(crate) fn new(partition: usize, frame: FrameId) -> Self {
        Self { partition: partition as u32, frame }
    }

    pub(crate) fn event(self, generation: Generation, kind: EventKind) -> PolicyEvent {
        PolicyEvent { frame: self.frame, generation, kind }
    }
}

/// Counts a frame's changes of resident page, so that events about an earlier page can be ignored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Generation(u64);

/// Tells a frame's current free-list entry from the stale entries that hits leave behind. The counter
/// may wrap, because a frame is checked again when it is taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct EntryId(pub(crate) u32);

#[derive(Default)]
pub(crate) struct Frame {
    pub(crate) generation: Generation,
    /// `None` while the frame is on the empty list or held as a `FreeFrame`.
    pub(crate) resident: Option<Resident>,
}

/// A page in a frame. A write swaps the image and keeps the generation, so the policy sees a hit.
pub(crate) struct Resident {
    pub(crate) image: Arc<Image>,
    /// The access that brought the page in or last took it off the free list, or its last write.
    pub(crate) request: Request,
    pub(crate) state: PageState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PageState {
    /// The policy tracks the page, or will once the queued events are applied.
    Tracked,
    /// Chosen for eviction: on the free list or waiting for write-back, and still readable.
    Listed(EntryId),
    /// An old or discarded version, which the policy does not track.
    Superseded,
}

impl Frame {
    pub(crate) fn replace_resident(&mut self, resident: Option<Resident>) -> Option<Resident> {
        self.generation.0 += 1;
        std::mem::replace(&mut self.resident, resident)
    }

    /// The resident page, if the frame is still at `generation`.
    pub(crate) fn resident_at(&mut self, generation: Generation) -> Option<&mut Resident> {
        if self.generation == generation { self.resident.as_mut() } else { None }
    }
}

impl Resident {
    /// A `false` holds for as long as the frame is locked, because pins are made under that lock.
    pub(crate) fn is_pinned(&self) -> bool {
        Arc::strong_count(&self.image) > 1
    }

    pub(crate) fn is_reusable(&self) -> bool {
        !self.is_pinned() && !self.image.is_dirty()
    }
}

/// Something that happened to a frame, queued for the policy.
#[derive(Clone, Copy)]
pub(crate) struct PolicyEvent {
    pub(crate) frame: FrameId,
    pub(crate) generation: Generation,
    pub(crate) kind: EventKind,
}

#[derive(Clone, Copy)]
pub(crate) enum EventKind {
    Accessed(Request),
    Superseded,
    Emptied,
    WrittenBack,
}

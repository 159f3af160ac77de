//! Reading and writing pages: a hit, a miss, and a commit's new image.

use std::{hint::black_box, sync::Arc};

use eeva_policy::{Op, Request};

use crate::{
    FreeFrame, ImageId, Load, Pin, Pool,
    frame::{EventKind, Frame, FrameAddress, PageState, PolicyEvent, Resident},
    partition::count,
    sync::{Mutex, atomic::Ordering},
};

const PREFETCHED_AT_ONCE: usize = 32;

impl Pool {
    /// Pins an image that is resident or loading.
    pub fn pin(&self, id: ImageId) -> Option<Pin<'_>> {
        let (address, frame) = self.find(id)?;
        let resident = frame.resident.as_ref()?;
        let mut pin = Pin::new(self, address, &resident.image);
        pin.tracked_in = (resident.state == PageState::Tracked).then_some(frame.generation);
        Some(pin)
    }

    /// Loads what [`pin`](Self::pin) reads into the CPU cache. A pin takes its cache misses one after
    /// another, whereas here the misses of different images overlap.
    pub fn prefetch(&self, ids: &[ImageId]) {
        for ids in ids.chunks(PREFETCHED_AT_ONCE) {
            let mut addresses = [None; PREFETCHED_AT_ONCE];
            for (address, id) in addresses.iter_mut().zip(ids) {
                *address = self.look_up(*id);
            }
            let frame_at =
                |address: &FrameAddress| self.partition(*address).frames.get(address.frame);
            let frames = addresses.iter().flatten().map(frame_at);
            black_box(frames.clone().filter(|frame| frame.is_locked()).count());
            let touch_image =
                |frame: &Mutex<Frame>| Some(frame.try_lock()?.resident.as_ref()?.image.touch());
            black_box(frames.filter_map(touch_image).fold(0, u8::wrapping_add));
        }
    }

    /// Whether an image is in the pool and not yet written to its slot.
    pub fn is_dirty(&self, id: ImageId) -> bool {
        let Some((_, frame)) = self.find(id) else { return false };
        frame.resident.as_ref().is_some_and(|resident| resident.image.is_dirty())
    }

    /// Pins an image after a miss. The first caller also gets the [`Load`], and later ones share its
    /// result.
    ///
    /// The caller must keep the image from being discarded until this returns.
    pub fn pin_or_load(
        self: &Arc<Self>,
        id: ImageId,
        request: Request,
        free: FreeFrame,
    ) -> (Pin<'_>, Option<Load>) {
        let address = free.address;
        loop {
            let mut frame = self.lock_frame(address);
            if self.try_add_entry(id, address) {
                let (image, buffer) = free.into_parts().1.into_loading(id);
                let pin = Pin::new(self, address, &image);
                let load = Load::new(self.clone(), image.clone(), buffer);
                let resident = Resident { image, request, state: PageState::Tracked };
                let event = occupy(address, &mut frame, resident);
                drop(frame);
                self.partition(address).report(event);
                return (pin, Some(load));
            }
            drop(frame);
            if let Some(pin) = self.pin(id) {
                return (pin, None);
            }
        }
    }

    /// Adds the dirty image that `free` was filled with, as the page's version after `previous`.
    ///
    /// If `previous` is resident, the two images swap frames. The policy then sees a hit on the page,
    /// and the old image stays readable until it is discarded or evicted.
    pub fn install(
        &self,
        id: ImageId,
        previous: Option<ImageId>,
        request: Request,
        free: FreeFrame,
    ) {
        let (free_address, memory) = free.into_parts();
        let free_partition = self.partition(free_address);
        let image = memory.into_written(id);
        self.dirty.fetch_add(1, Ordering::Relaxed);
        let mut previous_frame = previous.and_then(|previous| self.find(previous));
        let mut free_frame = free_partition.frames.lock_own_free_frame(free_address.frame);
        let mut incoming = Resident { image, request, state: PageState::Tracked };
        let mut hit = None;
        if let Some((address, frame)) = &mut previous_frame
            && let Some(resident) = &mut frame.resident
            && resident.state != PageState::Superseded
        {
            std::mem::swap(resident, &mut incoming);
            incoming.state = PageState::Superseded;
            self.set_entry(id, *address);
            hit = Some((*address, address.event(frame.generation, EventKind::Accessed(request))));
        }
        self.set_entry(incoming.image.id, free_address);
        let event = occupy(free_address, &mut free_frame, incoming);
        drop(free_frame);
        drop(previous_frame);
        count(free_partition.counters.accesses(Op::Write, hit.is_some()));
        if let Some((address, event)) = hit {
            self.partition(address).report(event);
        }
        free_partition.report(event);
        self.notify_frame_waiters();
    }

    /// Counts a write that bypassed the pool and went straight to its slot.
    pub fn count_write_around(&self, previous: Option<ImageId>) {
        let hit = previous.is_some_and(|id| self.look_up(id).is_some());
        count(self.partitions[0].counters.accesses(Op::Write, hit));
    }
}

/// Puts a page into a free frame, and returns the event to report once the frame is unlocked.
fn occupy(address: FrameAddress, frame: &mut Frame, resident: Resident) -> PolicyEvent {
    let kind = match resident.state {
        PageState::Superseded => EventKind::Superseded,
        _ => EventKind::Accessed(resident.request),
    };
    frame.replace_resident(Some(resident));
    address.event(frame.generation, kind)
}

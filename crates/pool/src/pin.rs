//! The guards that keep an image in its frame.

use std::{io, ops::Deref, sync::Arc};

use eeva_policy::{Op, Request};

use crate::{
    ImageId, LoadError, Pool,
    frame::{EventKind, FrameAddress, Generation, PageState, Resident},
    image::Image,
    memory::Buffer,
    partition::count,
    sync::atomic::Ordering,
};

/// Wakes the requests that wait for a frame. Declare this field after the pinned image, so that the
/// image is dropped first.
struct NotifyOnUnpin<P: Deref<Target = Pool>>(P);

impl<P: Deref<Target = Pool>> Drop for NotifyOnUnpin<P> {
    fn drop(&mut self) {
        self.0.notify_frame_waiters();
    }
}

/// Keeps an image in the pool. While holding a pin, wait for nothing but the disk.
pub struct Pin<'a> {
    pub(crate) image: Arc<Image>,
    address: FrameAddress,
    was_loaded: bool,
    /// Set if the policy was tracking the page when it was pinned, so that a hit needs no frame lock.
    pub(crate) tracked_in: Option<Generation>,
    pool: NotifyOnUnpin<&'a Pool>,
}

impl<'a> Pin<'a> {
    pub(crate) fn new(pool: &'a Pool, address: FrameAddress, image: &Arc<Image>) -> Self {
        debug_assert!(pool.has_locked(address), "a pin is made only under the frame's lock");
        let was_loaded = image.bytes().is_some();
        let pool = NotifyOnUnpin(pool);
        Self { image: image.clone(), address, was_loaded, tracked_in: None, pool }
    }

    /// The page, unless its load is unfinished or has failed.
    pub fn bytes(&self) -> Option<&[u8]> {
        self.image.bytes()?.ok()
    }

    /// Waits for the page to be loaded.
    pub async fn loaded(&self) -> Result<&[u8], LoadError> {
        self.image.loaded().await
    }

    /// Counts one read of the page and tells the policy. Returns whether it was a hit.
    pub fn record_read(&self, request: Request) -> bool {
        let awaits_first_read = &self.image.awaits_first_read;
        let first_read = awaits_first_read.load(Ordering::Relaxed)
            && awaits_first_read.swap(false, Ordering::Relaxed);
        let hit = self.was_loaded && !first_read;
        let partition = self.pool.0.partition(self.address);
        count(partition.counters.accesses(request.op, hit));
        if !first_read {
            self.renew(request);
        }
        hit
    }

    /// Marks a load that no read asked for, so that the page's first read counts as a hit.
    pub fn mark_preloaded(&self) {
        self.image.awaits_first_read.store(false, Ordering::Relaxed);
    }

    /// Marks the image clean, and tells the policy that its eviction will cost no write.
    pub(crate) fn record_write_back(&self) {
        self.pool.0.mark_clean(&self.image);
        let partition = self.pool.0.partition(self.address);
        let frame = partition.frames.lock(self.address.frame);
        let is_current = |resident: &Resident| {
            resident.state == PageState::Tracked && Arc::ptr_eq(&resident.image, &self.image)
        };
        if frame.resident.as_ref().is_some_and(is_current) {
            partition.try_enqueue(self.address.event(frame.generation, EventKind::WrittenBack));
        }
    }

    /// Tells the policy of a read, without counting it in the statistics.
    pub fn renew(&self, request: Request) {
        let partition = self.pool.0.partition(self.address);
        if partition.ignores_accesses {
            return;
        }
        debug_assert_ne!(request.op, Op::Write);
        let kind = EventKind::Accessed(request);
        if let Some(generation) = self.tracked_in {
            // If the frame has been listed since, this event takes it off the list.
            return partition.report_hit(self.address.event(generation, kind));
        }
        let mut frame = partition.frames.lock(self.address.frame);
        let event = self.address.event(frame.generation, kind);
        let Some(resident) = &mut frame.resident else { return };
        // A write may have moved the image since it was pinned.
        if !Arc::ptr_eq(&resident.image, &self.image) || resident.state == PageState::Superseded {
            return;
        }
        resident.request = request;
        let state = std::mem::replace(&mut resident.state, PageState::Tracked);
        drop(frame);
        match state {
            PageState::Tracked => partition.report_hit(event),
            _ => partition.report(event),
        }
    }
}

/// A pending read of an image from its slot. A load owns the buffer and a pin, so cancelling its
/// waiters cannot free the memory under the kernel. Dropping an unfinished load fails it.
pub struct Load {
    image: Arc<Image>,
    buffer: Option<Buffer>,
    pool: NotifyOnUnpin<Arc<Pool>>,
}

impl Load {
    pub(crate) fn new(pool: Arc<Pool>, image: Arc<Image>, buffer: Buffer) -> Self {
        Self { image, buffer: Some(buffer), pool: NotifyOnUnpin(pool) }
    }

    /// The image to read.
    pub fn id(&self) -> ImageId {
        self.image.id
    }

    /// The buffer to read the image into.
    pub fn buffer(&mut self) -> &mut [u8] {
        debug_assert!(self.image.bytes().is_none(), "an image is written before it can be read");
        self.buffer.as_deref_mut().unwrap_or_default()
    }

    /// Wakes the image's waiters. After a failure, the next miss tries again.
    pub fn finish(mut self, result: Result<(), LoadError>) {
        self.complete(result.err());
    }

    fn complete(&mut self, error: Option<LoadError>) {
        let Some(buffer) = self.buffer.take() else { return };
        // One reference is this load's, and one the frame's.
        debug_assert!(Arc::strong_count(&self.image) > 1, "a read in flight pins its frame");
        if error.is_some() {
            self.pool.0.discard(self.image.id);
        }
        self.image.finish_loading(buffer, error);
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        if self.buffer.is_some() {
            let abandoned = io::Error::other("the read was abandoned");
            self.complete(Some(LoadError::Io(Arc::new(abandoned))));
        }
    }
}

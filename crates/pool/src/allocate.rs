//! Finding a frame for a miss or a write.

use std::{hash::BuildHasher, sync::Arc};

use eeva_policy::PageId;
use foldhash::quality::FixedState;

use crate::{
    Pool, Stopped,
    frame::{EventKind, FrameAddress, PageState},
    frame_set::FreeListEntry,
    image::FrameMemory,
    partition::count,
    sync::atomic::{AtomicUsize, Ordering},
};

/// Bounds the work that a request does in each partition before it leaves the rest to the worker.
const DIRECT_VICTIMS: usize = 8;
const DIRECT_SWEEP_FRAMES: usize = 256;

/// An empty frame, reserved for its owner. Dropping it returns the frame to the pool.
pub struct FreeFrame {
    pool: Arc<Pool>,
    pub(crate) address: FrameAddress,
    memory: Option<FrameMemory>,
}

impl FreeFrame {
    pub(crate) fn new(pool: &Arc<Pool>, address: FrameAddress, memory: FrameMemory) -> Self {
        Self { pool: pool.clone(), address, memory: Some(memory) }
    }

    /// Copies in the page that [`Pool::install`] will publish.
    pub fn fill(&mut self, page: &[u8]) {
        if let Some(memory) = &mut self.memory {
            memory.buffer.copy_from_slice(page);
        }
    }

    pub(crate) fn into_parts(mut self) -> (FrameAddress, FrameMemory) {
        (self.address, self.memory.take().expect("the memory is taken only once"))
    }
}

impl Drop for FreeFrame {
    fn drop(&mut self) {
        if let Some(memory) = self.memory.take() {
            self.pool.release_frame(self.address, memory);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Read,
    /// Waits for write-back instead of sweeping, so that writes don't force out good clean pages.
    Write,
}

/// Decrements the count of waiters when dropped, so that a cancelled wait does too.
struct WaiterCount<'a>(&'a AtomicUsize);

impl Drop for WaiterCount<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Pool {
    /// A frame from the free lists alone, for reading ahead.
    pub fn frame_for_read_ahead(self: &Arc<Self>, page: PageId) -> Option<FreeFrame> {
        self.take_listed(self.preferred_partition(page))
    }

    /// A frame for a miss, if one can be had without waiting.
    pub fn try_frame_for_read(self: &Arc<Self>, page: PageId) -> Option<FreeFrame> {
        self.try_take(page, Purpose::Read)
    }

    /// Waits for a frame for a miss. The caller must hold no pin.
    pub async fn frame_for_read(self: &Arc<Self>, page: PageId) -> Result<FreeFrame, Stopped> {
        self.take(page, Purpose::Read).await
    }

    /// Waits for a frame for a write. The caller must hold no pin, and all callers together must
    /// hold well under all of the frames.
    pub async fn frame_for_write(self: &Arc<Self>, page: PageId) -> Result<FreeFrame, Stopped> {
        self.take(page, Purpose::Write).await
    }

    async fn take(self: &Arc<Self>, page: PageId, purpose: Purpose) -> Result<FreeFrame, Stopped> {
        if let Some(frame) = self.try_take(page, purpose) {
            return Ok(frame);
        }
        count(&self.partitions[self.preferred_partition(page)].counters.frame_waits);
        self.waiters.fetch_add(1, Ordering::SeqCst);
        let _waiting = WaiterCount(&self.waiters);
        loop {
            let change = self.frames_changed.listen();
            if self.stopped.load(Ordering::SeqCst) {
                return Err(Stopped);
            }
            if let Some(frame) = self.try_take(page, purpose) {
                return Ok(frame);
            }
            self.wake_workers();
            change.await;
        }
    }

    fn try_take(self: &Arc<Self>, page: PageId, purpose: Purpose) -> Option<FreeFrame> {
        let preferred = self.preferred_partition(page);
        if let Some(found) = self.take_listed(preferred) {
            return Some(found);
        }
        let found = self.partitions_from(preferred).find_map(|index| {
            self.choose_directly(index).or_else(|| match purpose {
                Purpose::Read => self.choose_clean(index).or_else(|| self.sweep(index)),
                Purpose::Write => None,
            })
        })?;
        count(&self.partitions[preferred].counters.direct_sweeps);
        Some(found)
    }

    /// A page returns to the same partition when it can, because that partition's policy has its history.
    pub(crate) fn preferred_partition(&self, page: PageId) -> usize {
        (FixedState::default().hash_one(page) % self.partitions.len() as u64) as usize
    }

    pub(crate) fn partitions_from(&self, preferred: usize) -> impl Iterator<Item = usize> {
        (preferred..self.partitions.len()).chain(0..preferred)
    }

    fn take_listed(self: &Arc<Self>, preferred: usize) -> Option<FreeFrame> {
        // Nothing is evicted while any partition has frames to spare.
        let spare = self.partitions_from(preferred).find(|&index| {
            let frames = &self.partitions[index].frames;
            frames.empty.len() > if index == preferred { 0 } else { frames.high_watermark }
        });
        let found =
            self.partitions_from(spare.unwrap_or(preferred)).find_map(|index| self.pop(index))?;
        count(&self.partitions[preferred].counters.free_list_frames);
        Some(found)
    }

    fn pop(self: &Arc<Self>, index: usize) -> Option<FreeFrame> {
        let partition = &self.partitions[index];
        let found = partition.frames.empty.pop().or_else(|| {
            let entries = std::iter::from_fn(|| partition.frames.free_list.pop());
            let mut entries = entries.take(partition.frames.free_list.capacity());
            entries.find_map(|entry| Some((entry.frame, self.claim(index, entry)?)))
        });
        if partition.frames.is_low() {
            partition.wake_worker();
        }
        found.map(|(frame, memory)| FreeFrame::new(self, FrameAddress::new(index, frame), memory))
    }

    /// Takes a listed frame, unless it was hit, pinned or written since it was listed.
    fn claim(&self, index: usize, entry: FreeListEntry) -> Option<FrameMemory> {
        let partition = &self.partitions[index];
        let address = FrameAddress::new(index, entry.frame);
        let mut locked = partition.frames.lock(entry.frame);
        let generation = locked.generation;
        let resident = locked.resident.as_mut()?;
        if resident.state != PageState::Listed(entry.id) {
            return None;
        }
        if resident.is_reusable() {
            count(&partition.counters.evictions);
            return self.evict(address, &mut locked);
        }
        resident.state = PageState::Tracked;
        let event = address.event(generation, EventKind::Accessed(resident.request));
        drop(locked);
        partition.report(event);
        None
    }

    /// Asks the policy for a few victims if its lock is free. They are better than a clock sweep's.
    fn choose_directly(self: &Arc<Self>, index: usize) -> Option<FreeFrame> {
        let partition = &self.partitions[index];
        let chosen = partition.evictor.try_lock()?.choose(&partition.frames, DIRECT_VICTIMS);
        if chosen > 0 {
            // A waiter whose `try_lock` just failed must be told of the frames left over.
            self.notify_frame_waiters();
        }
        self.pop(index)
    }

    /// Takes the policy's best clean victim while the worker writes the dirty ones. Waiting for the
    /// policy's lock takes less time than reading a hot page again would.
    fn choose_clean(self: &Arc<Self>, index: usize) -> Option<FreeFrame> {
        let partition = &self.partitions[index];
        if partition.ignores_accesses {
            return None;
        }
        partition.evictor.lock().choose_clean(&partition.frames);
        self.pop(index)
    }

    /// Takes the first clean, unpinned frame after the clock cursor.
    fn sweep(self: &Arc<Self>, index: usize) -> Option<FreeFrame> {
        let partition = &self.partitions[index];
        (0..partition.frames.len().min(DIRECT_SWEEP_FRAMES)).find_map(|_| {
            let frame = partition.advance_clock();
            let address = FrameAddress::new(index, frame);
            let mut locked = partition.frames.lock(frame);
            if !locked.resident.as_ref()?.is_reusable() {
                return None;
            }
            let memory = self.evict(address, &mut locked)?;
            let event = address.event(locked.generation, EventKind::Emptied);
            drop(locked);
            count(&partition.counters.evictions);
            partition.report(event);
            Some(FreeFrame::new(self, address, memory))
        })
    }
}

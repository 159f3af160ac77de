//! The pool's shared state: the page table, and taking images out of frames.

use std::io;

use dashmap::{DashMap, Entry};
use eeva_policy::{Policy, TableId};
use eeva_sync::Rank;
use event_listener::Event;

use crate::{
    ImageId, Slot,
    frame::{EventKind, Frame, FrameAddress, PageState, Resident},
    image::{FrameMemory, Image},
    memory,
    partition::Partition,
    sync::{
        Held, Mutex, MutexGuard,
        atomic::{self, AtomicBool, AtomicUsize, Ordering},
    },
};

const PAGE_TABLE_RULE: &str = "a page-table entry changes only under its frame's lock";

/// Where dirty images are written.
pub trait Backing: Send + Sync {
    /// Writes pages, sorted by slot, and blocks until that is done. An error stops the pool.
    fn write(&self, pages: &[(Slot, &[u8])]) -> Result<(), Stopped>;
    /// Called when a worker panics, just before the pool stops.
    fn worker_panicked(&self);
}

/// The pool has stopped, because it was closed or a write failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stopped;

/// The dimensions of a pool.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// Bytes per frame.
    pub page_size: usize,
    /// Frames in all.
    pub frames: usize,
    /// From 1 to `frames`.
    pub partitions: usize,
}

/// The buffer pool.
pub struct Pool {
    page_table: DashMap<ImageId, FrameAddress, foldhash::fast::RandomState>,
    pub(crate) partitions: Box<[Partition]>,
    pub(crate) backing: Box<dyn Backing>,
    pub(crate) page_size: usize,
    pub(crate) frames: usize,
    pub(crate) dirty: AtomicUsize,
    /// How many requests wait for a frame. `frames_changed` wakes them.
    pub(crate) waiters: AtomicUsize,
    pub(crate) frames_changed: Event,
    pub(crate) stopped: AtomicBool,
    /// Held while a flush chooses a batch and writes it, so that no two flushes write one image.
    pub(crate) flushing: Mutex<()>,
}

impl Pool {
    pub(crate) fn new(
        config: Config,
        policy: impl Fn(usize) -> Box<dyn Policy>,
        backing: Box<dyn Backing>,
    ) -> io::Result<Self> {
        let Config { page_size, frames, partitions } = config;
        assert!((1..=frames).contains(&partitions));
        let mut buffers = memory::allocate(frames, page_size)?;
        let partition = |index| {
            let share = (frames + index) / partitions;
            Partition::new(buffers.by_ref().take(share).collect(), policy(share))
        };
        Ok(Self {
            page_table: DashMap::with_capacity_and_hasher(frames, Default::default()),
            partitions: (0..partitions).map(partition).collect(),
            backing,
            page_size,
            frames,
            dirty: AtomicUsize::new(0),
            waiters: AtomicUsize::new(0),
            frames_changed: Event::new(),
            stopped: AtomicBool::new(false),
            flushing: Mutex::new(Rank::WriteBack, ()),
        })
    }

    /// Ends the workers, and fails every request that waits for a frame.
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
        self.frames_changed.notify(usize::MAX);
        self.wake_workers();
    }

    /// Forgets an image that nobody will ask for again. If it is dirty, it is never written.
    pub fn discard(&self, id: ImageId) {
        let Some((address, mut frame)) = self.find(id) else { return };
        let Some(resident) = &frame.resident else { return };
        self.mark_clean(&resident.image);
        let (kind, memory) = if resident.is_pinned() {
            self.remove_entry(id, |_| true);
            let image = resident.image.clone();
            let superseded = Resident { image, state: PageState::Superseded, ..*resident };
            frame.replace_resident(Some(superseded));
            (EventKind::Superseded, None)
        } else {
            (EventKind::Emptied, self.evict(address, &mut frame))
        };
        let event = address.event(frame.generation, kind);
        drop(frame);
        self.partition(address).report(event);
        match memory {
            Some(memory) => self.release_frame(address, memory),
            None => self.notify_frame_waiters(),
        }
    }

    /// Lets the policies free what they know about a dropped table.
    pub fn forget_table(&self, table: TableId) {
        for partition in &self.partitions {
            partition.update_evictor().policy.forget_table(table);
        }
    }

    /// Locks the frame that holds `id`.
    pub(crate) fn find(&self, id: ImageId) -> Option<(FrameAddress, MutexGuard<'_, Frame>)> {
        loop {
            let address = self.look_up(id)?;
            let frame = self.lock_frame(address);
            if frame.resident.as_ref().is_some_and(|resident| resident.image.id == id) {
                return Some((address, frame));
            }
            // The image left the frame before the lock was granted, so its entry has changed too.
        }
    }

    /// The image's page-table entry, which may be stale by the time that its frame is locked.
    pub(crate) fn look_up(&self, id: ImageId) -> Option<FrameAddress> {
        let _shard = Held::acquire(Rank::PageTableShard);
        self.page_table.get(&id).map(|entry| *entry)
    }

    /// Adds or replaces a page-table entry.
    pub(crate) fn set_entry(&self, id: ImageId, address: FrameAddress) {
        let _shard = Held::acquire(Rank::PageTableShard);
        let replaced = self.page_table.insert(id, address);
        debug_assert!(self.has_locked(address), "{PAGE_TABLE_RULE}");
        debug_assert!(replaced.is_none_or(|old| self.has_locked(old)), "{PAGE_TABLE_RULE}");
    }

    /// Adds a page-table entry. Returns false if the image already has one.
    pub(crate) fn try_add_entry(&self, id: ImageId, address: FrameAddress) -> bool {
        debug_assert!(self.has_locked(address), "{PAGE_TABLE_RULE}");
        let _shard = Held::acquire(Rank::PageTableShard);
        let Entry::Vacant(entry) = self.page_table.entry(id) else { return false };
        entry.insert(address);
        true
    }

    fn remove_entry(&self, id: ImageId, condition: impl FnOnce(FrameAddress) -> bool) {
        let _shard = Held::acquire(Rank::PageTableShard);
        let removed = self.page_table.remove_if(&id, |_, address| condition(*address));
        debug_assert!(removed.is_none_or(|(_, old)| self.has_locked(old)), "{PAGE_TABLE_RULE}");
    }

    #[cfg(test)]
    pub(crate) fn page_table_is_empty(&self) -> bool {
        self.page_table.is_empty()
    }

    /// For debug assertions: whether the frame is locked, and this thread holds a frame's lock.
    pub(crate) fn has_locked(&self, address: FrameAddress) -> bool {
        Held::count(Rank::Frame) > 0
            && self.partition(address).frames.get(address.frame).is_locked()
    }

    pub(crate) fn lock_frame(&self, address: FrameAddress) -> MutexGuard<'_, Frame> {
        self.partition(address).frames.lock(address.frame)
    }

    pub(crate) fn partition(&self, address: FrameAddress) -> &Partition {
        &self.partitions[address.partition as usize]
    }

    /// Empties a locked frame.
    pub(crate) fn evict(&self, address: FrameAddress, frame: &mut Frame) -> Option<FrameMemory> {
        let resident = frame.replace_resident(None)?;
        debug_assert!(resident.is_reusable(), "a frame is reused only when clean and unpinned");
        // An image that was discarded while pinned may have been loaded again into another frame.
        self.remove_entry(resident.image.id, |mapped| mapped == address);
        let memory = FrameMemory::reclaim(resident.image);
        Some(memory.expect("an image without pins has finished loading"))
    }

    /// Puts a frame that holds no image on its partition's empty list.
    pub(crate) fn release_frame(&self, address: FrameAddress, memory: FrameMemory) {
        let pushed = self.partition(address).frames.empty.push((address.frame, memory));
        assert!(pushed.is_ok(), "the empty list has room for every frame");
        self.notify_frame_waiters();
    }

    pub(crate) fn mark_clean(&self, image: &Image) {
        if image.dirty.swap(false, Ordering::SeqCst) {
            self.dirty.fetch_sub(1, Ordering::Relaxed);
        }
    }

    /// Call after anything that may have made a frame available.
    pub(crate) fn notify_frame_waiters(&self) {
        // Either a new waiter sees the change, or this thread sees the waiter.
        atomic::fence(Ordering::SeqCst);
        if self.waiters.load(Ordering::Relaxed) > 0 {
            self.frames_changed.notify(usize::MAX);
        }
    }

    pub(crate) fn wake_workers(&self) {
        for partition in &self.partitions {
            partition.wake_worker();
        }
    }
}

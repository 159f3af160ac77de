//! The page table, and what can be done with an image.

use std::{hint::black_box, io, sync::Arc};

use dashmap::{DashMap, Entry};
use eeva_policy::{Op, Policy, Request, TableId};
use event_listener::Event;

use crate::{
    FreeFrame, ImageId, Load, Pin, Slot,
    frame::{Frame, Place, Role, Tenant},
    image::Image,
    memory,
    partition::{News, NewsKind, Partition},
    stats::count,
    sync::{
        Mutex, MutexGuard,
        atomic::{self, AtomicBool, AtomicUsize, Ordering},
        thread,
    },
};

const PREFETCHED_AT_ONCE: usize = 32;

/// Where dirty images go.
pub trait Backing: Send + Sync {
    /// Writes pages, sorted by slot, and blocks until that is done. An error stops the pool.
    fn write(&self, pages: &[(Slot, &[u8])]) -> Result<(), Stopped>;
    /// Called when a worker dies, after which the pool is stopped.
    fn worker_panicked(&self);
}

/// The pool has stopped, because it was closed or a write failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stopped;

/// The shape of a pool.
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
    /// An entry changes only while the frame that it names, or named, is locked.
    pub(crate) table: DashMap<ImageId, Place, foldhash::fast::RandomState>,
    pub(crate) partitions: Box<[Partition]>,
    pub(crate) backing: Box<dyn Backing>,
    pub(crate) page_size: usize,
    pub(crate) frames: usize,
    pub(crate) dirty: AtomicUsize,
    /// How many wait for a frame, and what wakes them.
    pub(crate) waiters: AtomicUsize,
    pub(crate) frames_changed: Event,
    pub(crate) stopped: AtomicBool,
    /// Held while a flush chooses a batch and writes it, so that no two flushes write one image.
    pub(crate) flushing: Mutex<()>,
}

/// The worker threads. Dropping this stops the pool and waits for them.
pub struct Workers {
    pool: Arc<Pool>,
    threads: Vec<thread::JoinHandle<()>>,
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.pool.stop();
        // A panic has already been reported to the backing.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Pool {
    /// Maps the frames and starts a worker for each partition. `policy` is given a frame count.
    pub fn start(
        config: Config,
        policy: impl Fn(usize) -> Box<dyn Policy>,
        backing: Box<dyn Backing>,
    ) -> io::Result<(Arc<Self>, Workers)> {
        let Config { page_size, frames, partitions } = config;
        assert!((1..=frames).contains(&partitions));
        let mut buffers = memory::allocate(frames, page_size)?;
        let partition = |index| {
            let share = (frames + index) / partitions;
            Partition::new(buffers.by_ref().take(share).collect(), policy(share))
        };
        let pool = Arc::new(Self {
            table: DashMap::with_capacity_and_hasher(frames, Default::default()),
            partitions: (0..partitions).map(partition).collect(),
            backing,
            page_size,
            frames,
            dirty: AtomicUsize::new(0),
            waiters: AtomicUsize::new(0),
            frames_changed: Event::new(),
            stopped: AtomicBool::new(false),
            flushing: Mutex::new(()),
        });
        let mut workers = Workers { pool: pool.clone(), threads: Vec::new() };
        for index in 0..partitions {
            let (pool, builder) = (pool.clone(), thread::Builder::new());
            let builder = builder.name(format!("eeva-pool-{index}"));
            workers.threads.push(builder.spawn(move || pool.run_worker(index))?);
        }
        Ok((pool, workers))
    }

    /// Ends the workers and fails everyone who waits for a frame.
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
        self.frames_changed.notify(usize::MAX);
        self.partitions.iter().for_each(Partition::wake_worker);
    }

    /// Pins an image that is in the pool or on its way there.
    pub fn pin(&self, id: ImageId) -> Option<Pin<'_>> {
        let (place, frame) = self.find(id)?;
        Pin::of_tenant(self, place, &frame)
    }

    /// Brings what [`pin`](Self::pin) looks at into the processor's cache. A pin waits for one miss there
    /// after another; here those of different images overlap.
    pub fn prefetch(&self, ids: &[ImageId]) {
        for ids in ids.chunks(PREFETCHED_AT_ONCE) {
            let mut places = [None; PREFETCHED_AT_ONCE];
            for (place, id) in places.iter_mut().zip(ids) {
                *place = self.table.get(id).map(|found| *found);
            }
            let frames = places.iter().flatten().map(|it| self.partition(*it).frame(it.frame));
            black_box(frames.clone().filter(|frame| frame.is_locked()).count());
            let image_of =
                |frame: &Mutex<Frame>| Some(frame.try_lock()?.tenant.as_ref()?.image.touch());
            black_box(frames.filter_map(image_of).fold(0, u8::wrapping_add));
        }
    }

    /// Whether an image is in the pool and not yet in its slot.
    pub fn is_dirty(&self, id: ImageId) -> bool {
        let found = self.find(id);
        found.is_some_and(|(_, frame)| frame.tenant.as_ref().is_some_and(|it| it.image.is_dirty()))
    }

    /// Pins an image that was missing. The first to ask also gets the [`Load`]; others share it.
    ///
    /// The caller must see to it that the image is not discarded before this returns.
    pub fn pin_or_load(
        self: &Arc<Self>,
        id: ImageId,
        request: Request,
        vacant: FreeFrame,
    ) -> (Pin<'_>, Option<Load>) {
        let place = vacant.place();
        loop {
            let mut frame = self.partition(place).lock_frame(place.frame);
            let claimed = match self.table.entry(id) {
                Entry::Vacant(entry) => Some(*entry.insert(place)),
                Entry::Occupied(_) => None,
            };
            if claimed.is_some() {
                let (image, buffer) = vacant.into_parts().1.into_loading(id);
                let pin = Pin::new(self, place, &image);
                let load = Load::new(self.clone(), image.clone(), buffer);
                let news =
                    settle(place, &mut frame, Tenant { image, request, role: Role::Tracked });
                drop(frame);
                self.partition(place).report(news);
                return (pin, Some(load));
            }
            drop(frame);
            if let Some(pin) = self.pin(id) {
                return (pin, None);
            }
        }
    }

    /// Adds the dirty image that `vacant` was filled with, as the page's version after `previous`.
    ///
    /// If `previous` is in the pool, the two trade frames: the page keeps its standing with the
    /// policy, and the old image stays readable until it is discarded or evicted.
    pub fn install(
        &self,
        id: ImageId,
        previous: Option<ImageId>,
        request: Request,
        vacant: FreeFrame,
    ) {
        let (spare_place, blank) = vacant.into_parts();
        let image = blank.into_written(id);
        self.dirty.fetch_add(1, Ordering::Relaxed);
        let mut resident = previous.and_then(|previous| self.find(previous));
        let mut spare = self.partition(spare_place).lock_frame(spare_place.frame);
        let mut arriving = Tenant { image, request, role: Role::Tracked };
        let mut hit = None;
        if let Some((place, frame)) = &mut resident
            && let Some(tenant) = frame.tenant.as_mut().filter(|t| t.role != Role::Superseded)
        {
            std::mem::swap(tenant, &mut arriving);
            arriving.role = Role::Superseded;
            self.table.insert(id, *place);
            let kind = NewsKind::Used(request);
            hit = Some((*place, News { frame: place.frame, tenancy: frame.tenancy, kind }));
        }
        self.table.insert(arriving.image.id, spare_place);
        let news = settle(spare_place, &mut spare, arriving);
        drop((spare, resident));
        count(self.partition(spare_place).counters.accesses(Op::Write, hit.is_some()));
        for (place, news) in hit.into_iter().chain([(spare_place, news)]) {
            self.partition(place).report(news);
        }
        self.announce_frames();
    }

    /// Counts a write that went straight to its slot.
    pub fn count_write_around(&self, previous: Option<ImageId>) {
        let hit = previous.is_some_and(|id| self.table.contains_key(&id));
        count(self.partitions[0].counters.accesses(Op::Write, hit));
    }

    /// Forgets an image that nobody will ask for again. If it is dirty, it is never written.
    pub fn discard(&self, id: ImageId) {
        let Some((place, mut frame)) = self.find(id) else { return };
        let Some(tenant) = &frame.tenant else { return };
        self.mark_clean(&tenant.image);
        let (news, blank) = if tenant.is_pinned() {
            self.table.remove(&id);
            let orphan = Tenant { image: tenant.image.clone(), role: Role::Superseded, ..*tenant };
            (settle(place, &mut frame, orphan), None)
        } else {
            let blank = self.evict(place, &mut frame);
            (News { frame: place.frame, tenancy: frame.tenancy, kind: NewsKind::Vacated }, blank)
        };
        drop(frame);
        self.partition(place).report(news);
        match blank {
            Some(blank) => self.give_back(place, blank),
            None => self.announce_frames(),
        }
    }

    /// Lets the policies free what they know about a dropped table.
    pub fn forget_table(&self, table: TableId) {
        for partition in &self.partitions {
            let mut chooser = partition.chooser.lock();
            chooser.read_news(partition);
            chooser.policy.forget_table(table);
        }
    }

    /// Locks the frame that holds `id`.
    fn find(&self, id: ImageId) -> Option<(Place, MutexGuard<'_, Frame>)> {
        loop {
            let place = *self.table.get(&id)?;
            let frame = self.partition(place).lock_frame(place.frame);
            if frame.tenant.as_ref().is_some_and(|tenant| tenant.image.id == id) {
                return Some((place, frame));
            }
            // The image left while we waited for the lock, so the table has changed too.
        }
    }

    pub(crate) fn partition(&self, place: Place) -> &Partition {
        &self.partitions[place.partition as usize]
    }

    pub(crate) fn mark_clean(&self, image: &Image) {
        if image.dirty.swap(false, Ordering::SeqCst) {
            self.dirty.fetch_sub(1, Ordering::Relaxed);
        }
    }

    /// Call after anything that may have made a frame available.
    pub(crate) fn announce_frames(&self) {
        // Either a new waiter sees the change, or this sees the waiter.
        atomic::fence(Ordering::SeqCst);
        if self.waiters.load(Ordering::Relaxed) > 0 {
            self.frames_changed.notify(usize::MAX);
        }
    }
}

/// Starts a tenancy, and returns the news to report once the frame is unlocked.
fn settle(place: Place, frame: &mut Frame, tenant: Tenant) -> News {
    let kind = match tenant.role {
        Role::Superseded => NewsKind::Superseded,
        _ => NewsKind::Used(tenant.request),
    };
    frame.replace_tenant(Some(tenant));
    News { frame: place.frame, tenancy: frame.tenancy, kind }
}

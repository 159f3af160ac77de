//! Finding a frame for a miss or a write.

use std::{hash::BuildHasher, sync::Arc};

use eeva_policy::{FrameId, PageId};
use foldhash::quality::FixedState;

use crate::{
    Pool, Stopped,
    frame::{Frame, Place, Role},
    image::Blank,
    partition::{Listing, News, NewsKind, Partition},
    stats::count,
    sync::atomic::{AtomicUsize, Ordering},
};

/// Bounds the work that a request does in each partition before it leaves the rest to the worker.
const DIRECT_VICTIMS: usize = 8;
const DIRECT_SWEEP_FRAMES: usize = 256;

/// A frame that holds nothing and belongs to the holder. Dropping it gives it back.
pub struct FreeFrame {
    pool: Arc<Pool>,
    place: Place,
    blank: Option<Blank>,
}

impl FreeFrame {
    /// Copies in the page that [`Pool::install`] will publish.
    pub fn fill(&mut self, page: &[u8]) {
        self.blank.iter_mut().for_each(|blank| blank.buffer.copy_from_slice(page));
    }

    pub(crate) fn into_parts(mut self) -> (Place, Blank) {
        (self.place, self.blank.take().expect("only this and `drop` take the blank"))
    }

    pub(crate) fn place(&self) -> Place {
        self.place
    }
}

impl Drop for FreeFrame {
    fn drop(&mut self) {
        if let Some(blank) = self.blank.take() {
            self.pool.give_back(self.place, blank);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Read,
    /// Waits for write-back instead of sweeping, so that writes don't force out good clean pages.
    Write,
}

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Pool {
    /// A frame from the free lists alone, for reading ahead.
    pub fn listed_frame(self: &Arc<Self>, page: PageId) -> Option<FreeFrame> {
        self.take_listed(self.home(page)).map(|found| self.vacant(found))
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
        if let Some(vacant) = self.try_take(page, purpose) {
            return Ok(vacant);
        }
        count(&self.partitions[self.home(page)].counters.frame_waits);
        self.waiters.fetch_add(1, Ordering::SeqCst);
        let _waiting = Waiting(&self.waiters);
        loop {
            let change = self.frames_changed.listen();
            if self.stopped.load(Ordering::SeqCst) {
                return Err(Stopped);
            }
            if let Some(vacant) = self.try_take(page, purpose) {
                return Ok(vacant);
            }
            self.partitions.iter().for_each(Partition::wake_worker);
            change.await;
        }
    }

    fn try_take(self: &Arc<Self>, page: PageId, purpose: Purpose) -> Option<FreeFrame> {
        let home = self.home(page);
        let found = self.take_listed(home).or_else(|| {
            let found = self.partitions_from(home).find_map(|index| {
                self.choose_directly(index).or_else(|| match purpose {
                    Purpose::Read => self.choose_clean(index).or_else(|| self.sweep(index)),
                    Purpose::Write => None,
                })
            })?;
            count(&self.partitions[home].counters.direct_sweeps);
            Some(found)
        });
        found.map(|found| self.vacant(found))
    }

    pub(crate) fn vacant(self: &Arc<Self>, (place, blank): (Place, Blank)) -> FreeFrame {
        FreeFrame { pool: self.clone(), place, blank: Some(blank) }
    }

    /// A page returns to the same partition when it can, so that the policy recognises it.
    pub(crate) fn home(&self, page: PageId) -> usize {
        (FixedState::default().hash_one(page) % self.partitions.len() as u64) as usize
    }

    pub(crate) fn partitions_from(&self, home: usize) -> impl Iterator<Item = usize> {
        (home..self.partitions.len()).chain(0..home)
    }

    fn take_listed(&self, home: usize) -> Option<(Place, Blank)> {
        // Nothing is evicted while any partition has frames to spare.
        let spare = self.partitions_from(home).find(|&index| {
            let partition = &self.partitions[index];
            partition.empty.len() > if index == home { 0 } else { partition.high_watermark }
        });
        let found =
            self.partitions_from(spare.unwrap_or(home)).find_map(|index| self.pop(index))?;
        count(&self.partitions[home].counters.free_list_frames);
        Some(found)
    }

    fn pop(&self, index: usize) -> Option<(Place, Blank)> {
        let partition = &self.partitions[index];
        let found = partition.empty.pop().or_else(|| {
            let listings = std::iter::from_fn(|| partition.free_list.pop());
            let mut listings = listings.take(partition.free_list.capacity());
            listings.find_map(|listing| Some((listing.frame, self.claim(index, listing)?)))
        });
        if partition.is_low() {
            partition.wake_worker();
        }
        found.map(|(frame, blank)| (Place { partition: index as u32, frame }, blank))
    }

    /// Takes a listed frame, unless it was hit, pinned or written since it was listed.
    fn claim(&self, index: usize, Listing { frame, ticket }: Listing) -> Option<Blank> {
        let partition = &self.partitions[index];
        let mut locked = partition.lock_frame(frame);
        let tenancy = locked.tenancy;
        let tenant = locked.tenant.as_mut().filter(|tenant| tenant.role == Role::Listed(ticket))?;
        if tenant.is_reusable() {
            count(&partition.counters.evictions);
            return self.evict(Place { partition: index as u32, frame }, &mut locked);
        }
        tenant.role = Role::Tracked;
        let kind = NewsKind::Used(tenant.request);
        drop(locked);
        partition.report(News { frame, tenancy, kind });
        None
    }

    /// Does a little of the worker's job, since that picks better victims than a blind sweep.
    fn choose_directly(&self, index: usize) -> Option<(Place, Blank)> {
        let partition = &self.partitions[index];
        let chosen = partition.chooser.try_lock()?.choose(partition, DIRECT_VICTIMS);
        if chosen > 0 {
            // A waiter that failed to get the lock just now must hear of the frames left over.
            self.announce_frames();
        }
        self.pop(index)
    }

    /// While the worker writes the policy's first choices, takes the best of the clean frames. It waits
    /// for the policy's lock, which is held for less time than a hot page takes to read again.
    fn choose_clean(&self, index: usize) -> Option<(Place, Blank)> {
        let partition = Some(&self.partitions[index]).filter(|partition| !partition.blind)?;
        partition.chooser.lock().choose_clean(partition);
        self.pop(index)
    }

    /// Takes the first clean, unpinned frame after the clock cursor.
    fn sweep(&self, index: usize) -> Option<(Place, Blank)> {
        let partition = &self.partitions[index];
        (0..partition.frames.len().min(DIRECT_SWEEP_FRAMES)).find_map(|_| {
            let position = partition.cursor.fetch_add(1, Ordering::Relaxed);
            let frame = FrameId((position % partition.frames.len()) as u32);
            let place = Place { partition: index as u32, frame };
            let mut locked = partition.lock_frame(frame);
            locked.tenant.as_ref().filter(|tenant| tenant.is_reusable())?;
            let blank = self.evict(place, &mut locked)?;
            let news = News { frame, tenancy: locked.tenancy, kind: NewsKind::Vacated };
            drop(locked);
            count(&partition.counters.evictions);
            partition.report(news);
            Some((place, blank))
        })
    }

    /// Empties a locked frame whose tenant is not pinned.
    pub(crate) fn evict(&self, place: Place, frame: &mut Frame) -> Option<Blank> {
        let tenant = frame.replace_tenant(None)?;
        self.table.remove_if(&tenant.image.id, |_, mapped| *mapped == place);
        Some(Blank::left_by(tenant.image).expect("an image without pins has finished loading"))
    }

    pub(crate) fn give_back(&self, place: Place, blank: Blank) {
        let returned = self.partition(place).empty.push((place.frame, blank));
        assert!(returned.is_ok(), "the empty list has room for every frame");
        self.announce_frames();
    }
}

//! The interface to the storage below the buffer pool.

use std::sync::Arc;

use bytes::Bytes;
use eeva_pool::{LoadError, Slot};
use foldhash::HashMap;
use tokio::sync::{OwnedSemaphorePermit, SetOnce};

use super::AsyncResult;
use crate::{
    Compaction, Op, PageId, Stats,
    file::{DataFile, Location, PageLoad, Reservation},
    map::Entry,
    types::PageKey,
};

/// Receives a compaction's figures as they change.
pub(crate) type Progress<'a> = &'a mut (dyn FnMut(Compaction) + Send);

/// The space that a commit needs.
#[derive(Clone, Copy, Default)]
pub(crate) struct SpaceNeed {
    pub(crate) pages: usize,
    /// Whether the pages should lie in long runs.
    pub(crate) is_bulk: bool,
    /// Whether the commit removes at least as many pages as it writes.
    pub(crate) frees_space: bool,
    /// The most that the page map grows by, beside the pages' own entries.
    pub(crate) weight: u64,
}

/// Gives page images their slots, and finds the images again.
///
/// An image is *loaded* from the local disk into a frame. One that is not on the local disk is first
/// *fetched*. The default methods describe a store that has every image on its disk.
pub(crate) trait PageStore: Send + Sync {
    /// Reserves space. Write-back of the images then cannot run out of it.
    fn reserve(&self, need: SpaceNeed) -> AsyncResult<'_, Reservation>;

    /// Whether space is so short that even a commit without pages must [`reserve`](Self::reserve).
    fn is_exhausted(&self) -> bool;

    /// Leaves `reservation` with one slot for each of `pages`. Called under the sequencer's lock.
    fn assign_slots(&self, reservation: &mut Reservation, pages: usize);

    /// A short form of a write to log instead of `data`, if recovery could rebuild the page from it.
    fn encode_delta(&self, page: PageId, data: &[u8]) -> Option<Delta>;

    /// Starts a commit whose pages bypass the pool and the log.
    fn direct_writer(&self) -> Box<dyn DirectWriter>;

    /// Where an image is on the local disk, if it is there. Counts as a use of the image.
    fn locate(&self, entry: Entry, op: Op) -> Option<Location>;

    /// Starts disk reads, which finish by themselves.
    fn start_loads(&self, loads: Vec<PageLoad>);

    /// The file that most loads read, for its counters.
    fn file(&self) -> &DataFile;

    /// Frees unused space, beside traffic.
    fn compact<'a>(&'a self, progress: Progress<'a>) -> AsyncResult<'a, Compaction>;

    fn add_stats(&self, stats: &mut Stats);

    fn is_on_disk(&self, _slot: Slot) -> bool {
        true
    }

    /// Reports a failed load, and returns whether to fetch the image instead.
    fn refetch_after(&self, _slot: Slot, _error: &LoadError) -> bool {
        false
    }

    /// Fetches up to [`fetch_window`](Self::fetch_window) images. The caller must hold no pin and no
    /// earlier [`FetchedPages`].
    fn fetch<'a>(&'a self, _pages: &'a [PageKey], _op: Op) -> AsyncResult<'a, FetchedPages> {
        Box::pin(async { Ok(FetchedPages::default()) })
    }

    fn fetch_window(&self) -> usize {
        usize::MAX
    }

    /// Starts fetching images to the local disk, if there is memory to spare.
    fn fetch_ahead(&self, _pages: &[PageKey]) {}

    /// How many pages a scan should fetch ahead at a time.
    fn fetch_ahead_window(&self) -> usize {
        0
    }

    /// Whether other servers of this store can see its warm list.
    fn shares_warm_list(&self) -> bool {
        false
    }

    /// Starts replacing the shared warm list. The new list may be lost.
    fn save_warm_list(&self, _list: Bytes) {}

    /// The last warm list that any writer has shared.
    fn warm_list(&self) -> AsyncResult<'static, Option<Bytes>> {
        Box::pin(async { Ok(None) })
    }

    /// Fails every call that waits for another machine.
    fn stop(&self) {}
}

/// Stores the pages of one large commit before it has a version. Dropping it abandons them.
pub(crate) trait DirectWriter: Send + Sync {
    /// Starts storing `pages`, for which `reservation` was made.
    fn write(&mut self, pages: Vec<Bytes>, reservation: Reservation) -> AsyncResult<'_, ()>;

    /// Waits until all pages are durable. Returns their slots in order, and the upload refs that the
    /// commit's record must carry.
    fn finish(self: Box<Self>) -> AsyncResult<'static, (Reservation, Vec<Bytes>)>;
}

/// A page, encoded as its changes to a base.
pub(crate) struct Delta {
    /// The image that the write replaces, or `None` for zeros.
    pub(crate) base: Option<Entry>,
    pub(crate) encoded: Bytes,
}

/// The outcome of fetching a page.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Fetched {
    /// Bytes that [match](PageKey::matches) the key.
    Page(Bytes),
    /// The remote has lost or damaged the page.
    Lost,
    /// The remote has pruned the version that an open view reads.
    Pruned,
    /// The remote could not be reached, for this reason.
    Unavailable(String),
}

/// One fetch, shared by all readers of the page.
pub(crate) struct PageFetch {
    pub(crate) outcome: SetOnce<Fetched>,
    pub(crate) op: Op,
    pub(crate) _memory: OwnedSemaphorePermit,
}

/// Finished fetches. They count against the store's fetch memory until this is dropped.
#[derive(Default)]
pub(crate) struct FetchedPages(pub(crate) HashMap<Slot, Arc<PageFetch>>);

impl FetchedPages {
    pub(crate) fn get(&self, slot: Slot) -> Option<&Fetched> {
        self.0.get(&slot)?.outcome.get()
    }
}

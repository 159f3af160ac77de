//! The remote, with the disk cache in front of it, as a [`PageStore`].

use std::sync::Arc;

use bytes::Bytes;
use eeva_pool::{LoadError, Slot};

use super::{DiskCache, Fetcher, Uploader, staged_upload::UploadSession};
use crate::{
    Compaction, Op, PageId, Stats,
    file::{DataFile, Location, PageLoad, Reservation},
    map::Entry,
    storage::{AsyncResult, Delta, DirectWriter, FetchedPages, PageStore, Progress, SpaceNeed},
    types::PageKey,
};

pub(crate) struct RemotePageStore {
    pub(crate) cache: Arc<DiskCache>,
    pub(crate) fetcher: Arc<Fetcher>,
    pub(crate) uploader: Arc<Uploader>,
}

impl PageStore for RemotePageStore {
    /// The remote never runs out of space.
    fn reserve(&self, _: SpaceNeed) -> AsyncResult<'_, Reservation> {
        Box::pin(async { Ok(Reservation::default()) })
    }

    fn is_exhausted(&self) -> bool {
        false
    }

    /// Staged uploads have their slots. Other pages get theirs here, so that slots rise with versions.
    fn assign_slots(&self, reservation: &mut Reservation, pages: usize) {
        if reservation.slots.is_empty() {
            reservation.slots.extend(self.uploader.upload_queue.new_slots(pages).map(Slot));
        }
    }

    /// After a crash, this machine may not have a delta's base.
    fn encode_delta(&self, _: PageId, _: &[u8]) -> Option<Delta> {
        None
    }

    fn direct_writer(&self) -> Box<dyn DirectWriter> {
        Box::new(UploadSession::new(self.uploader.clone()))
    }

    fn locate(&self, entry: Entry, op: Op) -> Option<Location> {
        self.cache.locate(entry, op)
    }

    fn start_loads(&self, loads: Vec<PageLoad>) {
        self.cache.start_loads(loads);
    }

    fn file(&self) -> &DataFile {
        &self.cache.data
    }

    fn compact<'a>(&'a self, _: Progress<'a>) -> AsyncResult<'a, Compaction> {
        self.uploader.upload_queue.remote.compact()
    }

    fn add_stats(&self, stats: &mut Stats) {
        (stats.used_slots, stats.data_file_bytes) = self.cache.usage();
        stats.cache = Some(self.fetcher.stats());
    }

    fn is_on_disk(&self, slot: Slot) -> bool {
        self.cache.has(slot)
    }

    fn refetch_after(&self, slot: Slot, error: &LoadError) -> bool {
        // The remote may not have an unmoved page yet, and an I/O error does not prove it damaged.
        if matches!(error, LoadError::Io(_)) && self.cache.is_unmoved(slot) {
            return false;
        }
        self.fetcher.note_fault(slot);
        true
    }

    fn fetch<'a>(&'a self, pages: &'a [PageKey], op: Op) -> AsyncResult<'a, FetchedPages> {
        Box::pin(self.fetcher.fetch(pages, op))
    }

    fn fetch_window(&self) -> usize {
        self.fetcher.window
    }

    fn fetch_ahead(&self, pages: &[PageKey]) {
        self.fetcher.fetch_ahead(pages);
    }

    fn fetch_ahead_window(&self) -> usize {
        self.fetcher.window.min(self.cache.capacity / 4) / 2
    }

    fn shares_warm_list(&self) -> bool {
        true
    }

    fn save_warm_list(&self, list: Bytes) {
        self.uploader.upload_queue.remote.save_warm_list(list);
    }

    fn warm_list(&self) -> AsyncResult<'static, Option<Bytes>> {
        self.uploader.upload_queue.remote.warm_list()
    }

    fn stop(&self) {
        self.fetcher.stop();
        self.uploader.stop();
    }
}

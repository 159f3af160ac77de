//! Fetching the pages that the local disk lacks.
//!
//! A read that waits for the remote holds no frame, so an outage leaves the pool to the pages that are
//! cached. All readers of one page share one fetch, which stays registered until the cache has the page.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use async_channel::{Receiver, Sender};
use bytes::Bytes;
use eeva_pool::Slot;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SetOnce};

use super::{DiskCache, UploadQueue};
use crate::{
    CacheStats, Op, Result,
    storage::{Fetched, FetchedPages, PageFetch},
    types::PageKey,
};

const CACHED_AT_ONCE: usize = 512;

type Uncached = (Slot, Bytes, Op);

pub(crate) struct Fetcher {
    pub(crate) cache: Arc<DiskCache>,
    upload_queue: Arc<UploadQueue>,
    /// `None` once the store has stopped.
    inflight: Mutex<Option<HashMap<Slot, Arc<PageFetch>>>>,
    /// The most pages for one call, and for one scan's read-ahead.
    pub(super) window: usize,
    /// One permit for each page, across all fetches.
    memory: Arc<Semaphore>,
    /// Fetched pages on their way to the cache. The channel has room for every fetch.
    uncached: (Sender<Uncached>, Receiver<Uncached>),
    misses: AtomicU64,
    faults: AtomicU64,
}

impl Fetcher {
    pub(crate) fn new(cache: Arc<DiskCache>, upload_queue: Arc<UploadQueue>) -> Self {
        let pages = 2 * upload_queue.shared.options.object_bytes() / cache.data.page_size();
        Self {
            cache,
            upload_queue,
            inflight: Mutex::new(Some(HashMap::default())),
            window: pages / 4,
            memory: Arc::new(Semaphore::new(pages)),
            uncached: async_channel::bounded(pages),
            misses: 0.into(),
            faults: 0.into(),
        }
    }

    pub(crate) fn is_cached_or_inflight(&self, slot: Slot) -> bool {
        // In this order, since a fetch stays registered until the cache has its page.
        self.inflight.lock().as_ref().is_some_and(|inflight| inflight.contains_key(&slot))
            || self.cache.has(slot)
    }

    /// Evicts a page that the cache failed to return.
    pub(super) fn note_fault(&self, slot: Slot) {
        self.faults.fetch_add(1, Relaxed);
        self.cache.forget([slot]);
    }

    pub(super) async fn fetch(self: &Arc<Self>, pages: &[PageKey], op: Op) -> Result<FetchedPages> {
        debug_assert!(pages.len() <= self.window, "one call may not take all of the fetch memory");
        let monitor = &self.upload_queue.shared.monitor;
        let memory = self.memory.clone().acquire_many_owned(pages.len() as u32).await;
        let fetches = memory.ok().and_then(|memory| self.start(pages, op, memory));
        let fetches = fetches.ok_or_else(|| monitor.stop_error())?;
        for fetch in fetches.values() {
            fetch.outcome.wait().await;
        }
        monitor.check()?;
        Ok(FetchedPages(fetches))
    }

    /// Fetches pages into the cache, if that leaves half of the memory to reads that wait.
    pub(crate) fn fetch_ahead(self: &Arc<Self>, pages: &[PageKey]) {
        if self.memory.available_permits() >= pages.len() + 2 * self.window
            && let Ok(memory) = self.memory.clone().try_acquire_many_owned(pages.len() as u32)
        {
            self.start(pages, Op::Scan, memory);
        }
    }

    /// Starts or joins the fetch of each page. `memory` has a permit for each.
    fn start(
        self: &Arc<Self>,
        pages: &[PageKey],
        op: Op,
        mut memory: OwnedSemaphorePermit,
    ) -> Option<HashMap<Slot, Arc<PageFetch>>> {
        let mut joined = HashMap::default();
        let mut new = Vec::new();
        let mut guard = self.inflight.lock();
        let inflight = guard.as_mut()?;
        for page in pages {
            let _memory = memory.split(1)?;
            let fetch = inflight.entry(page.slot).or_insert_with(|| {
                new.push(*page);
                Arc::new(PageFetch { outcome: SetOnce::new(), op, _memory })
            });
            joined.insert(page.slot, fetch.clone());
        }
        drop(guard);
        // The queue is asked first, since a page leaves it only once the remote can return the page.
        let mut from_remote = Vec::new();
        for page in new {
            match self.upload_queue.page(page.slot) {
                Some(bytes) => self.complete(page.slot, Fetched::Page(bytes)),
                None => from_remote.push(page),
            }
        }
        if !from_remote.is_empty() {
            self.misses.fetch_add(from_remote.len() as u64, Relaxed);
            let this = self.clone();
            let sink = Box::new(move |slot, outcome| this.complete(slot, outcome));
            self.upload_queue.remote.fetch(from_remote, sink);
        }
        Some(joined)
    }

    fn complete(&self, slot: Slot, outcome: Fetched) {
        let mut guard = self.inflight.lock();
        let Some(inflight) = guard.as_mut() else { return };
        let Some(fetch) = inflight.get(&slot).cloned() else { return };
        let will_be_cached = match &outcome {
            Fetched::Page(page) => self.uncached.0.try_send((slot, page.clone(), fetch.op)).is_ok(),
            _ => false,
        };
        if !will_be_cached {
            inflight.remove(&slot);
        }
        drop(guard);
        let _ = fetch.outcome.set(outcome);
    }

    /// The body of the thread that writes fetched pages to the cache.
    pub(crate) fn write_to_cache(&self) {
        let uncached = &self.uncached.1;
        while let Ok(first) = uncached.recv_blocking() {
            let more = std::iter::from_fn(|| uncached.try_recv().ok()).take(CACHED_AT_ONCE);
            let batch: Vec<_> = [first].into_iter().chain(more).collect();
            for same_op in batch.chunk_by(|a, b| a.2 == b.2) {
                let pages = same_op.iter().map(|(slot, page, _)| (*slot, page.clone()));
                self.cache.insert_copies(&Vec::from_iter(pages), same_op[0].2);
            }
            if let Some(inflight) = &mut *self.inflight.lock() {
                for (slot, ..) in &batch {
                    inflight.remove(slot);
                }
            }
        }
    }

    pub(super) fn stats(&self) -> CacheStats {
        let files = [&self.cache.data].into_iter().chain(&self.cache.unmoved);
        CacheStats {
            capacity_pages: self.cache.capacity as u64,
            pages: self.cache.usage().0,
            hits: files.map(|file| file.pages_read.load(Relaxed)).sum(),
            misses: self.misses.load(Relaxed),
            faults: self.faults.load(Relaxed),
        }
    }

    pub(super) fn stop(&self) {
        self.memory.close();
        self.uncached.0.close();
        let inflight = self.inflight.lock().take();
        for fetch in inflight.into_iter().flat_map(HashMap::into_values) {
            let _ = fetch.outcome.set(Fetched::Unavailable("the store has stopped".into()));
        }
    }
}

//! Getting the pages that the local disk lacks.
//!
//! Whoever waits for the home holds no frame, so that a home that is down leaves the pool to the pages
//! that are cached. All who want one page share a *flight*, which lasts until the cache has the page.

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

use super::DiskCache;
use crate::{
    CacheStats, Op, Result,
    health::Monitor,
    log::Outbox,
    seam::{Fetched, PageKey, RemoteStorage},
};

const KEPT_AT_ONCE: usize = 512;

type Landed = (Slot, Bytes, Op);

struct Flight {
    outcome: SetOnce<Fetched>,
    op: Op,
    _memory: OwnedSemaphorePermit,
}

/// Flights that have ended.
#[derive(Default)]
pub(crate) struct Arrivals(HashMap<Slot, Arc<Flight>>);

impl Arrivals {
    pub(crate) fn get(&self, slot: Slot) -> Option<&Fetched> {
        self.0.get(&slot)?.outcome.get()
    }
}

pub(crate) struct Fetcher {
    pub(crate) cache: Arc<DiskCache>,
    outbox: Arc<Outbox>,
    home: Arc<dyn RemoteStorage>,
    monitor: Arc<Monitor>,
    /// `None` once the store has stopped.
    flights: Mutex<Option<HashMap<Slot, Arc<Flight>>>>,
    window: usize,
    /// For all flights together, in pages.
    memory: Arc<Semaphore>,
    /// Pages for the cache, with room for every flight.
    landed: (Sender<Landed>, Receiver<Landed>),
    misses: AtomicU64,
    faults: AtomicU64,
}

impl Fetcher {
    pub(crate) fn new(
        cache: Arc<DiskCache>,
        outbox: Arc<Outbox>,
        home: Arc<dyn RemoteStorage>,
        monitor: Arc<Monitor>,
        memory_bytes: usize,
    ) -> Self {
        let pages = memory_bytes / cache.data.page_size();
        let (memory, landed) = (Arc::new(Semaphore::new(pages)), async_channel::bounded(pages));
        let (flights, misses, faults) = (Mutex::new(Some(HashMap::default())), 0.into(), 0.into());
        Self {
            cache,
            outbox,
            home,
            monitor,
            flights,
            window: pages / 4,
            memory,
            landed,
            misses,
            faults,
        }
    }

    /// The most pages for one call, and for one scan's read-ahead.
    pub(crate) fn window(&self) -> usize {
        self.window
    }

    pub(crate) fn has_or_awaits(&self, slot: Slot) -> bool {
        // In this order, since a flight lasts until the cache has its page.
        self.flights.lock().as_ref().is_some_and(|it| it.contains_key(&slot))
            || self.cache.has(slot)
    }

    /// Drops a page that the cache could not give.
    pub(crate) fn note_fault(&self, slot: Slot) {
        self.faults.fetch_add(1, Relaxed);
        self.cache.forget([slot]);
    }

    /// The caller must hold no pin and no earlier arrivals.
    pub(crate) async fn fetch(self: &Arc<Self>, pages: &[PageKey], op: Op) -> Result<Arrivals> {
        let memory = self.memory.clone().acquire_many_owned(pages.len() as u32).await;
        let flights = memory.ok().and_then(|memory| self.start(pages, op, memory));
        let flights = flights.ok_or_else(|| self.monitor.stop_error())?;
        for flight in flights.values() {
            flight.outcome.wait().await;
        }
        self.monitor.check().map(|()| Arrivals(flights))
    }

    /// Brings pages into the cache, if that leaves half of the memory to those who wait.
    pub(crate) fn fetch_ahead(self: &Arc<Self>, pages: &[PageKey]) {
        if self.memory.available_permits() >= pages.len() + 2 * self.window()
            && let Ok(memory) = self.memory.clone().try_acquire_many_owned(pages.len() as u32)
        {
            self.start(pages, Op::Scan, memory);
        }
    }

    /// `memory` has a permit for each page.
    fn start(
        self: &Arc<Self>,
        pages: &[PageKey],
        op: Op,
        mut memory: OwnedSemaphorePermit,
    ) -> Option<HashMap<Slot, Arc<Flight>>> {
        let (mut joined, mut new) = (HashMap::default(), Vec::new());
        let mut guard = self.flights.lock();
        let flights = guard.as_mut()?;
        for page in pages {
            let _memory = memory.split(1)?;
            let flight = flights.entry(page.slot).or_insert_with(|| {
                new.push(*page);
                Arc::new(Flight { outcome: SetOnce::new(), op, _memory })
            });
            joined.insert(page.slot, flight.clone());
        }
        drop(guard);
        // In this order, since a page leaves the outbox only once the home can give it.
        new.retain(|page| match self.outbox.page(page.slot) {
            Some(bytes) => {
                self.land(page.slot, Fetched::Page(bytes));
                false
            }
            None => true,
        });
        if !new.is_empty() {
            self.misses.fetch_add(new.len() as u64, Relaxed);
            let this = self.clone();
            self.home.fetch(new, Box::new(move |slot, outcome| this.land(slot, outcome)));
        }
        Some(joined)
    }

    fn land(&self, slot: Slot, outcome: Fetched) {
        let mut guard = self.flights.lock();
        let Some(flights) = guard.as_mut() else { return };
        let Some(flight) = flights.get(&slot).cloned() else { return };
        let is_for_cache = matches!(&outcome, Fetched::Page(page)
            if self.landed.0.try_send((slot, page.clone(), flight.op)).is_ok());
        if !is_for_cache {
            flights.remove(&slot);
        }
        drop(guard);
        let _ = flight.outcome.set(outcome);
    }

    /// The body of the thread that puts fetched pages into the cache.
    pub(crate) fn keep_landed(&self) {
        let landed = &self.landed.1;
        while let Ok(first) = landed.recv_blocking() {
            let more = std::iter::from_fn(|| landed.try_recv().ok()).take(KEPT_AT_ONCE);
            let batch: Vec<_> = [first].into_iter().chain(more).collect();
            for run in batch.chunk_by(|a, b| a.2 == b.2) {
                let pages = run.iter().map(|(slot, page, _)| (*slot, page.clone()));
                self.cache.keep_copies(&Vec::from_iter(pages), run[0].2);
            }
            if let Some(flights) = &mut *self.flights.lock() {
                batch.iter().for_each(|(slot, ..)| drop(flights.remove(slot)));
            }
        }
    }

    pub(crate) fn stats(&self) -> CacheStats {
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
        self.landed.0.close();
        let flights = self.flights.lock().take();
        for flight in flights.into_iter().flat_map(HashMap::into_values) {
            let _ = flight.outcome.set(Fetched::Unavailable("the store has stopped".into()));
        }
    }
}

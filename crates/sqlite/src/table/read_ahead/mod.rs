//! Detects that SQLite is scanning, and fetches its next pages in batches.
//!
//! A scan follows a B-tree, whose interior pages name their children in order wherever those lie in the
//! file, or else follows the file. No prediction is made until a page misses the cache, and no scan
//! starts unless the pages before the miss were read in sequence. All pages come from the transaction's
//! snapshot, so a wrong prediction costs only time. If a batch sent ahead fails, the page is read alone.

mod history;
mod interior;

use std::{
    collections::{BTreeSet, VecDeque},
    mem,
    ops::Range,
};

use bytes::Bytes;
use eeva_client::{
    Access, Error, Page, Result, Table,
    blocking::{Snapshot, StartedRead},
};
use history::{AccessHistory, PageSequence, Prediction};

/// A join, or a table beside its index, scans in several places at once.
const MAX_SCANS: usize = 4;
/// Batches double, so a long scan takes few round trips, and a short one wastes about what it read.
const FIRST_BATCH_PAGES: usize = 8;
const MAX_BATCH_BYTES: usize = 1 << 20;
/// From this size on, batches are requested ahead: one more in flight for each that SQLite reaches.
const PREFETCH_BATCH_BYTES: usize = 512 << 10;
/// Other calls on the connection may have to wait behind the batches in flight.
const MAX_PREFETCHED_BATCHES: usize = 5;
const SQLITE_PAGE_BYTES: Range<usize> = 512..65_537;

/// The bytes of one read by SQLite.
#[derive(Clone, Copy)]
pub(crate) struct ByteRange {
    pub offset: u64,
    pub len: usize,
}

impl ByteRange {
    /// The number, from 0, of the SQLite page that the range covers exactly, if any.
    fn sqlite_page(self) -> Option<u64> {
        let is_page = SQLITE_PAGE_BYTES.contains(&self.len)
            && self.len.is_power_of_two()
            && self.offset.is_multiple_of(self.len as u64);
        is_page.then(|| self.offset / self.len as u64)
    }

    /// The server's pages that the range touches.
    pub fn pages(self, page_size: usize) -> Range<u64> {
        self.offset / page_size as u64..(self.offset + self.len as u64).div_ceil(page_size as u64)
    }
}

/// The table, as a transaction reads it.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub snapshot: &'a Snapshot,
    pub table: &'a Table,
    pub page_size: usize,
}

#[derive(Default)]
pub(crate) struct ReadAhead {
    history: AccessHistory,
    /// The most recently used first.
    scans: VecDeque<Scan>,
}

/// `sequence` has SQLite's page numbers. The batches have the server's, in ascending order.
struct Scan {
    sequence: PageSequence,
    sqlite_page_bytes: usize,
    /// The last batch to arrive. The cache may be too small or unable to take its pages.
    current: Vec<Page>,
    /// SQLite may come back to the batch before, from an interior page that lies further on.
    previous: Vec<Page>,
    /// Counted since `current` arrived.
    pages_served: usize,
    planned: VecDeque<Batch>,
    /// The size of the next batch to be planned.
    batch_pages: usize,
}

struct Batch {
    pages: Vec<u64>,
    started: Option<StartedRead>,
}

impl ReadAhead {
    pub fn record_read(&mut self, offset: u64, bytes: &[u8]) {
        if let Some(page) = (ByteRange { offset, len: bytes.len() }).sqlite_page() {
            self.history.record(page, bytes);
        }
    }

    /// Forgets the pages of a snapshot that is no longer read.
    pub fn stop(&mut self) {
        self.scans.clear();
    }

    /// The page, if a scan has it or was about to fetch it.
    pub fn continue_scan(&mut self, source: Source<'_>, page: u64) -> Result<Option<Bytes>> {
        let found = self.scans.iter().position(|scan| scan.covers(page));
        let Some(mut scan) = found.and_then(|index| self.scans.remove(index)) else {
            return Ok(None);
        };
        let data = scan.take(source, page)?;
        if data.is_some() {
            self.scans.push_front(scan);
        }
        Ok(data)
    }

    /// Call when `page`, a part of `read`, has missed the cache. Returns the page if it starts a scan.
    pub fn start_scan(
        &mut self,
        source: Source<'_>,
        read: ByteRange,
        page: u64,
    ) -> Result<Option<Bytes>> {
        let file_bytes = source.table.page_count.saturating_mul(source.page_size as u64);
        let predict = |page| self.history.predict(page..file_bytes.div_ceil(read.len as u64));
        let (sequence, batch_pages) = match read.sqlite_page().and_then(predict) {
            Some(Prediction::Scan(sequence)) => (sequence, FIRST_BATCH_PAGES),
            Some(Prediction::Continuation(sequence)) => {
                let finished = self.scans.iter().position(Scan::has_finished);
                let Some(scan) = finished.and_then(|index| self.scans.remove(index)) else {
                    return Ok(None);
                };
                (sequence, scan.batch_pages)
            }
            None => return Ok(None),
        };
        let mut scan = Scan {
            sequence,
            sqlite_page_bytes: read.len,
            current: Vec::new(),
            previous: Vec::new(),
            pages_served: 0,
            planned: VecDeque::new(),
            batch_pages,
        };
        scan.plan(source);
        self.scans.truncate(MAX_SCANS - 1);
        self.scans.push_front(scan);
        self.continue_scan(source, page)
    }
}

impl Scan {
    fn find(&self, page: u64) -> Option<&Page> {
        [&self.current, &self.previous].into_iter().find_map(|batch| {
            batch.get(batch.binary_search_by_key(&page, |page| page.number).ok()?)
        })
    }

    /// Random look-ups may hit a few of the batch's pages, but not a quarter of them.
    fn is_in_use(&self) -> bool {
        self.pages_served >= self.current.len() / 4
    }

    fn has_finished(&self) -> bool {
        self.planned.is_empty() && self.is_in_use()
    }

    fn covers(&self, page: u64) -> bool {
        let is_next =
            self.planned.front().is_some_and(|next| next.pages.binary_search(&page).is_ok());
        self.find(page).is_some() || (is_next && self.is_in_use())
    }

    fn take(&mut self, source: Source<'_>, page: u64) -> Result<Option<Bytes>> {
        if self.find(page).is_none() {
            let was_prefetched = self.planned.front().is_some_and(|next| next.started.is_some());
            match self.advance(source) {
                // The damaged page may be one that SQLite never asks for.
                Err(Error::DataLoss(_)) => return Ok(None),
                // The error may be old and transient. A plain read of the page will tell.
                Err(_) if was_prefetched => return Ok(None),
                advanced => advanced?,
            }
        }
        self.pages_served += 1;
        Ok(self.find(page).map(|page| page.data.clone()))
    }

    fn advance(&mut self, source: Source<'_>) -> Result<()> {
        let start = |pages| source.snapshot.start_read(source.table.id, pages, Access::Scan);
        let Some(batch) = self.planned.pop_front() else { return Ok(()) };
        let was_prefetched = batch.started.is_some();
        let read = batch.started.unwrap_or_else(|| start(batch.pages));
        self.plan(source);
        if was_prefetched && self.planned.len() < MAX_PREFETCHED_BATCHES {
            self.plan(source);
        }
        for Batch { pages, started } in &mut self.planned {
            if was_prefetched || pages.len() * source.page_size >= PREFETCH_BATCH_BYTES {
                started.get_or_insert_with(|| start(pages.clone()));
            }
        }
        self.previous = mem::replace(&mut self.current, read.wait()?.pages);
        self.pages_served = 0;
        Ok(())
    }

    fn plan(&mut self, source: Source<'_>) {
        let len = self.sqlite_page_bytes;
        let mut pages = BTreeSet::new();
        while pages.len() < self.batch_pages
            && let Some(page) = self.sequence.next()
        {
            let touched = ByteRange { offset: page * len as u64, len }.pages(source.page_size);
            pages.extend(touched.filter(|page| *page < source.table.page_count));
        }
        self.batch_pages = (MAX_BATCH_BYTES / source.page_size).min(2 * self.batch_pages);
        if !pages.is_empty() {
            self.planned.push_back(Batch { pages: pages.into_iter().collect(), started: None });
        }
    }
}

//! Noticing that SQLite is scanning, and fetching its next pages in batches.
//!
//! A scan follows a B-tree, whose interior pages name their children in order wherever those lie in the
//! file. Failing that it may follow the file. Nothing is worked out until a page has missed the cache,
//! and nothing more is fetched unless the pages before that one were read in turn.

mod interior;
mod trail;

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
use trail::{Lead, Route, Trail};

/// A join, or a table beside its index, scans in several places at once.
const MAX_RUNS: usize = 4;
/// Batches double. A long scan pays few round trips, and one that stops wastes about what it has read.
const FIRST_BATCH_PAGES: usize = 8;
const MAX_BATCH_BYTES: usize = 1 << 20;
/// From this size on, the server sends further batches while SQLite works: one more for each that it reaches.
const EARLY_BATCH_BYTES: usize = 512 << 10;
/// Other calls on the connection may have to wait behind them.
const MAX_EARLY_BATCHES: usize = 5;
const SQLITE_PAGE_BYTES: Range<usize> = 512..65_537;

/// One read of SQLite's.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub offset: u64,
    pub len: usize,
}

impl Span {
    /// Which of SQLite's pages it is, from 0, if it is one.
    fn sqlite_page(self) -> Option<u64> {
        let is_page = SQLITE_PAGE_BYTES.contains(&self.len)
            && self.len.is_power_of_two()
            && self.offset.is_multiple_of(self.len as u64);
        is_page.then(|| self.offset / self.len as u64)
    }

    /// The server's pages that it touches.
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
    trail: Trail,
    /// The most recently used first.
    runs: VecDeque<Run>,
}

/// One scan. Its route has SQLite's pages, and its batches have the server's, in page order.
struct Run {
    route: Route,
    sqlite_page_bytes: usize,
    /// Kept here, since the cache may be too small or unable to take them.
    arrived: Vec<Page>,
    /// SQLite may come back to the batch before, from an interior page that lies further on.
    earlier: Vec<Page>,
    /// The pages served since the last batch arrived.
    uses: usize,
    coming: VecDeque<Batch>,
    /// The size of the next batch to be planned.
    batch_pages: usize,
}

struct Batch {
    pages: Vec<u64>,
    started: Option<StartedRead>,
}

impl ReadAhead {
    pub fn note_read(&mut self, offset: u64, bytes: &[u8]) {
        if let Some(page) = (Span { offset, len: bytes.len() }).sqlite_page() {
            self.trail.note(page, bytes);
        }
    }

    /// Forgets the pages of a snapshot that is no longer read.
    pub fn stop(&mut self) {
        self.runs.clear();
    }

    /// The page, if a scan has it or was about to fetch it.
    pub fn follow(&mut self, source: Source<'_>, page: u64) -> Result<Option<Bytes>> {
        let found = self.runs.iter().position(|run| run.leads_to(page));
        let Some(mut run) = found.and_then(|index| self.runs.remove(index)) else {
            return Ok(None);
        };
        let data = run.take(source, page)?;
        if data.is_some() {
            self.runs.push_front(run);
        }
        Ok(data)
    }

    /// After a miss within `read`. Returns the page if that begins a scan.
    pub fn start(&mut self, source: Source<'_>, read: Span, page: u64) -> Result<Option<Bytes>> {
        let file_bytes = source.table.page_count.saturating_mul(source.page_size as u64);
        let lead = |page| self.trail.lead(page..file_bytes.div_ceil(read.len as u64));
        let (route, batch_pages) = match read.sqlite_page().and_then(lead) {
            Some(Lead::Scan(route)) => (route, FIRST_BATCH_PAGES),
            Some(Lead::Sequel(route)) => {
                let finished = self.runs.iter().position(Run::has_finished);
                let Some(run) = finished.and_then(|index| self.runs.remove(index)) else {
                    return Ok(None);
                };
                (route, run.batch_pages)
            }
            None => return Ok(None),
        };
        let mut run = Run {
            route,
            sqlite_page_bytes: read.len,
            arrived: Vec::new(),
            earlier: Vec::new(),
            uses: 0,
            coming: VecDeque::new(),
            batch_pages,
        };
        run.plan(source);
        self.runs.truncate(MAX_RUNS - 1);
        self.runs.push_front(run);
        self.follow(source, page)
    }
}

impl Run {
    fn find(&self, page: u64) -> Option<&Page> {
        let batches = [&self.arrived, &self.earlier].into_iter();
        batches.flat_map(|it| it.get(it.binary_search_by_key(&page, |it| it.number).ok()?)).next()
    }

    /// Look-ups may chance on its pages too, but not on this many.
    fn is_followed(&self) -> bool {
        self.uses >= self.arrived.len() / 4
    }

    fn has_finished(&self) -> bool {
        self.coming.is_empty() && self.is_followed()
    }

    fn leads_to(&self, page: u64) -> bool {
        let is_next = self.coming.front().is_some_and(|it| it.pages.binary_search(&page).is_ok());
        self.find(page).is_some() || (is_next && self.is_followed())
    }

    fn take(&mut self, source: Source<'_>, page: u64) -> Result<Option<Bytes>> {
        if self.find(page).is_none() {
            let was_started_early = self.coming.front().is_some_and(|it| it.started.is_some());
            match self.advance(source) {
                // The damaged page may be one that SQLite never asks for.
                Err(Error::DataLoss(_)) => return Ok(None),
                // The trouble may have passed while the application was busy. A read of the page will tell.
                Err(_) if was_started_early => return Ok(None),
                advanced => advanced?,
            }
        }
        self.uses += 1;
        Ok(self.find(page).map(|page| page.data.clone()))
    }

    fn advance(&mut self, source: Source<'_>) -> Result<()> {
        let start = |pages| source.snapshot.start_read(source.table.id, pages, Access::Scan);
        let Some(batch) = self.coming.pop_front() else { return Ok(()) };
        let is_long = batch.started.is_some();
        let read = batch.started.unwrap_or_else(|| start(batch.pages));
        self.plan(source);
        if is_long && self.coming.len() < MAX_EARLY_BATCHES {
            self.plan(source);
        }
        for Batch { pages, started } in &mut self.coming {
            if is_long || pages.len() * source.page_size >= EARLY_BATCH_BYTES {
                started.get_or_insert_with(|| start(pages.clone()));
            }
        }
        self.earlier = mem::replace(&mut self.arrived, read.wait()?.pages);
        self.uses = 0;
        Ok(())
    }

    fn plan(&mut self, source: Source<'_>) {
        let (len, mut pages) = (self.sqlite_page_bytes, BTreeSet::new());
        while pages.len() < self.batch_pages
            && let Some(page) = self.route.next()
        {
            let touched = Span { offset: page * len as u64, len }.pages(source.page_size);
            pages.extend(touched.filter(|page| *page < source.table.page_count));
        }
        self.batch_pages = (MAX_BATCH_BYTES / source.page_size).min(2 * self.batch_pages);
        if !pages.is_empty() {
            self.coming.push_back(Batch { pages: pages.into_iter().collect(), started: None });
        }
    }
}

//! Getting one table's pages through the pool.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use eeva_policy::Request;
use eeva_pool::{ImageId, LoadError, Pin, Pool, Vacant};
use smallvec::SmallVec;

use super::{Access, PageRef};
use crate::{
    Error, Op, PageId, PageNo, Result, TableId,
    file::{DataFile, PageLoad},
    health::Monitor,
    map::{Entry, Snapshots, TableState, Tables, Views},
    options::Hooks,
};

/// The most pages that one read has pinned at a time.
const MAX_PINS: usize = 512;

pub(crate) type Entries = SmallVec<[(PageNo, Entry); 8]>;
/// `None` stands for a page that was never written.
type Pins<'a> = SmallVec<[Option<Pin<'a>>; 1]>;

/// Where reads find their pages.
pub(crate) struct Shelf {
    pub(crate) views: Arc<Views>,
    pub(crate) snapshots: Arc<Snapshots>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) shape: eeva_pool::Config,
    pub(crate) data: Arc<DataFile>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) hooks: Hooks,
    /// What a page that was never written reads as.
    pub(crate) zeros: Box<[u8]>,
    pub(crate) failed_reads: AtomicU64,
}

/// One table at one version, being read for one purpose.
pub(crate) struct Source<'a, 'state> {
    shelf: &'a Shelf,
    pub(crate) table: &'state TableState,
    op: Op,
}

impl<'a, 'state> Source<'a, 'state> {
    pub(crate) fn new(
        shelf: &'a Shelf,
        tables: &'state Tables,
        id: TableId,
        access: Access,
    ) -> Result<Self> {
        Ok(Self { shelf, table: tables.get(id)?, op: access.into() })
    }

    pub(crate) fn look_up(&self, pages: &[PageNo]) -> Result<Entries> {
        let page_count = self.table.page_count;
        let entry = |&page: &PageNo| match page.0 < page_count {
            true => Ok((page, self.table.pages.get(page))),
            false => Err(Error::OutOfRange { table: self.table.id, page, page_count }),
        };
        pages.iter().map(entry).collect()
    }

    fn page(&self, number: PageNo) -> PageId {
        PageId { table: self.table.id, number }
    }

    fn request(&self, number: PageNo) -> Request {
        self.table.request(self.page(number), self.op, self.shelf.shape.partitions)
    }

    /// Hands over a page that is loaded or was never written. Returns 1 for a hit.
    pub(crate) fn deliver(
        &self,
        (number, entry): (PageNo, Entry),
        pin: Option<Pin<'_>>,
        sink: &mut impl FnMut(PageRef<'_>),
    ) -> usize {
        let data = pin.as_ref().map_or(Some(&*self.shelf.zeros), Pin::bytes);
        sink(PageRef {
            number,
            version: entry.version(),
            checksum: entry.checksum(),
            data: data.expect("the page has loaded"),
        });
        pin.map_or(0, |pin| {
            let request = self.request(number);
            self.shelf.hooks.tell(|observer| observer.page_accessed(self.op, request.page));
            pin.record_read(request).into()
        })
    }

    /// Reads pages through the pool. The state must belong to an open view.
    pub(crate) async fn fetch(
        &self,
        mut entries: &[(PageNo, Entry)],
        mut sink: impl FnMut(PageRef<'_>),
    ) -> Result<usize> {
        let mut hits = 0;
        while !entries.is_empty() {
            let pins = self.pin_some(entries).await?;
            let (window, rest) = entries.split_at(pins.len());
            for (&(number, entry), pin) in window.iter().zip(pins) {
                if let Some(pin) = &pin {
                    pin.loaded().await.map_err(|error| self.load_error(number, error))?;
                }
                hits += self.deliver((number, entry), pin, &mut sink);
            }
            entries = rest;
        }
        Ok(hits)
    }

    /// Pins at least the first of `entries`, and starts the reads for all that it pinned.
    async fn pin_some(&self, entries: &[(PageNo, Entry)]) -> Result<Pins<'a>> {
        let pins = self.pin_at_once(entries, None);
        let Some(&(number, _)) = entries.first().filter(|_| pins.is_empty()) else {
            return Ok(pins);
        };
        // Waiting for a frame is safe only now, with no pin held.
        let frame = self.shelf.pool.frame_for_read(self.page(number)).await;
        Ok(self.pin_at_once(entries, Some(frame.map_err(|_| self.shelf.monitor.stop_error())?)))
    }

    /// Pins `entries` from the first on while frames are at hand, and starts their reads.
    pub(crate) fn pin_at_once(
        &self,
        entries: &[(PageNo, Entry)],
        mut first_frame: Option<Vacant>,
    ) -> Pins<'a> {
        let pool = &self.shelf.pool;
        let (mut pins, mut loads) = (Pins::new(), Vec::new());
        for &(number, entry) in entries.iter().take(self.max_pins()) {
            let Some(image) = entry.image() else {
                pins.push(None);
                continue;
            };
            if let Some(pin) = pool.pin(image) {
                pins.push(Some(pin));
                continue;
            }
            let page = self.page(number);
            let Some(frame) = first_frame.take().or_else(|| pool.try_frame_for_read(page)) else {
                break;
            };
            pins.push(Some(self.load((number, entry), image, frame, &mut loads)));
        }
        self.shelf.data.start_loads(loads);
        pins
    }

    pub(crate) fn max_pins(&self) -> usize {
        (self.shelf.shape.frames / 4).min(MAX_PINS)
    }

    fn load(
        &self,
        (number, entry): (PageNo, Entry),
        image: ImageId,
        frame: Vacant,
        loads: &mut Vec<PageLoad>,
    ) -> Pin<'a> {
        let (pin, load) = self.shelf.pool.pin_or_load(image, self.request(number), frame);
        loads.extend(load.map(|load| PageLoad { load, checksum: entry.checksum() }));
        pin
    }

    /// Starts reading pages for as long as frames are at hand. Returns the first that it left out.
    pub(crate) fn read_ahead(&self, entries: &[(PageNo, Entry)]) -> Option<PageNo> {
        let (pool, mut loads) = (&self.shelf.pool, Vec::new());
        let left_out = entries.iter().find(|&&(number, entry)| {
            let Some(image) = entry.image().filter(|image| pool.pin(*image).is_none()) else {
                return false;
            };
            let frame = pool.listed_frame(self.page(number));
            frame.map(|frame| self.load((number, entry), image, frame, &mut loads)).is_none()
        });
        self.shelf.data.start_loads(loads);
        left_out.map(|(number, _)| *number)
    }

    pub(crate) fn load_error(&self, number: PageNo, error: LoadError) -> Error {
        let error = match error {
            LoadError::Damaged => Error::DamagedPage(self.page(number)),
            LoadError::Io(cause) => Error::Io { action: "read a page", cause },
        };
        self.shelf.failed_reads.fetch_add(1, Relaxed);
        tracing::error!(table = %self.table.id, page = %number, "{error}");
        error
    }
}

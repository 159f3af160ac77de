//! Reading tables and pages.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use eeva_policy::Request;
use eeva_pool::{ImageId, LoadError, Pin, Vacant};
use smallvec::SmallVec;

use crate::{
    Error, Op, PageId, PageNo, Result, Table, TableId, Version,
    core::Core,
    data_file::PageLoad,
    page_map::Entry,
    state::{State, TableState, check_name},
    views::View,
};

/// The most pages that one read has pinned at a time.
const MAX_PINS: usize = 512;

/// Why a page is wanted. The eviction policy rewards the two differently.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// An index or point look-up.
    #[default]
    Get,
    /// Part of a sequential pass.
    Scan,
}

impl From<Access> for Op {
    fn from(access: Access) -> Op {
        match access {
            Access::Get => Op::Get,
            Access::Scan => Op::Scan,
        }
    }
}

/// A copy of a page.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// Its place in its table.
    pub number: PageNo,
    /// 0 if it was never written.
    pub version: Version,
    /// Its bytes.
    pub data: Vec<u8>,
}

/// A page that is lent from the pool for the length of a callback.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct PageRef<'a> {
    /// Its place in its table.
    pub number: PageNo,
    /// 0 if it was never written.
    pub version: Version,
    /// The low 32 bits of the XXH3-64 of its bytes, also in a scan that leaves them out. 0 if it
    /// was never written.
    pub checksum: u32,
    /// Its bytes.
    pub data: &'a [u8],
}

impl From<PageRef<'_>> for Page {
    fn from(PageRef { number, version, data, .. }: PageRef<'_>) -> Self {
        Self { number, version, data: data.to_vec() }
    }
}

pub(crate) type Entries = SmallVec<[(PageNo, Entry); 8]>;
/// `None` stands for a page that was never written.
type Pins<'a> = SmallVec<[Option<Pin<'a>>; 1]>;

/// Reads from a snapshot, or from whatever is latest at each call. No call shows part of a commit.
pub struct Reader<'a> {
    pub(crate) core: &'a Arc<Core>,
    pub(crate) snapshot: Option<Arc<View>>,
}

impl Reader<'_> {
    /// For looking at the map and the pool, but not the disk.
    pub(crate) fn peek<T>(&self, look: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        self.core.monitor.check()?;
        match &self.snapshot {
            Some(view) => look(view),
            None => look(&self.core.views.peek()),
        }
    }

    pub(crate) fn view(&self) -> Arc<View> {
        self.snapshot.clone().unwrap_or_else(|| Arc::new(self.core.views.open()))
    }

    /// Looks a table up by name.
    pub fn table_named(&self, name: &str) -> Result<Table> {
        check_name(name)?;
        self.peek(|state| {
            let id = state.id_of(name).ok_or_else(|| Error::NoSuchName(name.into()))?;
            Ok(state.table(id)?.describe(id))
        })
    }

    /// Looks a table up by id.
    pub fn table(&self, id: TableId) -> Result<Table> {
        self.peek(|state| Ok(state.table(id)?.describe(id)))
    }

    /// Lists up to `limit` tables with an id above `after`, in id order.
    pub fn tables(&self, after: TableId, limit: usize) -> Result<Vec<Table>> {
        self.peek(|state| {
            Ok(state
                .tables_after(after)
                .take(limit)
                .map(|(id, table)| table.describe(id))
                .collect())
        })
    }

    /// Copies pages, in the order asked for.
    pub async fn read(
        &self,
        table: TableId,
        pages: &[PageNo],
        access: Access,
    ) -> Result<Vec<Page>> {
        let mut copies = Vec::with_capacity(pages.len());
        self.read_with(table, pages, access, |page| copies.push(page.into())).await?;
        Ok(copies)
    }

    /// Lends each page to `sink` in the order asked for, and returns how many were hits.
    ///
    /// The future pins frames while it waits for the disk, so poll it promptly or drop it.
    pub async fn read_with(
        &self,
        table: TableId,
        pages: &[PageNo],
        access: Access,
        mut sink: impl FnMut(PageRef<'_>),
    ) -> Result<usize> {
        if let Some(hits) = self.read_resident(table, pages, access, &mut sink)? {
            return Ok(hits);
        }
        let view = self.view();
        let source = Source::new(self.core, &view, table, access)?;
        source.fetch(&source.look_up(pages)?, sink).await
    }

    /// Like [`read_with`](Self::read_with), but only if no page has to be waited for. Otherwise
    /// it does nothing and returns `None`. On the latest state it takes no store-wide lock.
    pub fn read_resident(
        &self,
        table: TableId,
        pages: &[PageNo],
        access: Access,
        mut sink: impl FnMut(PageRef<'_>),
    ) -> Result<Option<usize>> {
        self.peek(|state| {
            let source = Source::new(self.core, state, table, access)?;
            let entries = source.look_up(pages)?;
            let mut pins = SmallVec::<[_; 8]>::new();
            for (_, entry) in &entries {
                let pin = entry.image().map(|image| self.core.pool.pin(image));
                match pin.map(|pin| pin.filter(|pin| pin.bytes().is_some())) {
                    Some(None) => return Ok(None),
                    pin => pins.push(pin.flatten()),
                }
            }
            let pages = entries.iter().zip(pins);
            Ok(Some(pages.map(|(entry, pin)| source.deliver(*entry, pin, &mut sink)).sum()))
        })
    }
}

/// One table at one version, being read for one purpose.
pub(crate) struct Source<'a, 'state> {
    core: &'a Core,
    id: TableId,
    pub(crate) table: &'state TableState,
    op: Op,
}

impl<'a, 'state> Source<'a, 'state> {
    pub(crate) fn new(
        core: &'a Core,
        state: &'state State,
        id: TableId,
        access: Access,
    ) -> Result<Self> {
        Ok(Self { core, id, table: state.table(id)?, op: access.into() })
    }

    pub(crate) fn look_up(&self, pages: &[PageNo]) -> Result<Entries> {
        let page_count = self.table.page_count;
        let entry = |&page: &PageNo| match page.0 < page_count {
            true => Ok((page, self.table.pages.get(page))),
            false => Err(Error::OutOfRange { table: self.id, page, page_count }),
        };
        pages.iter().map(entry).collect()
    }

    fn request(&self, number: PageNo) -> Request {
        self.core.request(PageId { table: self.id, number }, self.op, self.table)
    }

    /// Hands over a page that is loaded or was never written. Returns 1 for a hit.
    pub(crate) fn deliver(
        &self,
        (number, entry): (PageNo, Entry),
        pin: Option<Pin<'_>>,
        sink: &mut impl FnMut(PageRef<'_>),
    ) -> usize {
        let data = pin.as_ref().map_or(Some(&*self.core.zeros), Pin::bytes);
        sink(PageRef {
            number,
            version: entry.version(),
            checksum: entry.checksum(),
            data: data.expect("the page has loaded"),
        });
        pin.map_or(0, |pin| {
            let request = self.request(number);
            self.core.observe(|observer| observer.page_accessed(self.op, request.page));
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
        let frame = self.core.pool.frame_for_read(PageId { table: self.id, number }).await;
        Ok(self.pin_at_once(entries, Some(frame.map_err(|_| self.core.monitor.stop_error())?)))
    }

    /// Pins `entries` from the first on while frames are at hand, and starts their reads.
    pub(crate) fn pin_at_once(
        &self,
        entries: &[(PageNo, Entry)],
        mut first_frame: Option<Vacant>,
    ) -> Pins<'a> {
        let pool = &self.core.pool;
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
            let page = PageId { table: self.id, number };
            let Some(frame) = first_frame.take().or_else(|| pool.try_frame_for_read(page)) else {
                break;
            };
            pins.push(Some(self.load((number, entry), image, frame, &mut loads)));
        }
        self.core.data.start_loads(loads);
        pins
    }

    pub(crate) fn max_pins(&self) -> usize {
        (self.core.shape.frames / 4).min(MAX_PINS)
    }

    fn load(
        &self,
        (number, entry): (PageNo, Entry),
        image: ImageId,
        frame: Vacant,
        loads: &mut Vec<PageLoad>,
    ) -> Pin<'a> {
        let (pin, load) = self.core.pool.pin_or_load(image, self.request(number), frame);
        loads.extend(load.map(|load| PageLoad { load, checksum: entry.checksum() }));
        pin
    }

    /// Starts reading pages for as long as frames are at hand. Returns the first that it left out.
    pub(crate) fn read_ahead(&self, entries: &[(PageNo, Entry)]) -> Option<PageNo> {
        let (pool, mut loads) = (&self.core.pool, Vec::new());
        let left_out = entries.iter().find(|&&(number, entry)| {
            let Some(image) = entry.image().filter(|image| pool.pin(*image).is_none()) else {
                return false;
            };
            let frame = pool.listed_frame(PageId { table: self.id, number });
            frame.map(|frame| self.load((number, entry), image, frame, &mut loads)).is_none()
        });
        self.core.data.start_loads(loads);
        left_out.map(|(number, _)| *number)
    }

    pub(crate) fn load_error(&self, number: PageNo, error: LoadError) -> Error {
        let error = match error {
            LoadError::Damaged => Error::DamagedPage(PageId { table: self.id, number }),
            LoadError::Io(cause) => Error::Io { action: "read a page", cause },
        };
        self.core.failed_reads.fetch_add(1, Relaxed);
        tracing::error!(table = %self.id, page = %number, "{error}");
        error
    }
}

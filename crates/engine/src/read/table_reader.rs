//! Getting one table's pages through the pool.

use eeva_policy::Request;
use eeva_pool::{FreeFrame, ImageId, LoadError, Pin};
use smallvec::SmallVec;

use super::{PageRef, ReadContext};
use crate::{
    Access, Error, Op, PageId, PageNo, Result, TableId, Version,
    file::{Location, PageLoad},
    map::{Entry, ImageRef, TableState, Tables},
    shared::Shared,
    storage::{Fetched, FetchedPages},
    types::PageKey,
};

/// The most pages that one read has pinned at a time.
const MAX_PINS: usize = 512;

pub(super) type Entries = SmallVec<[(PageNo, Entry); 8]>;
/// `None` stands for a page that was never written.
pub(super) type Pins<'a> = SmallVec<[Option<Pin<'a>>; 1]>;

/// What to fill a frame from.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    Disk(Location),
    Fetched(&'a [u8]),
}

/// Reads one table at one version. Only [`look_up`](Self::look_up) and
/// [`pin_resident`](Self::pin_resident) may be used without an open view of that version.
pub(super) struct TableReader<'a, 'state> {
    pub(super) context: &'a ReadContext,
    pub(super) table: &'state TableState,
    op: Op,
}

impl<'a, 'state> TableReader<'a, 'state> {
    pub(super) fn new(
        context: &'a ReadContext,
        tables: &'state Tables,
        id: TableId,
        access: Access,
    ) -> Result<Self> {
        Ok(Self { context, table: tables.get(id)?, op: access.into() })
    }

    pub(super) fn look_up(&self, pages: &[PageNo]) -> Result<Entries> {
        let TableState { id, page_count, .. } = *self.table;
        let mut entries = Entries::with_capacity(pages.len());
        for &page in pages {
            if page.0 >= page_count {
                return Err(Error::OutOfRange { table: id, page, page_count });
            }
            entries.push((page, self.table.pages.get(page)));
        }
        Ok(entries)
    }

    fn page(&self, number: PageNo) -> PageId {
        PageId { table: self.table.id, number }
    }

    pub(super) fn request(&self, number: PageNo) -> Request {
        self.table.request(self.page(number), self.op, self.context.shared.pool_config.partitions)
    }

    /// As [`ReadContext::deliver`].
    pub(super) fn deliver(
        &self,
        (number, entry): (PageNo, Entry),
        pin: Option<&Pin<'_>>,
        sink: &mut impl FnMut(PageRef<'_>),
    ) -> usize {
        self.context.deliver(self.request(number), entry, self.table.replaced_at, pin, sink)
    }

    /// Pins all of `entries`, if all are loaded. `visible` is the version that was visible before they
    /// were looked up.
    pub(super) fn pin_resident(&self, entries: &Entries, visible: Version) -> Option<Pins<'a>> {
        let Shared { pool, views, .. } = &self.context.shared;
        let mut pins = Pins::with_capacity(entries.len());
        for (_, entry) in entries {
            pins.push(match entry.image() {
                Some(id) => Some(pool.pin(id).filter(|pin| pin.bytes().is_some())?),
                None => None,
            });
        }
        (!views.has_moves_after(visible)).then_some(pins)
    }

    /// Lends each page to `sink`, and returns how many were hits. A read that is larger than the
    /// frames at hand goes in windows, and unpins each window before it waits for more.
    pub(super) async fn read(
        &self,
        mut entries: &[(PageNo, Entry)],
        mut fetched: FetchedPages,
        mut sink: impl FnMut(PageRef<'_>),
    ) -> Result<usize> {
        let mut hits = 0;
        while !entries.is_empty() {
            let pins = self.pin_window(entries, &fetched).await?;
            let mut must_fetch = pins.is_empty();
            for (&(number, entry), pin) in entries.iter().zip(pins) {
                if !self.wait_for_load((number, entry), pin.as_ref()).await? {
                    must_fetch = true;
                    break;
                }
                hits += self.deliver((number, entry), pin.as_ref(), &mut sink);
                entries = &entries[1..];
            }
            if must_fetch {
                self.fetch(entries, &mut fetched).await?;
            }
        }
        Ok(hits)
    }

    /// Waits for the disk. Returns false if the load failed and the page must be fetched instead.
    pub(super) async fn wait_for_load(
        &self,
        (number, entry): (PageNo, Entry),
        pin: Option<&Pin<'_>>,
    ) -> Result<bool> {
        let Some(pin) = pin else { return Ok(true) };
        match pin.loaded().await {
            Ok(_) => Ok(true),
            Err(error) if self.context.page_store.refetch_after(entry.slot(), &error) => Ok(false),
            Err(error) => Err(self.load_error(number, error)),
        }
    }

    /// Fetches `entries[0]`, and the other missing pages within one fetch window, into `fetched`.
    pub(super) async fn fetch(
        &self,
        entries: &[(PageNo, Entry)],
        fetched: &mut FetchedPages,
    ) -> Result<()> {
        // Holding fetch memory while waiting for more could deadlock.
        *fetched = FetchedPages::default();
        let page_store = &self.context.page_store;
        let (number, first) = entries[0];
        let mut keys =
            self.keys_to_fetch(&entries[1..entries.len().min(page_store.fetch_window())]);
        keys.push(first.key());
        *fetched = page_store.fetch(&keys, self.op).await?;
        match fetched.get(first.slot()) {
            Some(Fetched::Page(_)) => Ok(()),
            Some(Fetched::Unavailable(cause)) => Err(Error::Unavailable(cause.clone())),
            Some(Fetched::Pruned) => Err(Error::Pruned),
            _ => Err(self.load_error(number, LoadError::Damaged)),
        }
    }

    /// Whether the image is neither on the local disk nor in the pool.
    pub(super) fn needs_fetch(&self, entry: Entry) -> bool {
        let ReadContext { shared: Shared { pool, .. }, page_store, .. } = self.context;
        // The pool first, since write-back moves an image from there to the disk.
        entry.image().is_some_and(|id| pool.pin(id).is_none() && !page_store.is_on_disk(id.slot))
    }

    pub(super) fn keys_to_fetch(&self, entries: &[(PageNo, Entry)]) -> Vec<PageKey> {
        let missing = entries.iter().filter(|(_, entry)| self.needs_fetch(*entry));
        missing.map(|(_, entry)| entry.key()).collect()
    }

    /// Pins at least the first of `entries`, unless that needs a fetch, and starts the loads.
    async fn pin_window(
        &self,
        entries: &[(PageNo, Entry)],
        fetched: &FetchedPages,
    ) -> Result<Pins<'a>> {
        let pin_and_start = |frame| {
            let mut loads = Vec::new();
            let pins = self.pin_without_waiting(entries, frame, fetched, &mut loads);
            self.context.page_store.start_loads(loads);
            pins
        };
        let pins = pin_and_start(None);
        if !pins.is_empty() {
            return Ok(pins);
        }
        // Waiting for a frame is safe only here, with no pin held.
        let frame = self.context.shared.pool.frame_for_read(self.page(entries[0].0)).await;
        let frame = frame.map_err(|_| self.context.shared.monitor.stop_error())?;
        Ok(pin_and_start(Some(frame)))
    }

    /// Pins `entries` in order, up to the first that needs a fetch or finds no free frame. The caller
    /// must start the `loads` that this adds.
    pub(super) fn pin_without_waiting(
        &self,
        entries: &[(PageNo, Entry)],
        mut first_frame: Option<FreeFrame>,
        fetched: &FetchedPages,
        loads: &mut Vec<PageLoad>,
    ) -> Pins<'a> {
        let pool = &self.context.shared.pool;
        let mut pins = Pins::new();
        for &(number, entry) in entries.iter().take(self.max_pins()) {
            let Some(image) = entry.image() else {
                pins.push(None);
                continue;
            };
            if let Some(pin) = pool.pin(image) {
                pins.push(Some(pin));
                continue;
            }
            let Some(source) = self.source(entry, fetched) else { break };
            let page = self.page(number);
            let Some(frame) = first_frame.take().or_else(|| pool.try_frame_for_read(page)) else {
                break;
            };
            pins.push(Some(self.load(number, image, source, frame, loads)));
        }
        pins
    }

    pub(super) fn max_pins(&self) -> usize {
        (self.context.shared.pool_config.frames / 4).min(MAX_PINS)
    }

    /// `None` if the image has yet to be fetched.
    pub(super) fn source<'b>(&self, entry: Entry, fetched: &'b FetchedPages) -> Option<Source<'b>> {
        match fetched.get(entry.slot()) {
            Some(Fetched::Page(bytes)) => Some(Source::Fetched(bytes)),
            _ => self.context.page_store.locate(entry, self.op).map(Source::Disk),
        }
    }

    /// Puts the image in `frame`, unless another read has just done so, and pins it.
    pub(super) fn load(
        &self,
        number: PageNo,
        image: ImageId,
        source: Source<'_>,
        frame: FreeFrame,
        loads: &mut Vec<PageLoad>,
    ) -> Pin<'a> {
        debug_assert!(
            self.context.shared.views.has_view_from(self.table.version),
            "only a call with a view of an image may load it"
        );
        let (pin, load) = self.context.shared.pool.pin_or_load(image, self.request(number), frame);
        match (load, source) {
            (None, _) => {}
            (Some(load), Source::Disk(location)) => loads.push(PageLoad { load, location }),
            (Some(mut load), Source::Fetched(bytes)) => {
                load.buffer().copy_from_slice(bytes);
                load.finish(Ok(()));
            }
        }
        pin
    }

    /// Starts loading pages, while they are on the local disk and the free lists have frames. Returns
    /// the first page that it left out.
    pub(super) fn read_ahead(&self, entries: &[(PageNo, Entry)]) -> Option<PageNo> {
        let ReadContext { shared: Shared { pool, .. }, page_store, .. } = self.context;
        let mut loads = Vec::new();
        let mut left_out = None;
        for &(number, entry) in entries {
            let Some(image) = entry.image().filter(|image| pool.pin(*image).is_none()) else {
                continue;
            };
            if let Some(location) = page_store.locate(entry, self.op)
                && let Some(frame) = pool.frame_for_read_ahead(self.page(number))
            {
                self.load(number, image, Source::Disk(location), frame, &mut loads);
            } else {
                left_out = Some(number);
                break;
            }
        }
        page_store.start_loads(loads);
        left_out
    }

    fn load_error(&self, number: PageNo, error: LoadError) -> Error {
        let error = match error {
            LoadError::Damaged => Error::DamagedPage(self.page(number)),
            LoadError::Io(cause) => Error::Io { action: "read a page", cause },
        };
        let entry = self.table.pages.get(number);
        let image = ImageRef { family: self.table.family, page: number, entry };
        self.context.failed_reads.record(self.page(number), image, &error);
        error
    }
}

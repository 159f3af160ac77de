//! Getting one table's pages through the pool.

use std::sync::Arc;

use eeva_policy::Request;
use eeva_pool::{FreeFrame, ImageId, LoadError, Pin, Pool};
use smallvec::SmallVec;

use super::{Access, PageRef, ReadFailures};
use crate::{
    Error, Op, PageId, PageNo, Result, TableId, Version,
    cache::{Arrivals, Fetcher, Medium},
    file::{PageLoad, Place},
    health::Monitor,
    map::{Entry, Placed, Snapshots, TableState, Tables, Views},
    options::Hooks,
    sampler::Sampler,
    seam::{Fetched, PageKey},
};

/// The most pages that one read has pinned at a time.
const MAX_PINS: usize = 512;

pub(crate) type Entries = SmallVec<[(PageNo, Entry); 8]>;
/// `None` stands for a page that was never written.
pub(crate) type Pins<'a> = SmallVec<[Option<Pin<'a>>; 1]>;

/// Where to load an image from.
#[derive(Clone, Copy)]
pub(super) enum Origin<'a> {
    Disk(Place),
    Memory(&'a [u8]),
}

/// Where reads find their pages.
pub(crate) struct Shelf {
    pub(crate) views: Arc<Views>,
    pub(crate) snapshots: Arc<Snapshots>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) shape: eeva_pool::Config,
    pub(crate) medium: Medium,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) hooks: Hooks,
    pub(crate) sampler: Option<Arc<Sampler>>,
    /// What a page that was never written reads as.
    pub(crate) zeros: Box<[u8]>,
    pub(crate) failed_reads: ReadFailures,
}

impl Shelf {
    /// Hands over a page that is loaded or was never written. Returns 1 for a hit.
    pub(crate) fn deliver(
        &self,
        request: Request,
        entry: Entry,
        pin: Option<&Pin<'_>>,
        sink: &mut impl FnMut(PageRef<'_>),
    ) -> usize {
        sink(PageRef {
            number: request.page.number,
            version: entry.version(),
            checksum: entry.checksum(),
            image: 0,
            data: pin.map_or(Some(&*self.zeros), Pin::bytes).expect("the page has loaded"),
        });
        pin.map_or(0, |pin| {
            self.hooks.tell(|observer| observer.page_accessed(request.op, request.page));
            self.sampler.as_ref().inspect(|sampler| sampler.offer(request));
            pin.record_read(request).into()
        })
    }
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

    pub(crate) fn request(&self, number: PageNo) -> Request {
        self.table.request(self.page(number), self.op, self.shelf.shape.partitions)
    }

    /// Pins all of `entries`, if they are loaded. It needs no view: `latest` is the version that was
    /// the latest before they were looked up.
    pub(crate) fn pin_resident(&self, entries: &Entries, latest: Version) -> Option<Pins<'a>> {
        let mut pins = Pins::with_capacity(entries.len());
        for (_, entry) in entries {
            pins.push(match entry.image() {
                Some(image) => Some(self.shelf.pool.pin(image).filter(|it| it.bytes().is_some())?),
                None => None,
            });
        }
        (!self.shelf.views.has_moves_after(latest)).then_some(pins)
    }

    /// Reads pages through the pool. The state must belong to an open view.
    pub(crate) async fn fetch(
        &self,
        mut entries: &[(PageNo, Entry)],
        mut sink: impl FnMut(PageRef<'_>),
    ) -> Result<usize> {
        let (mut hits, mut arrivals) = (0, Arrivals::default());
        while !entries.is_empty() {
            let pins = self.pin_some(entries, &arrivals).await?;
            let mut is_at_hand = !pins.is_empty();
            for (&(number, entry), pin) in entries.iter().zip(pins) {
                is_at_hand = self.has_loaded((number, entry), pin.as_ref()).await?;
                if !is_at_hand {
                    break;
                }
                hits += self.shelf.deliver(self.request(number), entry, pin.as_ref(), &mut sink);
                entries = &entries[1..];
            }
            if let Some(fetcher) = self.shelf.medium.fetcher().filter(|_| !is_at_hand) {
                drop(arrivals);
                arrivals = self.fetch_from_home(fetcher, entries).await?;
            }
        }
        Ok(hits)
    }

    /// Waits for the disk. False if that has failed and the home has to give the page.
    pub(crate) async fn has_loaded(
        &self,
        (number, entry): (PageNo, Entry),
        pin: Option<&Pin<'_>>,
    ) -> Result<bool> {
        let Some(pin) = pin else { return Ok(true) };
        match (pin.loaded().await, self.shelf.medium.fetcher()) {
            (Ok(_), _) => Ok(true),
            (Err(error), None) => Err(self.load_error(number, error)),
            // The home may not have it yet, and the page is not known to be damaged.
            (Err(error @ LoadError::Io(_)), Some(it)) if it.cache.is_unmoved(entry.slot()) => {
                Err(self.load_error(number, error))
            }
            (Err(_), Some(fetcher)) => {
                fetcher.note_fault(entry.slot());
                Ok(false)
            }
        }
    }

    /// Fetches the first of `entries`, and with it those of the next that are not on this machine.
    pub(crate) async fn fetch_from_home(
        &self,
        fetcher: &Arc<Fetcher>,
        entries: &[(PageNo, Entry)],
    ) -> Result<Arrivals> {
        let (number, first) = entries[0];
        let mut pages = self.missing(fetcher, &entries[1..entries.len().min(fetcher.window())]);
        pages.push(first.key());
        let arrivals = fetcher.fetch(&pages, self.op).await?;
        match arrivals.get(first.slot()) {
            Some(Fetched::Page(_)) => Ok(arrivals),
            Some(Fetched::Unavailable(cause)) => Err(Error::Unavailable(cause.clone())),
            Some(Fetched::Pruned) => Err(Error::Pruned),
            _ => Err(self.load_error(number, LoadError::Damaged)),
        }
    }

    /// Whether only the home has it.
    pub(crate) fn is_missing(&self, fetcher: &Fetcher, entry: Entry) -> bool {
        entry.image().is_some_and(|image| {
            self.shelf.pool.pin(image).is_none() && !fetcher.cache.has(image.slot)
        })
    }

    pub(crate) fn missing(&self, fetcher: &Fetcher, entries: &[(PageNo, Entry)]) -> Vec<PageKey> {
        let missing = entries.iter().filter(|(_, entry)| self.is_missing(fetcher, *entry));
        missing.map(|(_, entry)| entry.key()).collect()
    }

    /// Pins at least the first of `entries`, unless only the home has that, and starts the reads for
    /// all that it pinned.
    async fn pin_some(&self, entries: &[(PageNo, Entry)], arrivals: &Arrivals) -> Result<Pins<'a>> {
        let pin_and_start = |frame| {
            let mut loads = Vec::new();
            let pins = self.pin_at_once(entries, frame, arrivals, &mut loads);
            self.shelf.medium.start_loads(loads);
            pins
        };
        let pins = pin_and_start(None);
        let Some(&(number, _)) = entries.first().filter(|_| pins.is_empty()) else {
            return Ok(pins);
        };
        // Waiting for a frame is safe only now, with no pin held.
        let frame = self.shelf.pool.frame_for_read(self.page(number)).await;
        let frame = frame.map_err(|_| self.shelf.monitor.stop_error())?;
        Ok(pin_and_start(Some(frame)))
    }

    /// Pins `entries` from the first on while they and frames are at hand. The caller must start
    /// the `loads` that this adds.
    pub(crate) fn pin_at_once(
        &self,
        entries: &[(PageNo, Entry)],
        mut first_frame: Option<FreeFrame>,
        arrivals: &Arrivals,
        loads: &mut Vec<PageLoad>,
    ) -> Pins<'a> {
        let pool = &self.shelf.pool;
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
            let Some(origin) = self.origin(entry, image, arrivals) else { break };
            let page = self.page(number);
            let Some(frame) = first_frame.take().or_else(|| pool.try_frame_for_read(page)) else {
                break;
            };
            pins.push(Some(self.load(number, image, origin, frame, loads)));
        }
        pins
    }

    pub(crate) fn max_pins(&self) -> usize {
        (self.shelf.shape.frames / 4).min(MAX_PINS)
    }

    /// `None` if the image has yet to be fetched.
    pub(super) fn origin<'b>(
        &self,
        entry: Entry,
        image: ImageId,
        arrivals: &'b Arrivals,
    ) -> Option<Origin<'b>> {
        match arrivals.get(image.slot) {
            Some(Fetched::Page(bytes)) => Some(Origin::Memory(bytes)),
            _ => self.shelf.medium.place_of(entry, self.op).map(Origin::Disk),
        }
    }

    pub(super) fn load(
        &self,
        number: PageNo,
        image: ImageId,
        origin: Origin<'_>,
        frame: FreeFrame,
        loads: &mut Vec<PageLoad>,
    ) -> Pin<'a> {
        let (pin, load) = self.shelf.pool.pin_or_load(image, self.request(number), frame);
        match (load, origin) {
            (None, _) => {}
            (Some(load), Origin::Disk(place)) => loads.push(PageLoad { load, place }),
            (Some(mut load), Origin::Memory(bytes)) => {
                load.buffer().copy_from_slice(bytes);
                load.finish(Ok(()));
            }
        }
        pin
    }

    /// Starts reading pages for as long as they and frames are at hand. Returns the first that it left out.
    pub(crate) fn read_ahead(&self, entries: &[(PageNo, Entry)]) -> Option<PageNo> {
        let (pool, mut loads) = (&self.shelf.pool, Vec::new());
        let left_out = entries.iter().find(|&&(number, entry)| {
            let Some(image) = entry.image().filter(|image| pool.pin(*image).is_none()) else {
                return false;
            };
            let Some(place) = self.shelf.medium.place_of(entry, self.op) else { return true };
            let frame = pool.listed_frame(self.page(number));
            frame.map(|it| self.load(number, image, Origin::Disk(place), it, &mut loads)).is_none()
        });
        self.shelf.medium.start_loads(loads);
        left_out.map(|(number, _)| *number)
    }

    fn load_error(&self, number: PageNo, error: LoadError) -> Error {
        let error = match error {
            LoadError::Damaged => Error::DamagedPage(self.page(number)),
            LoadError::Io(cause) => Error::Io { action: "read a page", cause },
        };
        let entry = self.table.pages.get(number);
        let image = Placed { family: self.table.family, page: number, entry };
        self.shelf.failed_reads.record(self.page(number), image, &error);
        error
    }
}

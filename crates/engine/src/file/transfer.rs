//! Moving pages between slots and memory: loads, write-back, and transfers that bypass the pool.

use std::{
    convert::Infallible,
    io::{self, IoSliceMut},
    sync::{
        Arc,
        atomic::Ordering::Relaxed,
        mpsc::{self, Receiver, SyncSender},
    },
};

use bytes::Bytes;
use eeva_disk::{AlignedBuf, File, ReadJob, ReadTargets};
use eeva_pool::{Backing, Load, LoadError, Slot, Stopped};
use smallvec::SmallVec;

use super::{DataFile, read_superblocks};
use crate::{
    Result,
    format::{checksum, page_checksum},
    map::{Entry, ImageRef},
    types::PageKey,
};

const WRITER_BUFFER_BYTES: usize = 2 << 20;

/// Where in a file an image is, and what its bytes must hash to.
#[derive(Clone, Copy)]
pub(crate) struct Location {
    pub(crate) slot: Slot,
    pub(crate) checksum: u32,
    /// The upper half of the hash. Set for the disk cache, where the slot may hold another page by now.
    pub(crate) hash_high: Option<u32>,
}

impl Location {
    pub(crate) fn of(entry: Entry) -> Self {
        Self { slot: entry.slot(), checksum: entry.checksum(), hash_high: None }
    }

    pub(crate) fn hash_high_of(page: &[u8]) -> u32 {
        (checksum(page) >> 32) as u32
    }

    fn holds(&self, page: &[u8]) -> bool {
        let hash = checksum(page);
        hash as u32 == self.checksum
            && self.hash_high.is_none_or(|hash_high| hash_high == (hash >> 32) as u32)
    }
}

/// A pool miss that is to be read from disk.
pub(crate) struct PageLoad {
    pub(crate) load: Load,
    pub(crate) location: Location,
}

impl DataFile {
    /// Starts the reads together, merging adjacent ones.
    pub(crate) fn start_loads(&self, mut loads: Vec<PageLoad>) {
        if loads.is_empty() {
            return;
        }
        self.pages_read.fetch_add(loads.len() as u64, Relaxed);
        loads.sort_unstable_by_key(|page| page.location.slot);
        let mut loads = loads.into_iter().peekable();
        self.file.start_reads(std::iter::from_fn(|| {
            let first = loads.peek()?.location.slot;
            let mut pages = SmallVec::new();
            while pages.len() < self.max_run_pages()
                && let Some(page) =
                    loads.next_if(|page| page.location.slot.0 == first.0 + pages.len() as u64)
            {
                pages.push(page);
            }
            let run = LoadRun { file: self.file.clone(), offset: self.offset(first), pages };
            Some(Box::new(run) as Box<dyn ReadJob>)
        }));
    }

    /// Starts reading adjacent slots. A failure is not reported, so the caller must verify checksums.
    pub(crate) fn start_reading(&self, first: Slot, count: usize) -> Receiver<AlignedBuf> {
        let (sender, receiver) = mpsc::sync_channel(1);
        let buffer = AlignedBuf::zeroed(count * self.page_size());
        let job = BufferRead { offset: self.offset(first), buffer, sender };
        self.file.start_reads([Box::new(job) as Box<dyn ReadJob>]);
        receiver
    }

    /// Tells a disk that fails as a whole from one with a bad sector.
    pub(crate) fn require_readable(&self) -> Result<()> {
        read_superblocks(&self.file).map(drop)
    }
}

struct BufferRead {
    offset: u64,
    buffer: AlignedBuf,
    sender: SyncSender<AlignedBuf>,
}

impl ReadJob for BufferRead {
    fn offset(&self) -> u64 {
        self.offset
    }

    fn buffers(&mut self) -> ReadTargets<'_> {
        [IoSliceMut::new(&mut self.buffer)].into()
    }

    fn finish(self: Box<Self>, _: io::Result<()>) {
        let _ = self.sender.send(self.buffer);
    }
}

struct LoadRun {
    file: File,
    offset: u64,
    pages: SmallVec<[PageLoad; 1]>,
}

impl ReadJob for LoadRun {
    fn offset(&self) -> u64 {
        self.offset
    }

    fn buffers(&mut self) -> ReadTargets<'_> {
        self.pages.iter_mut().map(|page| IoSliceMut::new(page.load.buffer())).collect()
    }

    fn finish(self: Box<Self>, result: io::Result<()>) {
        if result.is_err() && self.pages.len() > 1 {
            // One bad sector must not fail its neighbours, which other readers may be waiting for.
            let Self { file, mut offset, pages } = *self;
            return file.start_reads(pages.into_iter().map(|mut page| {
                let next = offset + page.load.buffer().len() as u64;
                let offset = std::mem::replace(&mut offset, next);
                Box::new(Self { file: file.clone(), offset, pages: [page].into() })
                    as Box<dyn ReadJob>
            }));
        }
        let result = result.map_err(|error| LoadError::Io(Arc::new(error)));
        for PageLoad { mut load, location } in self.pages {
            let verdict = match &result {
                Ok(()) if !location.holds(load.buffer()) => Err(LoadError::Damaged),
                other => other.clone(),
            };
            load.finish(verdict);
        }
    }
}

/// Writes the pool's dirty frames to the data file.
pub(crate) struct WriteBack(pub(crate) Arc<DataFile>);

impl Backing for WriteBack {
    fn write(&self, pages: &[(Slot, &[u8])]) -> Result<(), Stopped> {
        self.0.write_slots(pages).map_err(|_| Stopped)
    }

    fn worker_panicked(&self) {
        self.0.monitor.fail("a buffer pool worker panicked");
    }
}

/// Writes pages that are not in the pool, in batches, through an aligned buffer.
pub(crate) struct SlotWriter {
    file: Arc<DataFile>,
    buffer: AlignedBuf,
    slots: Vec<Slot>,
}

impl SlotWriter {
    /// `pages` is how many are expected, which sizes the buffer.
    pub(crate) fn new(file: Arc<DataFile>, pages: usize) -> Self {
        let bytes = pages.max(1).saturating_mul(file.page_size()).min(WRITER_BUFFER_BYTES);
        Self { file, buffer: AlignedBuf::zeroed(bytes), slots: Vec::new() }
    }

    /// Returns the buffer to fill with the contents of `slot`.
    pub(crate) fn next(&mut self, slot: Slot) -> Result<&mut [u8]> {
        let page_size = self.file.page_size();
        if self.slots.len() * page_size == self.buffer.len() {
            self.flush()?;
        }
        self.slots.push(slot);
        Ok(&mut self.buffer[(self.slots.len() - 1) * page_size..][..page_size])
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        let pages = self.slots.drain(..).zip(self.buffer.chunks(self.file.page_size()));
        self.file.write_slots(&pages.collect::<Vec<_>>())
    }
}

/// Splits `items` into runs that one transfer can read.
pub(super) fn runs<'a, T>(
    data: &'a DataFile,
    items: &'a [T],
    slot_of: impl Fn(&T) -> Slot,
) -> impl Iterator<Item = &'a [T]> {
    let adjacent = items.chunk_by(move |a, b| slot_of(a).0 + 1 == slot_of(b).0);
    adjacent.flat_map(|run| run.chunks(data.max_run_pages()))
}

/// Reads each item's slot, in long runs, and lends it to `visit` if it is valid. Returns the other items.
pub(super) fn read_checked<T: Copy, E>(
    data: &DataFile,
    items: &[T],
    slot_of: impl Fn(&T) -> Slot,
    is_valid: impl Fn(&T, &[u8]) -> bool,
    mut visit: impl FnMut(&T, &[u8]) -> Result<(), E>,
) -> Result<Vec<T>, E> {
    let mut damaged = Vec::new();
    let page_size = data.page_size();
    let mut buffer = AlignedBuf::zeroed(items.len().clamp(1, data.max_run_pages()) * page_size);
    for run in runs(data, items, &slot_of) {
        let bytes = &mut buffer[..run.len() * page_size];
        let was_read = data.read_slots(slot_of(&run[0]), bytes).is_ok();
        for (item, page) in run.iter().zip(bytes.chunks_mut(page_size)) {
            // Retried alone, so that neither a bad neighbour nor a transient fault counts as damage.
            let is_intact = (was_read && is_valid(item, page))
                || (data.read_slots(slot_of(item), page).is_ok() && is_valid(item, page));
            if is_intact { visit(item, page)? } else { damaged.push(*item) }
        }
    }
    Ok(damaged)
}

/// Lends each intact image to `visit`, in slot order. Returns the unreadable and the damaged ones.
pub(crate) fn read_images(
    data: &DataFile,
    mut images: Vec<ImageRef>,
    visit: impl FnMut(&ImageRef, &[u8]) -> Result<()>,
) -> Result<Vec<ImageRef>> {
    let slot_of = |image: &ImageRef| image.entry.slot();
    let is_valid = |image: &ImageRef, page: &[u8]| page_checksum(page) == image.entry.checksum();
    images.sort_unstable_by_key(slot_of);
    read_checked(data, &images, slot_of, is_valid, visit)
}

/// Copies the intact pages among `pages`, in slot order.
pub(crate) fn read_pages(data: &DataFile, mut pages: Vec<PageKey>) -> Vec<(Slot, Bytes)> {
    pages.sort_unstable();
    let mut intact = Vec::with_capacity(pages.len());
    let copy = |key: &PageKey, page: &[u8]| {
        intact.push((key.slot, Bytes::copy_from_slice(page)));
        Ok::<(), Infallible>(())
    };
    let Ok(_) = read_checked(data, &pages, |key| key.slot, |key, page| key.matches(page), copy);
    intact
}

/// The images that are unreadable or fail their checksum.
pub(crate) fn find_damage(data: &DataFile, images: Vec<ImageRef>) -> Result<Vec<ImageRef>> {
    read_images(data, images, |_, _| Ok(()))
}

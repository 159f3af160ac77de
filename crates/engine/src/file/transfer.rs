//! Moving pages between slots and memory: misses, write-back, and transfers around the pool.

use std::{
    io::{self, IoSliceMut},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use eeva_disk::{AlignedBuf, File, ReadJob, ReadTargets};
use eeva_pool::{Backing, Load, LoadError, Slot, Stopped};
use smallvec::SmallVec;

use super::{DataFile, format::page_checksum};
use crate::{Result, map::Placed};

const WRITER_BUFFER_BYTES: usize = 2 << 20;

/// A miss, and the checksum that its page must have.
pub(crate) struct PageLoad {
    pub(crate) load: Load,
    pub(crate) checksum: u32,
}

impl DataFile {
    /// Starts the reads together, merging those that are adjacent.
    pub(crate) fn start_loads(&self, mut loads: Vec<PageLoad>) {
        if loads.is_empty() {
            return;
        }
        self.pages_read.fetch_add(loads.len() as u64, Relaxed);
        loads.sort_unstable_by_key(|page| page.load.id().slot);
        let mut loads = loads.into_iter().peekable();
        self.file.start_reads(std::iter::from_fn(|| {
            let first = loads.peek()?.load.id().slot;
            let mut run = LoadRun {
                file: self.file.clone(),
                offset: self.offset(first),
                pages: SmallVec::new(),
            };
            while run.pages.len() < self.max_run_pages()
                && let Some(page) =
                    loads.next_if(|page| page.load.id().slot.0 == first.0 + run.pages.len() as u64)
            {
                run.pages.push(page);
            }
            Some(Box::new(run) as Box<dyn ReadJob>)
        }));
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
        for PageLoad { mut load, checksum } in self.pages {
            let verdict = match &result {
                Ok(()) if page_checksum(load.buffer()) != checksum => Err(LoadError::Damaged),
                other => other.clone(),
            };
            load.finish(verdict);
        }
    }
}

/// The pool's way to the data file.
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

    /// Returns the space to fill with what goes to `slot`.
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

/// Reads images from their slots in long runs, and lends each to `visit`: `None` if it is unreadable
/// or fails its checksum.
pub(crate) fn read_images(
    data: &DataFile,
    mut images: Vec<Placed>,
    mut visit: impl FnMut(Placed, Option<&[u8]>) -> Result<()>,
) -> Result<()> {
    let page_size = data.page_size();
    let mut buffer = AlignedBuf::zeroed(images.len().clamp(1, data.max_run_pages()) * page_size);
    images.sort_unstable_by_key(|image| image.entry.slot());
    let runs = images.chunk_by(|a, b| a.entry.slot().0 + 1 == b.entry.slot().0);
    for run in runs.flat_map(|run| run.chunks(data.max_run_pages())) {
        let bytes = &mut buffer[..run.len() * page_size];
        let was_read = data.read_slots(run[0].entry.slot(), bytes).is_ok();
        for (image, page) in run.iter().zip(bytes.chunks_mut(page_size)) {
            let is_right = |page: &[u8]| page_checksum(page) == image.entry.checksum();
            // Alone and a second time, so that neither a neighbour nor a passing fault counts.
            let is_sound = (was_read && is_right(page))
                || (data.read_slots(image.entry.slot(), page).is_ok() && is_right(page));
            visit(*image, is_sound.then_some(page))?;
        }
    }
    Ok(())
}

/// Those of `images` that cannot be read from their slots.
pub(crate) fn find_damage(data: &DataFile, images: Vec<Placed>) -> Result<Vec<Placed>> {
    let mut damaged = Vec::new();
    read_images(data, images, |image, page| {
        damaged.extend(page.is_none().then_some(image));
        Ok(())
    })?;
    Ok(damaged)
}

//! I/O on the data file: superblocks and slots.

use std::{
    io::{self, IoSlice, IoSliceMut},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use eeva_disk::{ALIGNMENT, AlignedBuf, File, Persist, ReadJob, ReadTargets, Write};
use eeva_pool::{Backing, Load, LoadError, Slot, Stopped};
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::format::{
    DATA_FILE,
    mark::Mark,
    page_checksum,
    superblock::{Decoded, Superblock},
};
use crate::{Result, error::IoContext, health::Monitor};

/// Apart, so that one bad patch of the disk does not take both.
const SUPERBLOCK_OFFSETS: [u64; 2] = [0, 64 << 10];
const MARK_OFFSETS: [u64; 2] = [32 << 10, 96 << 10];
pub(crate) const FIRST_SLOT_OFFSET: u64 = 128 << 10;
/// The most bytes in one merged transfer.
const MAX_RUN_BYTES: usize = 512 << 10;
const WRITER_BUFFER_BYTES: usize = 2 << 20;

pub(crate) struct DataFile {
    file: File,
    page_size: usize,
    monitor: Arc<Monitor>,
    /// The kernel reports a lost write to one sync only, so no other may succeed beside it.
    syncing: Mutex<()>,
    /// The greatest length that the file has been seen to have.
    least_bytes: AtomicU64,
    pub(crate) pages_read: AtomicU64,
    pub(crate) pages_written: AtomicU64,
}

/// A miss, and the checksum that its page must have.
pub(crate) struct PageLoad {
    pub(crate) load: Load,
    pub(crate) checksum: u32,
}

pub(crate) fn read_superblocks(file: &File) -> Result<[Decoded; 2]> {
    let copies = SUPERBLOCK_OFFSETS.map(|offset| {
        let mut block = AlignedBuf::zeroed(ALIGNMENT);
        match file.read(offset, &mut block) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(Decoded::Foreign),
            result => result.map(|()| Superblock::decode(&block)),
        }
    });
    let has_valid = copies.iter().any(|copy| matches!(copy, Ok(Decoded::Valid(_))));
    match copies {
        // The copy that could not be read may be whole, so this is no proof of damage.
        [Err(error), _] | [_, Err(error)] if !has_valid => {
            Err(error).or_could_not("read a superblock")
        }
        copies => Ok(copies.map(|copy| copy.unwrap_or(Decoded::Damaged))),
    }
}

impl DataFile {
    pub(crate) fn new(file: File, page_size: usize, monitor: Arc<Monitor>) -> Self {
        let (least_bytes, pages_read, pages_written) = Default::default();
        Self {
            file,
            page_size,
            monitor,
            syncing: Mutex::new(()),
            least_bytes,
            pages_read,
            pages_written,
        }
    }

    pub(crate) fn page_size(&self) -> usize {
        self.page_size
    }

    pub(crate) fn backend(&self) -> &'static str {
        self.file.backend()
    }

    fn offset(&self, slot: Slot) -> u64 {
        FIRST_SLOT_OFFSET + slot.0 * self.page_size as u64
    }

    pub(crate) fn slots(&self) -> Result<u64> {
        let size = self.file.size().or_could_not("measure the data file")?;
        Ok(size.saturating_sub(FIRST_SLOT_OFFSET) / self.page_size as u64)
    }

    pub(crate) fn allocate(&self, first: Slot, count: u64) -> io::Result<()> {
        self.check_length().map_err(io::Error::other)?;
        self.file.allocate(self.offset(first), count * self.page_size as u64)
    }

    /// Stops the store if somebody else has shortened the file. Every write asks first, since it may
    /// give the file its length back.
    pub(crate) fn check_length(&self) -> Result<()> {
        let least = self.least_bytes.load(Relaxed);
        match self.file.size() {
            Ok(size) if size < least => {
                Err(self.monitor.fail(format!("{DATA_FILE} was cut short while in use")))
            }
            size => {
                self.least_bytes.fetch_max(size.unwrap_or(0), Relaxed);
                Ok(())
            }
        }
    }

    /// Runs a write or a sync. If it fails, the store stops.
    fn or_fail(
        &self,
        action: &'static str,
        operation: impl FnOnce() -> io::Result<()>,
    ) -> Result<()> {
        self.monitor.check()?;
        self.check_length()?;
        operation().or_could_not(action).map_err(|error| self.monitor.fail(error))
    }

    pub(crate) fn sync(&self) -> Result<()> {
        let _syncing = self.syncing.lock();
        self.or_fail("sync the data file", || self.file.sync())
    }

    /// Makes one copy durable.
    pub(crate) fn write_superblock(&self, copy: usize, superblock: &Superblock) -> Result<()> {
        self.write_durably("write a superblock", SUPERBLOCK_OFFSETS[copy], &superblock.encode())
    }

    /// Makes one copy durable.
    pub(crate) fn write_mark(&self, copy: usize, mark: Mark, log_salt: u64) -> Result<()> {
        self.write_durably("mark the log's progress", MARK_OFFSETS[copy], &mark.encode(log_salt))
    }

    fn write_durably(&self, action: &'static str, offset: u64, block: &[u8]) -> Result<()> {
        let _syncing = self.syncing.lock();
        self.or_fail(action, || self.file.write(offset, block, Persist::Now))
    }

    pub(crate) fn read_mark(&self, copy: usize, log_salt: u64) -> Result<Option<Mark>> {
        let mut block = AlignedBuf::zeroed(ALIGNMENT);
        match self.file.read(MARK_OFFSETS[copy], &mut block) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            read => {
                read.map(|()| Mark::decode(&block, log_salt)).or_could_not("read the data file")
            }
        }
    }

    /// Writes aligned pages, merging those that are adjacent.
    pub(crate) fn write_slots(&self, pages: &[(Slot, &[u8])]) -> Result<()> {
        let runs = pages.chunk_by(|a, b| a.0.0 + 1 == b.0.0);
        let batch = runs.flat_map(|run| run.chunks(self.max_run_pages())).map(|run| Write {
            offset: self.offset(run[0].0),
            buffers: run.iter().map(|(_, page)| IoSlice::new(page)).collect(),
        });
        self.pages_written.fetch_add(pages.len() as u64, Relaxed);
        self.or_fail("write to the data file", || {
            self.file.write_batch(batch.collect(), Persist::Later)
        })
    }

    pub(crate) fn max_run_pages(&self) -> usize {
        MAX_RUN_BYTES / self.page_size
    }

    pub(crate) fn read_slots(&self, first: Slot, buffer: &mut [u8]) -> Result<()> {
        self.file.read(self.offset(first), buffer).or_could_not("read the data file")
    }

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
        let bytes = pages.max(1).saturating_mul(file.page_size).min(WRITER_BUFFER_BYTES);
        Self { file, buffer: AlignedBuf::zeroed(bytes), slots: Vec::new() }
    }

    /// Returns the space to fill with what goes to `slot`.
    pub(crate) fn next(&mut self, slot: Slot) -> Result<&mut [u8]> {
        let page_size = self.file.page_size;
        if self.slots.len() * page_size == self.buffer.len() {
            self.flush()?;
        }
        self.slots.push(slot);
        Ok(&mut self.buffer[(self.slots.len() - 1) * page_size..][..page_size])
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        let pages = self.slots.drain(..).zip(self.buffer.chunks(self.file.page_size));
        self.file.write_slots(&pages.collect::<Vec<_>>())
    }
}

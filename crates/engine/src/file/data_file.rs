//! I/O on the data file: superblocks and slots.

use std::{
    io::{self, IoSlice},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use eeva_disk::{ALIGNMENT, AlignedBuf, File, Persist, Write};
use eeva_pool::Slot;
use parking_lot::Mutex;

use crate::{
    Result,
    background::assert_may_block,
    error::IoContext,
    format::{DATA_FILE, Decoded, Mark, Superblock},
    health::Monitor,
};

/// Far apart, so that one bad region of the disk does not take both.
const SUPERBLOCK_OFFSETS: [u64; 2] = [0, 64 << 10];
const MARK_OFFSETS: [u64; 2] = [32 << 10, 96 << 10];
pub(crate) const FIRST_SLOT_OFFSET: u64 = 128 << 10;
/// The most bytes in one merged transfer.
const MAX_RUN_BYTES: usize = 512 << 10;

pub(crate) struct DataFile {
    pub(super) file: File,
    page_size: usize,
    /// A local store uses this as its own monitor.
    pub(crate) monitor: Arc<Monitor>,
    /// Serialises syncs. The kernel reports a lost write to only one, so no other may succeed beside it.
    syncing: Mutex<()>,
    /// The greatest length that the file has been seen to have since it was last shortened.
    min_length: Mutex<u64>,
    pub(crate) pages_read: AtomicU64,
    pub(crate) pages_written: AtomicU64,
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
        // The copy that could not be read may be intact, so a read error is no proof of damage.
        [Err(error), _] | [_, Err(error)] if !has_valid => {
            Err(error).or_could_not("read a superblock")
        }
        copies => Ok(copies.map(|copy| copy.unwrap_or(Decoded::Damaged))),
    }
}

impl DataFile {
    pub(crate) fn new(file: File, page_size: usize) -> Self {
        Self {
            file,
            page_size,
            monitor: Arc::default(),
            syncing: Mutex::new(()),
            min_length: Mutex::new(0),
            pages_read: AtomicU64::new(0),
            pages_written: AtomicU64::new(0),
        }
    }

    pub(crate) fn page_size(&self) -> usize {
        self.page_size
    }

    pub(crate) fn backend(&self) -> &'static str {
        self.file.backend()
    }

    pub(super) fn offset(&self, slot: Slot) -> u64 {
        FIRST_SLOT_OFFSET + slot.0 * self.page_size as u64
    }

    /// The length of a file with this many slots.
    pub(crate) fn bytes_with(&self, slots: u64) -> u64 {
        self.offset(Slot(slots))
    }

    pub(crate) fn slots(&self) -> Result<u64> {
        let size = self.file.size().or_could_not("measure the data file")?;
        Ok(size.saturating_sub(FIRST_SLOT_OFFSET) / self.page_size as u64)
    }

    pub(crate) fn allocate(&self, first: Slot, count: u64) -> io::Result<()> {
        assert_may_block();
        self.check_length().map_err(io::Error::other)?;
        self.file.allocate(self.offset(first), count * self.page_size as u64)
    }

    /// Truncates the file to `slots` slots.
    pub(crate) fn shorten(&self, slots: u64) -> Result<()> {
        self.check_length()?;
        let bytes = self.offset(Slot(slots));
        // Held until the file is short, so that no length check runs in between.
        let mut min_length = self.min_length.lock();
        *min_length = bytes;
        let shortened = self.file.truncate(bytes).or_could_not("shorten the data file");
        drop(min_length);
        shortened.map_err(|error| self.monitor.fail(error))?;
        self.sync()
    }

    /// Stops the store if the file was truncated. Checked before each write, which could regrow it.
    pub(crate) fn check_length(&self) -> Result<()> {
        let mut min_length = self.min_length.lock();
        match self.file.size() {
            Ok(size) if size < *min_length => {
                Err(self.monitor.fail(format!("{DATA_FILE} was cut short while in use")))
            }
            size => {
                *min_length = size.unwrap_or(*min_length);
                Ok(())
            }
        }
    }

    /// Runs a write or a sync. A failure stops the store.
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
        assert_may_block();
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
        assert_may_block();
        let _syncing = self.syncing.lock();
        self.or_fail(action, || self.file.write(offset, block, Persist::Now))
    }

    pub(crate) fn is_superblock_intact(&self, copy: usize) -> bool {
        let _not_being_written = self.syncing.lock();
        read_superblocks(&self.file).is_ok_and(|copies| matches!(copies[copy], Decoded::Valid(_)))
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

    /// Writes aligned pages, merging adjacent ones. A failure stops the store.
    pub(crate) fn write_slots(&self, pages: &[(Slot, &[u8])]) -> Result<()> {
        self.or_fail("write to the data file", || self.try_write_slots(pages))
    }

    /// [`write_slots`](Self::write_slots) for the disk cache, where a failure is harmless.
    pub(crate) fn try_write_slots(&self, pages: &[(Slot, &[u8])]) -> io::Result<()> {
        assert_may_block();
        let runs = pages.chunk_by(|a, b| a.0.0 + 1 == b.0.0);
        let batch = runs.flat_map(|run| run.chunks(self.max_run_pages())).map(|run| Write {
            offset: self.offset(run[0].0),
            buffers: run.iter().map(|(_, page)| IoSlice::new(page)).collect(),
        });
        self.pages_written.fetch_add(pages.len() as u64, Relaxed);
        self.file.write_batch(batch.collect(), Persist::Later)
    }

    pub(crate) fn max_run_pages(&self) -> usize {
        MAX_RUN_BYTES / self.page_size
    }

    pub(crate) fn read_slots(&self, first: Slot, buffer: &mut [u8]) -> Result<()> {
        assert_may_block();
        self.file.read(self.offset(first), buffer).or_could_not("read the data file")
    }
}

//! The disk cache: images on the local disk, up to a size limit. Methods that write block.

use std::{
    io::{self, ErrorKind},
    sync::{
        Arc, Once,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use eeva_disk::{AlignedBuf, Disk, File};
use eeva_pool::{Backing, Slot, Stopped};
use parking_lot::Mutex;

use super::{
    index::{BLOCK_CELLS, CellContent, Index},
    saved_index::{BLOCK_BYTES, CONTENT_BYTES, SavedIndex},
};
use crate::{
    Op, PolicySettings, Result,
    error::IoContext,
    file::{DataFile, FIRST_SLOT_OFFSET, Location, PageLoad},
    format::{CACHE_FILE, INDEX_FILE, Label},
    health::Monitor,
    map::Entry,
};

const GROWTH_BYTES: usize = 16 << 20;
/// The file does not grow into the last of the disk, which the WAL and other programs need.
const RESERVED_DISK_BYTES: u64 = 256 << 20;
const MIN_CELLS: u64 = 8;
const COPY_BYTES: usize = 2 << 20;

pub(crate) struct DiskCache {
    pub(crate) data: DataFile,
    file: File,
    index: Mutex<Index>,
    saved: SavedIndex,
    pub(crate) capacity: usize,
    growing: Mutex<()>,
    disk: Arc<dyn Disk>,
    /// The data file of a store that is moving to its remote, with every slot below `unmoved_slots`.
    pub(crate) unmoved: Option<DataFile>,
    pub(crate) unmoved_slots: AtomicU64,
    warning: Once,
}

fn open_or_create(disk: &dyn Disk, name: &str) -> Result<File> {
    match disk.open(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => disk.create(name),
        opened => opened,
    }
    .or_could_not("open the cache")
}

impl DiskCache {
    /// Both files together keep within `bytes`.
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        label: &Label,
        bytes: u64,
        settings: &PolicySettings,
        unmoved: Option<DataFile>,
    ) -> Result<Self> {
        let file = open_or_create(&*disk, CACHE_FILE)?;
        let saved = SavedIndex::new(open_or_create(&*disk, INDEX_FILE)?, &label.store_id);
        disk.sync_directory().or_could_not("sync the directory")?;
        let data = DataFile::new(file.clone(), label.page_size);
        let found = data.slots()?;
        let unmoved_slots = unmoved.as_ref().map_or(Ok(0), DataFile::slots)?;
        // The index takes memory for every cell, so it gets no cells that the disk could never hold.
        let own_bytes = data.bytes_with(found + unmoved_slots);
        let most = disk.free_bytes().map_or(u64::MAX, |free| free + own_bytes);
        let usable = bytes.min(most).saturating_sub(FIRST_SLOT_OFFSET + BLOCK_BYTES as u64);
        let capacity =
            (usable / (label.page_size + CONTENT_BYTES + 1) as u64).clamp(MIN_CELLS, 1 << 31);
        if found > capacity {
            file.truncate(data.bytes_with(capacity)).or_could_not("shorten the cache")?;
        }
        let mut index = Index::new(capacity as usize, settings);
        let contents = (0..).flat_map(|block| saved.read(block));
        for content in contents.take(found.min(capacity) as usize) {
            index.push(content);
        }
        Ok(Self {
            data,
            file,
            index: Mutex::new(index),
            saved,
            capacity: capacity as usize,
            growing: Mutex::new(()),
            disk,
            unmoved,
            unmoved_slots: unmoved_slots.into(),
            warning: Once::new(),
        })
    }

    /// The pages in the cache, and the size of its file.
    pub(crate) fn usage(&self) -> (u64, u64) {
        let index = self.index.lock();
        (index.pages() as u64, self.data.bytes_with(index.len() as u64))
    }

    pub(crate) fn is_unmoved(&self, slot: Slot) -> bool {
        slot.0 < self.unmoved_slots.load(Relaxed)
    }

    pub(crate) fn has(&self, slot: Slot) -> bool {
        self.is_unmoved(slot) || self.index.lock().find(slot).is_some()
    }

    /// A location in the cache has a `hash_high`, and one in the unmoved file has none.
    pub(super) fn locate(&self, entry: Entry, op: Op) -> Option<Location> {
        let location = Location::of(entry);
        // The unmoved file comes first, since the remote could not replace a damaged copy in the cache.
        if self.is_unmoved(location.slot) {
            return Some(location);
        }
        let (cell, hash_high) = self.index.lock().hit(location.slot, op)?;
        Some(Location { slot: Slot(cell.into()), hash_high: Some(hash_high), ..location })
    }

    pub(super) fn start_loads(&self, mut loads: Vec<PageLoad>) {
        if let Some(unmoved) = &self.unmoved {
            let of_unmoved = loads.extract_if(.., |load| load.location.hash_high.is_none());
            unmoved.start_loads(of_unmoved.collect());
        }
        self.data.start_loads(loads);
    }

    pub(crate) fn forget(&self, slots: impl IntoIterator<Item = Slot>) {
        let mut index = self.index.lock();
        for slot in slots {
            index.forget(slot);
        }
    }

    /// Whether this many more pages fit without evicting any.
    pub(crate) fn has_room_for(&self, pages: usize) -> bool {
        self.grow_for(pages);
        self.index.lock().free_cells() >= pages
    }

    /// Inserts as many of `pages` as it can. Their buffers need not be aligned.
    pub(crate) fn insert_copies(&self, pages: &[(Slot, Bytes)], op: Op) {
        let page_size = self.data.page_size();
        let mut buffer = AlignedBuf::zeroed((pages.len().max(1) * page_size).min(COPY_BYTES));
        for pages in pages.chunks(COPY_BYTES / page_size) {
            let copies =
                pages.iter().zip(buffer.chunks_mut(page_size)).map(|((slot, page), copy)| {
                    copy.copy_from_slice(page);
                    (*slot, &*copy)
                });
            self.insert(&Vec::from_iter(copies), op);
        }
    }

    fn insert(&self, pages: &[(Slot, &[u8])], op: Op) {
        self.grow_for(pages.len());
        let mut index = self.index.lock();
        let cells = std::iter::from_fn(|| index.take_cell()).take(pages.len());
        let mut cells: Vec<_> = cells.collect();
        drop(index);
        cells.sort_unstable();
        let writes = cells.iter().zip(pages).map(|(cell, (_, page))| (Slot((*cell).into()), *page));
        let written = self.data.try_write_slots(&Vec::from_iter(writes));
        if let Err(error) = &written {
            self.warn(error);
        }
        let contents = pages.iter().map(|&(slot, page)| match written {
            Ok(()) => CellContent { slot, hash_high: Location::hash_high_of(page) },
            Err(_) => CellContent::EMPTY,
        });
        let contents: Vec<_> = contents.collect();
        let mut index = self.index.lock();
        for (cell, content) in cells.into_iter().zip(contents) {
            index.fill(cell, content, op);
        }
    }

    fn grow_for(&self, pages: usize) {
        let _growing = self.growing.lock();
        let index = self.index.lock();
        let len = index.len();
        let page_size = self.data.page_size();
        if index.free_cells() >= pages || len == self.capacity {
            return;
        }
        drop(index);
        let step = pages.max(len.min(GROWTH_BYTES / page_size)).min(self.capacity - len);
        let bytes = (step * page_size) as u64;
        if self.disk.free_bytes().is_some_and(|free| free < RESERVED_DISK_BYTES + bytes) {
            return self.warn(&ErrorKind::StorageFull.into());
        }
        match self.file.allocate(self.data.bytes_with(len as u64), bytes) {
            Ok(()) => {
                let mut index = self.index.lock();
                for _ in 0..step {
                    index.push(CellContent::EMPTY);
                }
            }
            Err(error) => self.warn(&error),
        }
    }

    /// Leaves out the slots from `limit` on, which a later writer might give to other images.
    pub(crate) fn save_index(&self, limit: Slot) {
        for block in 0..self.capacity.div_ceil(BLOCK_CELLS) {
            let Some(contents) = self.index.lock().take_unsaved(block, limit) else { continue };
            if let Err(error) = self.saved.write(block, contents) {
                return self.warn(&error);
            }
        }
    }

    fn warn(&self, error: &io::Error) {
        self.warning.call_once(|| {
            tracing::warn!("the local cache cannot take all that it should ({error}); more reads will go to the remote");
        });
    }
}

/// Writes the pool's dirty frames to the disk cache.
pub(crate) struct CacheWriteBack(pub(crate) Arc<DiskCache>, pub(crate) Arc<Monitor>);

impl Backing for CacheWriteBack {
    fn write(&self, pages: &[(Slot, &[u8])]) -> Result<(), Stopped> {
        self.0.insert(pages, Op::Write);
        Ok(())
    }

    fn worker_panicked(&self) {
        self.1.fail("a buffer pool worker panicked");
    }
}

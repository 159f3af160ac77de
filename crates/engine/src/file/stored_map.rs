//! The page map in the data file: a full map, the *base*, and then every change since.

use std::{collections::VecDeque, convert::Infallible, ops::Range, sync::Arc};

use eeva_disk::AlignedBuf;
use eeva_pool::Slot;

use super::{
    DataFile, SlotSet, SlotWriter,
    transfer::{read_checked, runs},
};
use crate::{
    Result,
    error::damaged,
    format::{
        BlockPointer, MapRoot, checksum,
        map_block::{self, pointers_per_index},
    },
};

/// How far reading runs ahead of decoding.
const MAX_READS: usize = 128;
const MAX_BYTES: usize = 16 << 20;

/// Allocates the slots for the two copies of a block.
pub(crate) trait TakeSlots: FnMut() -> Result<[Slot; 2]> {}
impl<F: FnMut() -> Result<[Slot; 2]>> TakeSlots for F {}

#[derive(Default)]
pub(crate) struct StoredMap {
    blocks: Vec<BlockPointer>,
    base_blocks: usize,
    /// The blocks that list the first `indexed` of `blocks`.
    index: Vec<BlockPointer>,
    indexed: usize,
}

impl StoredMap {
    /// Reads the index and claims every slot of the map.
    pub(crate) fn open(
        reader: &mut BlockReader<'_>,
        root: MapRoot,
        slots: &mut SlotSet,
    ) -> Result<Self> {
        let mut block = AlignedBuf::zeroed(reader.data.page_size());
        let mut claim = |pointer: &BlockPointer| {
            pointer.slots.into_iter().try_for_each(|slot| slots.claim(slot))
        };
        let mut map = Self::default();
        let mut pointer = root.last_index;
        let mut left = root.blocks as usize;
        while left > 0 {
            claim(&pointer)?;
            reader.read(pointer, &mut block)?;
            let count = (left - 1) % pointers_per_index(block.len()) + 1;
            let (previous, listed) = map_block::decode_index(&block, count)?;
            listed.iter().try_for_each(&mut claim)?;
            map.blocks.extend(listed.into_iter().rev());
            map.index.push(pointer);
            (pointer, left) = (previous, left - count);
        }
        map.blocks.reverse();
        map.index.reverse();
        (map.base_blocks, map.indexed) = (root.base_blocks as usize, map.blocks.len());
        Ok(map)
    }

    pub(crate) fn base(&self) -> &[BlockPointer] {
        &self.blocks[..self.base_blocks]
    }

    pub(crate) fn changes(&self) -> &[BlockPointer] {
        &self.blocks[self.base_blocks..]
    }

    /// Includes the index blocks.
    pub(crate) fn block_count(&self) -> usize {
        self.index.len() + self.blocks.len()
    }

    pub(crate) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.index.iter().chain(&self.blocks).flat_map(|pointer| pointer.slots)
    }

    /// Reads both copies of some of the [`Self::block_count`] blocks, and returns the damaged slots.
    pub(crate) fn verify(&self, data: &DataFile, blocks: Range<usize>) -> Vec<Slot> {
        let pointers = self.index.iter().chain(&self.blocks).skip(blocks.start).take(blocks.len());
        let pointers = Vec::from_iter(pointers.copied());
        let mut bad = Vec::new();
        for copy in 0..2 {
            let slot_of = |pointer: &BlockPointer| pointer.slots[copy];
            let skip = |_: &_, _: &_| Ok::<_, Infallible>(());
            let Ok(damaged) = read_checked(data, &pointers, slot_of, BlockPointer::matches, skip);
            bad.extend(damaged.iter().map(slot_of));
        }
        bad
    }

    /// Appends blocks, without syncing. Even after an error, [`Self::slots`] has every slot taken.
    pub(crate) fn extend(
        &mut self,
        data: &Arc<DataFile>,
        contents: impl Iterator<Item = Vec<u8>>,
        mut take: impl TakeSlots,
    ) -> Result<()> {
        let mut writer = BlockWriter::new(data);
        for content in contents {
            self.blocks.push(writer.write(content, take()?)?);
        }
        writer.flush()
    }

    /// Makes the blocks so far the base.
    pub(crate) fn end_base(&mut self) {
        self.base_blocks = self.blocks.len();
    }

    /// Replaces `old`, taking over its blocks from `first_kept` on. Returns the obsolete slots.
    pub(crate) fn replace(mut self, old: &mut Self, first_kept: usize) -> Vec<Slot> {
        self.blocks.extend(old.blocks.drain(first_kept..));
        std::mem::replace(old, self).slots().collect()
    }

    /// Writes the part of the index that new blocks have changed, without syncing. Slots that only the
    /// old index needs are added to `obsolete`.
    pub(crate) fn write_index(
        &mut self,
        data: &Arc<DataFile>,
        mut take: impl TakeSlots,
        obsolete: &mut Vec<Slot>,
    ) -> Result<MapRoot> {
        if self.indexed < self.blocks.len() {
            let per_index = pointers_per_index(data.page_size());
            let mut writer = BlockWriter::new(data);
            let full = self.indexed / per_index;
            obsolete.extend(self.index.drain(full..).flat_map(|pointer| pointer.slots));
            for pointers in self.blocks[full * per_index..].chunks(per_index) {
                let previous = self.index.last().copied().unwrap_or_default();
                let content = map_block::encode_index(previous, pointers);
                self.index.push(writer.write(content, take()?)?);
            }
            writer.flush()?;
            self.indexed = self.blocks.len();
        }
        Ok(MapRoot {
            base_blocks: self.base_blocks as u64,
            blocks: self.blocks.len() as u64,
            last_index: self.index.last().copied().unwrap_or_default(),
        })
    }
}

/// Has one writer for each copy, so that each copy is written in long runs.
struct BlockWriter {
    copies: [SlotWriter; 2],
    page_size: usize,
}

impl BlockWriter {
    fn new(data: &Arc<DataFile>) -> Self {
        let copies = [(); 2].map(|()| SlotWriter::new(data.clone(), data.max_run_pages()));
        Self { copies, page_size: data.page_size() }
    }

    fn write(&mut self, mut content: Vec<u8>, slots: [Slot; 2]) -> Result<BlockPointer> {
        content.resize(self.page_size, 0);
        for (copy, slot) in self.copies.iter_mut().zip(slots) {
            copy.next(slot)?.copy_from_slice(&content);
        }
        Ok(BlockPointer { slots, checksum: checksum(&content) })
    }

    fn flush(&mut self) -> Result<()> {
        self.copies.iter_mut().try_for_each(SlotWriter::flush)
    }
}

/// Reads the map's blocks: many at once, in order, and from whichever copy is intact.
pub(crate) struct BlockReader<'a> {
    data: &'a DataFile,
    /// The copies that were unreadable or failed their checksum.
    pub(crate) bad: Vec<Slot>,
}

impl<'a> BlockReader<'a> {
    pub(crate) fn new(data: &'a DataFile) -> Self {
        Self { data, bad: Vec::new() }
    }

    fn read(&mut self, pointer: BlockPointer, block: &mut [u8]) -> Result<()> {
        let mut unreadable = None;
        for slot in pointer.slots {
            match self.data.read_slots(slot, block) {
                Ok(()) if pointer.matches(block) => return Ok(()),
                read => unreadable = read.err().or(unreadable),
            }
            self.bad.push(slot);
        }
        // A copy that could not be read may be intact, so a read error is no proof of damage.
        unreadable.map_or(Ok(()), Err)?;
        let [Slot(first), Slot(second)] = pointer.slots;
        damaged(format!(
            "both copies of a block of the page map, in slots {first} and {second}, fail their checksum"
        ))
    }

    /// Lends the payload of each block to `visit`, in order.
    pub(crate) fn read_all(
        &mut self,
        pointers: &[BlockPointer],
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let page_size = self.data.page_size();
        let mut runs = runs(self.data, pointers, |pointer| pointer.slots[0]);
        let mut started = VecDeque::new();
        let mut started_bytes = 0;
        loop {
            while started.len() < MAX_READS
                && started_bytes < MAX_BYTES
                && let Some(run) = runs.next()
            {
                started_bytes += run.len() * page_size;
                started.push_back((run, self.data.start_reading(run[0].slots[0], run.len())));
            }
            let Some((run, receiver)) = started.pop_front() else { return Ok(()) };
            let bytes = run.len() * page_size;
            let mut buffer = receiver.recv().unwrap_or_else(|_| AlignedBuf::zeroed(bytes));
            for (pointer, block) in run.iter().zip(buffer.chunks_mut(page_size)) {
                if !pointer.matches(block) {
                    self.read(*pointer, block)?;
                }
                visit(map_block::payload(block)?)?;
            }
            started_bytes -= bytes;
        }
    }
}

//! The blocks of the stored map, and the index that lists them. Each fills a slot, and has two copies.

use bytes::{Buf, BufMut};
use eeva_pool::Slot;

use super::checksum;
use crate::{Result, error::damaged, map::MapItem};

const LENGTH_BYTES: usize = 4;
const POINTER_BYTES: usize = 24;

/// The slots of a block's two copies, and its checksum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BlockPointer {
    pub(crate) slots: [Slot; 2],
    pub(crate) checksum: u64,
}

impl BlockPointer {
    pub(crate) fn matches(&self, block: &[u8]) -> bool {
        checksum(block) == self.checksum
    }

    pub(super) fn encode(&self, out: &mut impl BufMut) {
        out.put_u64_le(self.slots[0].0);
        out.put_u64_le(self.slots[1].0);
        out.put_u64_le(self.checksum);
    }

    pub(super) fn decode(input: &mut &[u8]) -> Result<Self> {
        let slots = [Slot(input.try_get_u64_le()?), Slot(input.try_get_u64_le()?)];
        Ok(Self { slots, checksum: input.try_get_u64_le()? })
    }
}

/// The superblock's reference to the stored map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct MapRoot {
    /// How many blocks the base has. The blocks of later changes follow them.
    pub(crate) base_blocks: u64,
    pub(crate) blocks: u64,
    pub(crate) last_index: BlockPointer,
}

/// The most blocks that `bytes` take, in items of up to `item_bytes`. No item spans two blocks.
pub(crate) fn blocks_for(bytes: u64, item_bytes: u64, page_size: usize) -> u64 {
    bytes.div_ceil((page_size - LENGTH_BYTES) as u64 - item_bytes)
}

/// Packs items into the contents of blocks, which the caller pads with zeros.
pub(crate) fn pack(
    items: impl Iterator<Item = MapItem>,
    page_size: usize,
) -> impl Iterator<Item = Vec<u8>> {
    let mut items = items.peekable();
    std::iter::from_fn(move || {
        items.peek()?;
        let mut block = Vec::with_capacity(2 * page_size);
        block.put_u32_le(0);
        while let Some(item) = items.peek() {
            let before = block.len();
            item.encode(&mut block);
            if block.len() > page_size {
                block.truncate(before);
                break;
            }
            items.next();
        }
        let len = (block.len() - LENGTH_BYTES) as u32;
        block[..LENGTH_BYTES].copy_from_slice(&len.to_le_bytes());
        Some(block)
    })
}

/// The encoded items in a block.
pub(crate) fn payload(mut block: &[u8]) -> Result<&[u8]> {
    let len = block.try_get_u32_le()? as usize;
    block.get(..len).map_or_else(|| damaged("a map block is overfull"), Ok)
}

/// Every index block but the last has this many pointers to blocks.
pub(crate) fn pointers_per_index(page_size: usize) -> usize {
    page_size / POINTER_BYTES - 1
}

pub(crate) fn encode_index(previous: BlockPointer, pointers: &[BlockPointer]) -> Vec<u8> {
    let mut block = Vec::with_capacity((1 + pointers.len()) * POINTER_BYTES);
    for pointer in [previous].iter().chain(pointers) {
        pointer.encode(&mut block);
    }
    block
}

/// Returns the pointer to the previous index block, and the first `count` pointers to blocks.
pub(crate) fn decode_index(
    mut block: &[u8],
    count: usize,
) -> Result<(BlockPointer, Vec<BlockPointer>)> {
    let previous = BlockPointer::decode(&mut block)?;
    Ok((previous, (0..count).map(|_| BlockPointer::decode(&mut block)).collect::<Result<_>>()?))
}

/// A block's slot and checksum in format 1, whose map is a chain of blocks that are full of changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ChainLink {
    pub(crate) slot: Slot,
    pub(crate) checksum: u64,
}

/// Returns the link to the block before, and the changes.
pub(crate) fn decode_chained(mut block: &[u8], link: ChainLink) -> Result<(ChainLink, &[u8])> {
    if checksum(block) != link.checksum {
        return damaged(format!("the page map's block in slot {} fails its checksum", link.slot.0));
    }
    let previous =
        ChainLink { slot: Slot(block.try_get_u64_le()?), checksum: block.try_get_u64_le()? };
    Ok((previous, payload(block)?))
}

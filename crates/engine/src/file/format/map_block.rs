//! The blocks of the stored map, and the index that lists them. Each fills a slot, and is kept twice.

use bytes::{Buf, BufMut};
use eeva_pool::Slot;

use crate::{Result, error::damaged, map::Piece};

const LENGTH_BYTES: usize = 4;
const LINK_BYTES: usize = 24;

/// Names the two copies of a block, and proves their contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) slots: [Slot; 2],
    pub(crate) checksum: u64,
}

impl Link {
    pub(super) fn encode(&self, out: &mut impl BufMut) {
        [self.slots[0].0, self.slots[1].0, self.checksum]
            .into_iter()
            .for_each(|it| out.put_u64_le(it));
    }

    pub(super) fn decode(input: &mut &[u8]) -> Result<Self> {
        let slots = [Slot(input.try_get_u64_le()?), Slot(input.try_get_u64_le()?)];
        Ok(Self { slots, checksum: input.try_get_u64_le()? })
    }
}

/// What a superblock says of the stored map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Root {
    /// The blocks of the whole map. Those of the changes since then follow.
    pub(crate) base_blocks: u64,
    pub(crate) blocks: u64,
    pub(crate) last_index: Link,
}

/// The most blocks that `bytes` take, in pieces of up to `piece_bytes`. None spans two blocks.
pub(crate) fn blocks_for(bytes: u64, piece_bytes: u64, page_size: usize) -> u64 {
    bytes.div_ceil((page_size - LENGTH_BYTES) as u64 - piece_bytes)
}

/// Packs pieces into the contents of blocks, which zeros complete.
pub(crate) fn pack(
    pieces: impl Iterator<Item = Piece>,
    page_size: usize,
) -> impl Iterator<Item = Vec<u8>> {
    let mut pieces = pieces.peekable();
    std::iter::from_fn(move || {
        pieces.peek()?;
        let mut block = Vec::with_capacity(2 * page_size);
        block.put_u32_le(0);
        while let Some(piece) = pieces.peek() {
            let before = block.len();
            piece.encode(&mut block);
            if block.len() > page_size {
                block.truncate(before);
                break;
            }
            pieces.next();
        }
        let len = (block.len() - LENGTH_BYTES) as u32;
        block[..LENGTH_BYTES].copy_from_slice(&len.to_le_bytes());
        Some(block)
    })
}

/// The encoded pieces in a block.
pub(crate) fn payload(mut block: &[u8]) -> Result<&[u8]> {
    let len = block.try_get_u32_le()? as usize;
    block.get(..len).map_or_else(|| damaged("a map block is overfull"), Ok)
}

/// Every index block but the last has this many.
pub(crate) fn links_per_index(page_size: usize) -> usize {
    page_size / LINK_BYTES - 1
}

pub(crate) fn encode_index(previous: Link, links: &[Link]) -> Vec<u8> {
    let mut block = Vec::with_capacity((1 + links.len()) * LINK_BYTES);
    [previous].iter().chain(links).for_each(|link| link.encode(&mut block));
    block
}

/// Returns the link to the index block before, and the first `count` links to blocks.
pub(crate) fn decode_index(mut block: &[u8], count: usize) -> Result<(Link, Vec<Link>)> {
    let previous = Link::decode(&mut block)?;
    Ok((previous, (0..count).map(|_| Link::decode(&mut block)).collect::<Result<_>>()?))
}

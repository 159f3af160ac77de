//! The stored map: a chain of slots, each full of changes and linked to the one before it.

use bytes::{Buf, BufMut};
use eeva_pool::Slot;

use super::{change::TABLE_BYTES, checksum};
use crate::{Result, error::damaged, map::Change};

const HEADER_BYTES: usize = 20;

/// Names a block and proves its contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BlockLink {
    pub(crate) slot: Slot,
    pub(crate) checksum: u64,
}

/// The most blocks that `bytes` of changes take. A change never spans two blocks.
pub(crate) fn blocks_for(bytes: u64, page_size: usize) -> u64 {
    bytes.div_ceil((page_size - HEADER_BYTES) as u64 - TABLE_BYTES)
}

/// Packs changes into the payloads of blocks.
pub(crate) fn pack(
    changes: impl Iterator<Item = Change>,
    page_size: usize,
) -> impl Iterator<Item = Vec<u8>> {
    let mut changes = changes.peekable();
    std::iter::from_fn(move || {
        changes.peek()?;
        let mut payload = Vec::with_capacity(page_size + TABLE_BYTES as usize);
        while let Some(change) = changes.peek() {
            let before = payload.len();
            change.encode(&mut payload);
            if payload.len() > page_size - HEADER_BYTES {
                payload.truncate(before);
                break;
            }
            changes.next();
        }
        Some(payload)
    })
}

/// Fills `block`, and returns the link to it.
pub(crate) fn encode(
    block: &mut [u8],
    slot: Slot,
    previous: BlockLink,
    payload: &[u8],
) -> BlockLink {
    let mut out = &mut *block;
    out.put_u64_le(previous.slot.0);
    out.put_u64_le(previous.checksum);
    out.put_u32_le(payload.len() as u32);
    out.put_slice(payload);
    out.fill(0);
    BlockLink { slot, checksum: checksum(block) }
}

/// Returns the link to the block before, and the payload.
pub(crate) fn decode(mut block: &[u8], link: BlockLink) -> Result<(BlockLink, &[u8])> {
    if checksum(block) != link.checksum {
        return damaged(format!("the page map's block in slot {} fails its checksum", link.slot.0));
    }
    let previous =
        BlockLink { slot: Slot(block.try_get_u64_le()?), checksum: block.try_get_u64_le()? };
    let len = block.try_get_u32_le()? as usize;
    block
        .get(..len)
        .map_or_else(|| damaged("a map block is overfull"), |payload| Ok((previous, payload)))
}

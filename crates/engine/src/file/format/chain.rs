//! Format 1's stored map: a chain of blocks, each full of changes and linked to the block before.

use bytes::Buf;
use eeva_pool::Slot;

use super::{checksum, map_block};
use crate::{Result, error::damaged};

/// A block's slot and checksum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ChainLink {
    pub(crate) slot: Slot,
    pub(crate) checksum: u64,
}

/// Returns the link to the block before, and the changes.
pub(crate) fn decode(mut block: &[u8], link: ChainLink) -> Result<(ChainLink, &[u8])> {
    if checksum(block) != link.checksum {
        return damaged(format!("the page map's block in slot {} fails its checksum", link.slot.0));
    }
    let previous =
        ChainLink { slot: Slot(block.try_get_u64_le()?), checksum: block.try_get_u64_le()? };
    Ok((previous, map_block::payload(block)?))
}

//! The cache's index on disk, which lets the cache outlive a restart.
//!
//! Each block stands alone, and may be stale: a cell that has been reused fails the saved hash.

use std::io;

use bytes::{Buf, BufMut};
use eeva_disk::{AlignedBuf, File, Persist};
use eeva_pool::Slot;
use twox_hash::XxHash3_64;

use super::index::{BLOCK_CELLS, CellContent};
use crate::format::{StoreId, checksum};

pub(super) const BLOCK_BYTES: usize = 16 << 10;
pub(super) const CONTENT_BYTES: usize = 12;
const HASH_BYTES: usize = 8;
const _: () = assert!(HASH_BYTES + BLOCK_CELLS * CONTENT_BYTES <= BLOCK_BYTES);

pub(super) struct SavedIndex {
    file: File,
    /// Makes another store's blocks fail their hashes.
    seed: u64,
}

impl SavedIndex {
    pub(super) fn new(file: File, store_id: &StoreId) -> Self {
        Self { file, seed: checksum(store_id) }
    }

    fn hash(&self, block: usize, body: &[u8]) -> [u8; HASH_BYTES] {
        XxHash3_64::oneshot_with_seed(self.seed ^ block as u64, body).to_le_bytes()
    }

    /// A block that is missing or damaged has only empty cells.
    pub(super) fn read(&self, block: usize) -> Vec<CellContent> {
        let mut bytes = AlignedBuf::zeroed(BLOCK_BYTES);
        let was_read = self.file.read((block * BLOCK_BYTES) as u64, &mut bytes).is_ok();
        let (hash, mut body) = bytes.split_at(HASH_BYTES);
        if !was_read || hash != self.hash(block, body) {
            return vec![CellContent::EMPTY; BLOCK_CELLS];
        }
        let mut next =
            || CellContent { slot: Slot(body.get_u64_le()), hash_high: body.get_u32_le() };
        (0..BLOCK_CELLS).map(|_| next()).collect()
    }

    pub(super) fn write(&self, block: usize, mut contents: Vec<CellContent>) -> io::Result<()> {
        contents.resize(BLOCK_CELLS, CellContent::EMPTY);
        let mut bytes = AlignedBuf::zeroed(BLOCK_BYTES);
        let (hash, body) = bytes.split_at_mut(HASH_BYTES);
        let mut out = &mut *body;
        for CellContent { slot, hash_high } in contents {
            out.put_u64_le(slot.0);
            out.put_u32_le(hash_high);
        }
        hash.copy_from_slice(&self.hash(block, body));
        self.file.write((block * BLOCK_BYTES) as u64, &bytes, Persist::Later)
    }
}

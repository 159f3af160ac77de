//! The WAL's file: a label, then batches that each carry a range of the stream of records.

use bytes::{Buf, BufMut};
use eeva_disk::{ALIGNMENT, AlignedBuf};
use twox_hash::XxHash3_64;

use super::{
    checksum,
    superblock::{MAX_COUNTER, StoreId},
};

const LABEL_MAGIC: [u8; 8] = *b"eeva-log";
const MAGIC: [u8; 4] = *b"btch";
pub(crate) const LABEL_BYTES: u64 = ALIGNMENT as u64;
pub(crate) const HEADER_BYTES: usize = 32;
const POSITION_OFFSET: usize = 8;
pub(crate) const MAX_BATCH_BYTES: usize = 4 << 20;

/// The WAL's first block, which ties it to its data file. `generation` is that of the checkpoint with
/// which the WAL's last writer started, so a data file with a lower generation is an old copy.
pub(crate) fn label(store_id: &StoreId, generation: u64) -> AlignedBuf {
    let mut block = AlignedBuf::zeroed(ALIGNMENT);
    let mut out = &mut block[..];
    out.put_slice(&LABEL_MAGIC);
    out.put_slice(store_id);
    out.put_u64_le(generation);
    out.put_u64_le(checksum(&generation.to_le_bytes()));
    block
}

/// The store and the generation, which is 0 in format 1. `None` if the block is no label.
pub(crate) fn decode_label(block: &[u8]) -> Option<(StoreId, u64)> {
    let (store_id, mut rest) = block.strip_prefix(&LABEL_MAGIC)?.split_first_chunk()?;
    let generation = rest.try_get_u64_le().ok()?;
    let sum = rest.try_get_u64_le().ok()?;
    Some((*store_id, if sum == checksum(&generation.to_le_bytes()) { generation } else { 0 }))
}

#[derive(Clone, Copy)]
pub(crate) struct Header {
    /// Where the payload begins in the stream.
    pub(crate) position: u64,
    pub(crate) payload_bytes: usize,
    payload_checksum: u64,
}

/// Completes a batch whose payload is in place, and returns the bytes to write.
///
/// Batches are padded to whole blocks, so that no write touches a block that is already durable.
pub(crate) fn finish(buffer: &mut [u8], salt: u64, position: u64, payload_bytes: usize) -> &[u8] {
    let batch = &mut buffer[..padded(payload_bytes)];
    let (header, body) = batch.split_at_mut(HEADER_BYTES);
    body[payload_bytes..].fill(0);
    let (fields, sum) = header.split_at_mut(HEADER_BYTES - 8);
    let mut out = &mut *fields;
    out.put_slice(&MAGIC);
    out.put_u32_le(payload_bytes as u32);
    out.put_u64_le(position);
    out.put_u64_le(checksum(&body[..payload_bytes]));
    sum.copy_from_slice(&XxHash3_64::oneshot_with_seed(salt, fields).to_le_bytes());
    batch
}

fn differing_bytes(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).filter(|(a, b)| a != b).count()
}

fn padded(payload_bytes: usize) -> usize {
    (HEADER_BYTES + payload_bytes).next_multiple_of(ALIGNMENT)
}

impl Header {
    /// The salt is secret from clients, so page data cannot pass for a header.
    pub(crate) fn decode(block: &[u8], salt: u64) -> Option<Self> {
        let (fields, sum) = block.get(..HEADER_BYTES)?.split_at(HEADER_BYTES - 8);
        let mut input = fields.strip_prefix(&MAGIC)?;
        let header = Self {
            payload_bytes: input.get_u32_le() as usize,
            position: input.get_u64_le(),
            payload_checksum: input.get_u64_le(),
        };
        let valid = sum == XxHash3_64::oneshot_with_seed(salt, fields).to_le_bytes()
            && header.batch_bytes() <= MAX_BATCH_BYTES
            && header.position < MAX_COUNTER;
        valid.then_some(header)
    }

    /// Whether at most one byte of the magic is wrong.
    pub(crate) fn resembles_header(bytes: &[u8; HEADER_BYTES]) -> bool {
        differing_bytes(bytes, &MAGIC) <= 1
    }

    /// Whether changing one byte makes `bytes` the valid header of a batch at `position`.
    pub(crate) fn is_damaged_header_at(
        bytes: &[u8; HEADER_BYTES],
        salt: u64,
        position: u64,
    ) -> bool {
        let is_valid_with = |index: usize, byte| {
            let mut repaired = *bytes;
            repaired[index] = byte;
            Self::decode(&repaired, salt).is_some_and(|header| header.position == position)
        };
        differing_bytes(&bytes[POSITION_OFFSET..], &position.to_le_bytes()) <= 1
            && (0..HEADER_BYTES).any(|index| (0..=u8::MAX).any(|byte| is_valid_with(index, byte)))
    }

    pub(crate) fn batch_bytes(&self) -> usize {
        padded(self.payload_bytes)
    }

    pub(crate) fn end(&self) -> u64 {
        self.position + self.payload_bytes as u64
    }

    /// The payload of `batch`, if it is intact.
    pub(crate) fn payload<'a>(&self, batch: &'a [u8]) -> Option<&'a [u8]> {
        let payload = batch.get(HEADER_BYTES..HEADER_BYTES + self.payload_bytes)?;
        (checksum(payload) == self.payload_checksum).then_some(payload)
    }
}

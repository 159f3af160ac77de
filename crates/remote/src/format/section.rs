//! Sections, the checksummed envelope of all metadata: a magic, a length, a hash and a Zstandard frame.

use bytes::{Buf, BufMut, Bytes};
use prost::Message;

use super::checksum;

const MAGIC: [u8; 4] = *b"eevr";
const HEADER_BYTES: usize = 16;
const LEVEL: i32 = 1;
/// Above the changes of the largest commit.
const MAX_RAW_BYTES: u64 = 1 << 31;

pub(crate) fn seal(raw: &[u8]) -> Vec<u8> {
    let stored = zstd::bulk::compress(raw, LEVEL).expect("compressing into memory cannot fail");
    let mut section = Vec::with_capacity(HEADER_BYTES + stored.len());
    section.put_slice(&MAGIC);
    section.put_u32_le(stored.len() as u32);
    section.put_u64_le(checksum(&stored));
    section.put_slice(&stored);
    section
}

pub(crate) fn encode(message: &impl Message) -> Vec<u8> {
    seal(&message.encode_to_vec())
}

/// The length of the section that `bytes` begin with, by its header.
pub(crate) fn length(bytes: &[u8]) -> Option<usize> {
    Some(HEADER_BYTES + bytes.strip_prefix(&MAGIC)?.try_get_u32_le().ok()? as usize)
}

/// The contents of the section that `bytes` begin with, if it is intact.
pub(crate) fn unseal(bytes: &[u8]) -> Option<Bytes> {
    let (header, stored) = bytes.get(..length(bytes)?)?.split_at(HEADER_BYTES);
    if !header.ends_with(&checksum(stored).to_le_bytes()) {
        return None;
    }
    let raw_bytes = zstd::zstd_safe::get_frame_content_size(stored).ok()??;
    if raw_bytes > MAX_RAW_BYTES {
        return None;
    }
    let raw = zstd::bulk::decompress(stored, raw_bytes as usize).ok()?;
    Some(raw.into())
}

pub(crate) fn decode<M: Message + Default>(bytes: &[u8]) -> Option<M> {
    M::decode(unseal(bytes)?).ok()
}

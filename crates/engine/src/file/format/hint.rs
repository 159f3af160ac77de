//! The header of a file that is never synced, and so may be torn, stale or another store's.

use bytes::Buf;

use super::{checksum, superblock::StoreId};

pub(super) fn encode(magic: &[u8; 8], store_id: &StoreId, contents: &[u8]) -> Vec<u8> {
    let body = [&store_id[..], contents].concat();
    let len = body.len() as u64;
    [&magic[..], &len.to_le_bytes(), &checksum(&body).to_le_bytes(), &body].concat()
}

/// The contents, unless they are damaged or of another store. Padding may follow them.
pub(super) fn decode<'a>(magic: &[u8; 8], store_id: &StoreId, bytes: &'a [u8]) -> Option<&'a [u8]> {
    let mut input = bytes.strip_prefix(magic)?;
    let len = input.try_get_u64_le().ok()?;
    let sum = input.try_get_u64_le().ok()?;
    let body = input.get(..len.try_into().ok()?).filter(|body| checksum(body) == sum)?;
    body.strip_prefix(store_id)
}

//! The label of a directory that caches a remote. The file holds two copies.

use bytes::{Buf, BufMut};
use eeva_disk::{ALIGNMENT, AlignedBuf};

use super::{
    checksum,
    superblock::{MAX_COUNTER, StoreId, write_checksum},
};
use crate::{Version, options::check_page_size};

const MAGIC: [u8; 8] = *b"eevarem1";
const MAX_LOCATION_BYTES: usize = 2048;

#[derive(Clone, Debug, Default)]
pub(crate) struct Label {
    /// Counts the writes of the label.
    pub(crate) generation: u64,
    pub(crate) store_id: StoreId,
    pub(crate) page_size: usize,
    /// The last writer run that served from this directory, or that a replica here followed. 0 if none.
    pub(crate) writer_run: u64,
    /// The remote has at least this version.
    pub(crate) version: Version,
    /// 0 if that writer kept no WAL.
    pub(crate) log_salt: u64,
    /// The remote has every record before this position in the WAL's stream.
    pub(crate) log_position: u64,
    /// The remote's location, for messages.
    pub(crate) location: String,
}

impl Label {
    pub(crate) fn encode(&self) -> AlignedBuf {
        let mut block = AlignedBuf::zeroed(ALIGNMENT);
        let mut out = &mut block[..];
        out.put_slice(&MAGIC);
        out.put_slice(&self.store_id);
        let Self { generation, writer_run, version, log_salt, log_position, .. } = *self;
        for field in [generation, writer_run, version.0, log_salt, log_position] {
            out.put_u64_le(field);
        }
        out.put_u32_le(self.page_size as u32);
        let location = &self.location.as_bytes()[..self.location.len().min(MAX_LOCATION_BYTES)];
        out.put_u16_le(location.len() as u16);
        out.put_slice(location);
        write_checksum(&mut block);
        block
    }

    /// `block` must have the full length.
    pub(crate) fn decode(block: &[u8]) -> Option<Self> {
        let (body, sum) = block.split_last_chunk()?;
        if *sum != checksum(body).to_le_bytes() {
            return None;
        }
        let mut input = body.strip_prefix(&MAGIC)?;
        let mut label = Self {
            store_id: input.get_u128_le().to_le_bytes(),
            generation: input.get_u64_le(),
            writer_run: input.get_u64_le(),
            version: Version(input.get_u64_le()),
            log_salt: input.get_u64_le(),
            log_position: input.get_u64_le(),
            page_size: input.get_u32_le() as usize,
            location: String::new(),
        };
        let len = input.get_u16_le().into();
        label.location = String::from_utf8_lossy(input.get(..len)?).into();
        (check_page_size(label.page_size).is_ok() && label.generation < MAX_COUNTER)
            .then_some(label)
    }
}

//! One commit in the WAL's stream.

use bytes::{Buf, BufMut, Bytes};

use super::{
    change::PUT_BYTES,
    delta::{self, LoggedPage},
};
use crate::{Result, Version, map::Change};

pub(crate) const HEADER_BYTES: usize = 16;
/// A bit of the version, so that a release without deltas reports damage. In a length field, the bit
/// would look like a torn write, and that release would drop the rest of the WAL.
const HAS_DELTAS: u64 = 1 << 63;

pub(crate) struct Record<'a> {
    pub(crate) version: Version,
    pub(crate) changes: &'a [u8],
    /// The page of each `Put` in turn, or nothing if the pages were synced to their slots beforehand.
    pub(crate) pages: &'a [u8],
    has_deltas: bool,
}

impl<'a> Record<'a> {
    /// Removes and returns the first page.
    pub(crate) fn next_page(&mut self, page_size: usize) -> Result<LoggedPage<'a>> {
        let decode = if self.has_deltas { delta::decode } else { delta::decode_whole };
        decode(&mut self.pages, page_size)
    }
}

/// Encodes the header and the changes. The pages follow them in the stream.
pub(crate) fn encode(
    version: Version,
    changes: &[Change],
    page_bytes: usize,
    has_deltas: bool,
) -> Bytes {
    let mut out = Vec::with_capacity(HEADER_BYTES + (changes.len() + 1) * PUT_BYTES as usize);
    out.resize(HEADER_BYTES, 0);
    for change in changes.iter() {
        change.encode(&mut out);
    }
    let flag = if has_deltas { HAS_DELTAS } else { 0 };
    let header = header(Version(version.0 | flag), out.len() - HEADER_BYTES, page_bytes);
    out[..HEADER_BYTES].copy_from_slice(&header);
    out.into()
}

pub(crate) fn header(
    version: Version,
    change_bytes: usize,
    page_bytes: usize,
) -> [u8; HEADER_BYTES] {
    let len = |bytes| u32::try_from(bytes).expect("the limit on a commit keeps lengths small");
    let mut header = [0; HEADER_BYTES];
    let mut out = &mut header[..];
    out.put_u64_le(version.0);
    out.put_u32_le(len(change_bytes));
    out.put_u32_le(len(page_bytes));
    header
}

/// Takes the first record off `stream`, if the record is complete.
pub(crate) fn decode<'a>(stream: &mut &'a [u8]) -> Option<Record<'a>> {
    let (mut header, mut rest) = stream.split_at_checked(HEADER_BYTES)?;
    let flagged = header.get_u64_le();
    let version = Version(flagged & !HAS_DELTAS);
    let has_deltas = flagged & HAS_DELTAS != 0;
    let changes = rest.split_off(..header.get_u32_le() as usize)?;
    let pages = rest.split_off(..header.get_u32_le() as usize)?;
    *stream = rest;
    Some(Record { version, changes, pages, has_deltas })
}

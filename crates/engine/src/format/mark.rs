//! The mark, which records in the data file how far the WAL was durable.
//!
//! The WAL alone cannot show that it has lost its end, since what is left is a valid WAL.

use bytes::{Buf, BufMut};
use eeva_disk::{ALIGNMENT, AlignedBuf};
use twox_hash::XxHash3_64;

use crate::Version;

const MAGIC: [u8; 8] = *b"eevamark";
const FIELD_BYTES: usize = 24;

/// The later of two marks is the greater. Before the WAL is shortened, both copies are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mark {
    /// Every commit up to this version was durable.
    pub(crate) version: Version,
    /// The WAL file was at least this long.
    pub(crate) log_bytes: u64,
}

impl Mark {
    pub(crate) fn encode(&self, log_salt: u64) -> AlignedBuf {
        let mut block = AlignedBuf::zeroed(ALIGNMENT);
        let (fields, mut sum) = block.split_at_mut(FIELD_BYTES);
        let mut out = &mut *fields;
        out.put_slice(&MAGIC);
        out.put_u64_le(self.version.0);
        out.put_u64_le(self.log_bytes);
        sum.put_u64_le(XxHash3_64::oneshot_with_seed(log_salt, fields));
        block
    }

    /// `None` if the block is torn, or is from an earlier start.
    pub(crate) fn decode(block: &[u8], log_salt: u64) -> Option<Self> {
        let (fields, mut sum) = block.split_at_checked(FIELD_BYTES)?;
        let mut input = fields.strip_prefix(&MAGIC)?;
        let mark = Self { version: Version(input.get_u64_le()), log_bytes: input.get_u64_le() };
        let expected = XxHash3_64::oneshot_with_seed(log_salt, fields);
        (sum.try_get_u64_le() == Ok(expected)).then_some(mark)
    }
}

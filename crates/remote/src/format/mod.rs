//! The objects of a remote, as `docs/growth.md` describes them. Decoders trust nothing that they read.

mod messages;
pub(crate) mod names;
pub(crate) mod pack;
pub(crate) mod section;

pub(crate) use messages::*;

pub(crate) const FORMAT_VERSION: u32 = 2;

pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    twox_hash::XxHash3_64::oneshot(bytes)
}

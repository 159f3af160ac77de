//! The stored format of a remote, as `docs/internals.md` describes it. This module does no I/O.
//!
//! Metadata is Protocol Buffers messages in checksummed *sections*, and page images are in *packs*.
//! Decoders trust nothing that they read: damaged or truncated bytes decode to `None`. Only the
//! log's bounds are ever overwritten, so a crash or a retry can't change what another name means.

mod messages;
pub(crate) mod names;
mod pack;
pub(crate) mod section;

pub(crate) use messages::*;
pub(crate) use pack::{Frames, PackBuilder, expand, span};

pub(crate) const FORMAT_VERSION: u32 = 2;

pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    twox_hash::XxHash3_64::oneshot(bytes)
}

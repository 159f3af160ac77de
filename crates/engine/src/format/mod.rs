//! The encoders and decoders of the bytes on disk, as `docs/internals.md` describes them. No I/O.
//!
//! | File | Contents |
//! |---|---|
//! | `eeva.data` | `superblock`, `mark`, pages, and `map_block`s of `map_item`s and `change`s |
//! | `eeva.log` | `batch`es of `record`s, each with `change`s and with pages or `delta`s |
//! | `eeva.remote` | `label` |
//! | `eeva.warm`, `eeva.scrub` | `hint`s |
//!
//! Integers are little-endian, and checksums are XXH3. Every earlier format can still be read, and a
//! newer one is refused. Decoders validate all that they read, so bytes that a crash tore or the disk
//! damaged give an error or `None`, never a panic.

pub(crate) mod batch;
pub(crate) mod change;
pub(crate) mod delta;
mod hint;
mod label;
pub(crate) mod map_block;
pub(crate) mod map_item;
mod mark;
pub(crate) mod record;
pub(crate) mod superblock;

pub(crate) use delta::LoggedPage;
pub(crate) use hint::{ScrubState, WarmList};
pub(crate) use label::Label;
pub(crate) use map_block::{BlockPointer, MapRoot};
pub(crate) use mark::Mark;
pub(crate) use superblock::{Decoded, FORMAT_VERSION, MAX_COUNTER, StoreId, Superblock};
use twox_hash::XxHash3_64;

use crate::types::PageKey;

pub(crate) const DATA_FILE: &str = "eeva.data";
pub(crate) const WAL_FILE: &str = "eeva.log";
/// The data file's name until the store is complete.
pub(crate) const UNFINISHED_FILE: &str = "eeva.new";
/// The data file's name during a restore. An unfinished restore must not pass for an empty store.
pub(crate) const RESTORING_FILE: &str = "eeva.restoring";
/// Marks a directory as the cache of a store that has a remote.
pub(crate) const LABEL_FILE: &str = "eeva.remote";
pub(crate) const UNFINISHED_LABEL_FILE: &str = "eeva.remote.new";
pub(crate) const CACHE_FILE: &str = "eeva.cache";
pub(crate) const INDEX_FILE: &str = "eeva.index";
pub(crate) const WARM_FILE: &str = "eeva.warm";
pub(crate) const SCRUB_FILE: &str = "eeva.scrub";
/// The prefix of files that are set aside because they may hold commits which the remote lacks.
pub(crate) const SET_ASIDE: &str = "set-aside-";

pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes)
}

/// Half as wide as other checksums, because the map keeps one for each page.
pub(crate) fn page_checksum(page: &[u8]) -> u32 {
    page_checksum_of(checksum(page))
}

/// The [`page_checksum`] of a page with this full [`checksum`].
pub(crate) fn page_checksum_of(full: u64) -> u32 {
    full as u32
}

impl PageKey {
    /// Whether these are the image's bytes.
    pub fn matches(self, page: &[u8]) -> bool {
        page_checksum(page) == self.checksum
    }
}

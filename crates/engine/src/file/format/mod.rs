//! The bytes on disk, as `docs/format.md` describes them. Decoders trust nothing that they read.

pub(crate) mod batch;
pub(crate) mod chain;
pub(crate) mod change;
pub(crate) mod delta;
mod hint;
pub(crate) mod label;
pub(crate) mod map_block;
pub(crate) mod mark;
pub(crate) mod piece;
pub(crate) mod record;
pub(crate) mod scrub_state;
pub(crate) mod superblock;
pub(crate) mod warm_list;

use twox_hash::XxHash3_64;

use crate::types::PageKey;

pub(crate) const DATA_FILE: &str = "eeva.data";
pub(crate) const WAL_FILE: &str = "eeva.log";
/// The data file's name until the store is complete.
pub(crate) const UNFINISHED_FILE: &str = "eeva.new";
/// The same during a restore. Unlike an unfinished new store, it must not pass for an empty one.
pub(crate) const RESTORING_FILE: &str = "eeva.restoring";
/// Marks a directory as the cache of a store that has a remote.
pub(crate) const LABEL_FILE: &str = "eeva.remote";
pub(crate) const UNFINISHED_LABEL_FILE: &str = "eeva.remote.new";
pub(crate) const CACHE_FILE: &str = "eeva.cache";
pub(crate) const INDEX_FILE: &str = "eeva.index";
pub(crate) const WARM_FILE: &str = "eeva.warm";
pub(crate) const SCRUB_FILE: &str = "eeva.scrub";
/// Starts the names of files with commits that the remote lacks.
pub(crate) const SET_ASIDE: &str = "set-aside-";

pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes)
}

/// Half as wide as the others, because the map keeps one for each page.
pub(crate) fn page_checksum(page: &[u8]) -> u32 {
    page_checksum_of(checksum(page))
}

/// The same, from the page's whole [`checksum`].
pub(crate) fn page_checksum_of(whole: u64) -> u32 {
    whole as u32
}

impl PageKey {
    /// Whether these are the image's bytes.
    pub fn matches(self, page: &[u8]) -> bool {
        page_checksum(page) == self.checksum
    }
}

//! Where the header, the records and the files' pages lie in the table.

use std::ops::Range;

use eeva_client::Table;

/// The page of a volume's table that holds the header.
pub const HEADER_PAGE: u64 = 0;
pub(crate) const RECORD_ADDRESSES: Range<u64> = 1..1 << 24;
pub(crate) const DATA_ADDRESSES: Range<u64> = 1 << 24..1 << 48;

/// Removing a file takes a discard for each of its segments, and this many fit one commit.
pub(crate) const MAX_FILE_PAGES: u32 = 1 << 31;
const MAX_SEGMENT_PAGES: u32 = 4096;

/// False for most tables that are not volumes, without a read of the header.
pub fn may_be_volume(table: &Table) -> bool {
    table.page_count >= DATA_ADDRESSES.start
}

/// The *segment* of a file that holds `page`: the pages that get consecutive addresses.
///
/// The first segments are short, so that small files share the nodes of the server's page map.
pub(crate) fn segment_of(page: u32) -> Range<u32> {
    match page {
        0 => 0..1,
        1..MAX_SEGMENT_PAGES => {
            let start = 8u32.pow(page.ilog(8));
            start..8 * start
        }
        _ => {
            let start = page - page % MAX_SEGMENT_PAGES;
            start..start.saturating_add(MAX_SEGMENT_PAGES)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_grow_eightfold_and_then_stay_equal() {
        let mut segments = Vec::from_iter((0..12_288).map(segment_of));
        segments.dedup();
        assert_eq!(segments, [0..1, 1..8, 8..64, 64..512, 512..4096, 4096..8192, 8192..12_288]);
    }
}

//! The children that an interior page of a SQLite B-tree names.
//!
//! An overflow page may look like an interior page, so the result is only a guess.

use std::cell::OnceCell;

use crate::format::DATABASE_HEADER_BYTES;

const INDEX_INTERIOR: u8 = 2;
const TABLE_INTERIOR: u8 = 5;
/// Offsets within the page's header. The cell pointers follow the header.
const CELL_COUNT_AT: usize = 3;
const LAST_CHILD_AT: usize = 8;
const HEADER_BYTES: usize = 12;

pub(super) struct InteriorPage {
    pub page: u64,
    bytes: Box<[u8]>,
    /// Parsed at the first miss, so that reads from the cache pay only for a copy.
    children: OnceCell<Vec<u32>>,
}

fn header_start(page: u64) -> usize {
    if page == 0 { DATABASE_HEADER_BYTES } else { 0 }
}

impl InteriorPage {
    /// `page` counts from 0, as do the children.
    pub fn detect(page: u64, bytes: &[u8]) -> Option<Self> {
        let is_interior =
            matches!(*bytes.get(header_start(page))?, INDEX_INTERIOR | TABLE_INTERIOR);
        is_interior.then(|| Self { page, bytes: bytes.into(), children: OnceCell::new() })
    }

    /// In key order.
    pub fn children(&self) -> &[u32] {
        self.children.get_or_init(|| self.parse().unwrap_or_default())
    }

    fn parse(&self) -> Option<Vec<u32>> {
        let start = header_start(self.page);
        let offset_at = |at: usize| Some(u16::from_be_bytes(self.array(at)?) as usize);
        let child_at = |at: usize| u32::from_be_bytes(self.array(at)?).checked_sub(1);
        let cells = 0..offset_at(start + CELL_COUNT_AT)?;
        let children = cells.map(|cell| child_at(offset_at(start + HEADER_BYTES + 2 * cell)?));
        children.chain([child_at(start + LAST_CHILD_AT)]).collect()
    }

    fn array<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        self.bytes.get(at..)?.first_chunk().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn children_come_in_key_order_and_nonsense_has_none() {
        let mut bytes = [0; 512];
        bytes[..16].copy_from_slice(&[5, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 4, 1, 0, 0, 200]);
        bytes[256 + 3] = 90;
        bytes[200 + 3] = 7;
        assert_eq!(InteriorPage::detect(1, &bytes).unwrap().children(), [89, 6, 3]);
        assert!(InteriorPage::detect(0, &bytes).is_none());
        bytes[12] = 255;
        assert_eq!(InteriorPage::detect(1, &bytes).unwrap().children(), []);
    }
}

//! The children that an interior page of a SQLite B-tree names.
//!
//! An overflow page may look like one, so the result is only ever a guess at what is read next.

use std::cell::OnceCell;

use crate::header;

const INDEX_INTERIOR: u8 = 2;
const TABLE_INTERIOR: u8 = 5;
/// Within the page's own header, which the offsets of its cells follow.
const CELL_COUNT_AT: usize = 3;
const LAST_CHILD_AT: usize = 8;
const HEADER_BYTES: usize = 12;

pub(super) struct Interior {
    pub page: u64,
    bytes: Box<[u8]>,
    /// Worked out at the first miss, so that reads which never leave the process pay only for a copy.
    children: OnceCell<Vec<u32>>,
}

fn header_start(page: u64) -> usize {
    if page == 0 { header::BYTES } else { 0 }
}

impl Interior {
    /// `page` counts from 0, as do the children.
    pub fn of(page: u64, bytes: &[u8]) -> Option<Self> {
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
        (bytes[256 + 3], bytes[200 + 3]) = (90, 7);
        assert_eq!(Interior::of(1, &bytes).unwrap().children(), [89, 6, 3]);
        assert!(Interior::of(0, &bytes).is_none());
        bytes[12] = 255;
        assert_eq!(Interior::of(1, &bytes).unwrap().children(), []);
    }
}

//! The hint files, which are never synced. Their header reveals one that is torn or another store's.

use bytes::{Buf, BufMut};

use super::{
    change::{get_image_ref, put_image_ref},
    checksum,
    superblock::StoreId,
};
use crate::{
    PageId, PageNo, TableId, Version,
    map::{ImageCursor, ImageRef},
};

const SCRUB_MAGIC: [u8; 8] = *b"eevascr1";
const WARM_MAGIC: [u8; 8] = *b"eevawrm1";
const PAGE_NUMBER_BYTES: usize = 6;

fn encode(magic: &[u8; 8], store_id: &StoreId, contents: &[u8]) -> Vec<u8> {
    let body = [&store_id[..], contents].concat();
    let len = body.len() as u64;
    [&magic[..], &len.to_le_bytes(), &checksum(&body).to_le_bytes(), &body].concat()
}

/// The contents, unless they are damaged or of another store. Padding may follow them.
fn decode<'a>(magic: &[u8; 8], store_id: &StoreId, bytes: &'a [u8]) -> Option<&'a [u8]> {
    let mut input = bytes.strip_prefix(magic)?;
    let len = input.try_get_u64_le().ok()?;
    let sum = input.try_get_u64_le().ok()?;
    let body = input.get(..len.try_into().ok()?).filter(|body| checksum(body) == sum)?;
    body.strip_prefix(store_id)
}

/// The scrub's position and findings, saved for the next start.
#[derive(Default, PartialEq)]
pub(crate) struct ScrubState {
    pub(crate) cursor: ImageCursor,
    pub(crate) damaged: Vec<ImageRef>,
}

impl ScrubState {
    pub(crate) fn encode(&self, store_id: &StoreId) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_u32_le(self.cursor.family.0);
        body.put_u64_le(self.cursor.page);
        for image in &self.damaged {
            body.put_u32_le(image.family.0);
            put_image_ref(&mut body, image.page, image.entry);
        }
        encode(&SCRUB_MAGIC, store_id, &body)
    }

    /// `None` if the bytes are damaged, or of another store.
    pub(crate) fn decode(bytes: &[u8], store_id: &StoreId) -> Option<Self> {
        let mut body = decode(&SCRUB_MAGIC, store_id, bytes)?;
        let family = TableId(body.try_get_u32_le().ok()?);
        let cursor = ImageCursor { family, page: body.try_get_u64_le().ok()? };
        let mut damaged = Vec::new();
        while !body.is_empty() {
            let family = TableId(body.try_get_u32_le().ok()?);
            let (page, entry) = get_image_ref(&mut body).ok()?;
            damaged.push(ImageRef { family, page, entry });
        }
        Some(Self { cursor, damaged })
    }
}

/// The pages for the next start to load. It names pages, not images, so a stale list is harmless.
#[derive(Debug, PartialEq)]
pub(crate) struct WarmList {
    /// The store's version when the list was made.
    pub(crate) version: Version,
    /// In the order in which to load them.
    pub(crate) pages: Vec<PageId>,
}

impl WarmList {
    pub(crate) const MAX_PAGES: usize = 1 << 22;
    /// Enough for each page to be in its own table, and for the header and the padding.
    pub(crate) const MAX_BYTES: u64 = 16 * Self::MAX_PAGES as u64;

    pub(crate) fn encode(&self, store_id: &StoreId) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_u64_le(self.version.0);
        for run in self.pages.chunk_by(|a, b| a.table == b.table) {
            body.put_u32_le(run[0].table.0);
            body.put_u32_le(run.len() as u32);
            for page in run.iter() {
                body.put_uint_le(page.number.0, PAGE_NUMBER_BYTES);
            }
        }
        encode(&WARM_MAGIC, store_id, &body)
    }

    /// `None` if the bytes are damaged, or of another store. Padding may follow the list.
    pub(crate) fn decode(bytes: &[u8], store_id: &StoreId) -> Option<Self> {
        let mut body = decode(&WARM_MAGIC, store_id, bytes)?;
        let version = Version(body.try_get_u64_le().ok()?);
        let mut pages = Vec::new();
        while !body.is_empty() {
            let table = TableId(body.try_get_u32_le().ok()?);
            for _ in 0..body.try_get_u32_le().ok()? {
                let number = PageNo(body.try_get_uint_le(PAGE_NUMBER_BYTES).ok()?);
                pages.push(PageId { table, number });
            }
        }
        Some(Self { version, pages })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MAX_PAGES_PER_TABLE;

    #[test]
    fn a_list_is_read_back_only_if_it_is_whole_and_of_this_store() {
        let pages = [(1, 0), (1, MAX_PAGES_PER_TABLE - 1), (u32::MAX, 7), (1, 3)];
        let pages = pages.map(|(id, page)| PageId { table: TableId(id), number: PageNo(page) });
        let list = WarmList { version: Version(9), pages: pages.into() };
        let store_id = [5; 16];
        let bytes = list.encode(&store_id);
        assert_eq!(WarmList::decode(&[&bytes[..], &[0; 9]].concat(), &store_id), Some(list));
        assert_eq!(WarmList::decode(&bytes, &[6; 16]), None);
        for offset in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[offset] ^= 0x80;
            assert_eq!(WarmList::decode(&flipped, &store_id), None);
            assert_eq!(WarmList::decode(&bytes[..offset], &store_id), None);
        }
    }
}

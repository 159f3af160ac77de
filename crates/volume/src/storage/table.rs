//! Reading the header and the records of a table.

use eeva_client::{Scan, ScanRange, Snapshot, Table, Version};

use crate::{
    Error, HEADER_PAGE,
    format::{Header, RECORD_ADDRESSES},
    may_be_volume,
    tree::{Records, Tree},
};

/// The header, and the version of its page.
pub(super) async fn read_header(
    snapshot: &Snapshot,
    table: &Table,
) -> Result<(Header, Version), Error> {
    if !may_be_volume(table) {
        return Err(Error::NotAVolume);
    }
    let page = snapshot.read_page(table.id, HEADER_PAGE).await?;
    Ok((Header::decode(&page.data)?, page.version))
}

/// The written pages among those for records.
pub(super) fn record_pages() -> ScanRange {
    ScanRange::from(RECORD_ADDRESSES).newer_than(Version(0))
}

/// `scan` covers the [`record_pages`].
pub(super) async fn load_tree(mut scan: Scan, page_size: usize) -> Result<Tree, Error> {
    let mut records = Records::new(page_size);
    while let Some(batch) = scan.next().await? {
        for page in batch.pages {
            records.load_page(page.number, &page.data)?;
        }
    }
    Tree::load(records)
}

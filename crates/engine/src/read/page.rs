//! The pages of a read.

use crate::{PageNo, Version, map::Entry};

/// A copy of a page.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The page's number in its table.
    pub number: PageNo,
    /// 0 if the page was never written.
    pub version: Version,
    /// The page's bytes.
    pub data: Vec<u8>,
}

/// A page that is lent from the pool for the length of a callback.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct PageRef<'a> {
    /// The page's number in its table.
    pub number: PageNo,
    /// 0 if the page was never written.
    pub version: Version,
    /// The low 32 bits of the page's XXH3-64, even if a scan leaves the bytes out. 0 if never written.
    pub checksum: u32,
    /// Within one snapshot, two written pages have the same value here exactly if they are shared. Set
    /// only by a scan that leaves the bytes out.
    pub image: u64,
    /// The commit that wrote the image. It is below `version` if the table has been replaced since.
    pub image_version: Version,
    /// The page's bytes.
    pub data: &'a [u8],
}

impl<'a> PageRef<'a> {
    pub(super) fn new(number: PageNo, entry: Entry, replaced_at: Version, data: &'a [u8]) -> Self {
        let version = entry.page_version(replaced_at);
        let image_version = entry.version();
        Self { number, version, checksum: entry.checksum(), image: 0, image_version, data }
    }
}

impl From<PageRef<'_>> for Page {
    fn from(PageRef { number, version, data, .. }: PageRef<'_>) -> Self {
        Self { number, version, data: data.to_vec() }
    }
}

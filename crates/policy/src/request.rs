//! What a policy is told about an access.

use eeva_types::{Op, PageId};

/// Names one of a policy's frames, from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FrameId(pub u32);

impl FrameId {
    /// The id as an index into per-frame arrays.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// One access to one page.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Request {
    /// The page accessed.
    pub page: PageId,
    /// The kind of access.
    pub op: Op,
    /// How many of the table's pages compete for this policy's frames. At least 1.
    pub table_pages: u64,
}

impl Request {
    /// Describes an access to a page of a table that has `table_pages` pages.
    pub fn new(page: PageId, op: Op, table_pages: u64) -> Self {
        Self { page, op, table_pages: table_pages.max(1) }
    }
}

//! Allocating and freeing a table's pages, without a page that every writer depends on.
//!
//! A table's pages are dealt in turn to *n* **partitions**: the page with **index** *i* in
//! partition *p* has the number *i × n + p*. Index 0 is left to the caller, for a root. Index 1 is
//! the partition's **header**, which has its end and the start of its free list. So allocations
//! conflict only within a partition, and none depends on the table's length.
//!
//! A header and a free page have one layout: `F`, the index of the next free page (0 for none) and
//! the end, each a big-endian `u32`. A header of zeros is an empty partition's. Both then have
//! [`SIGNATURE`], which serves only to detect a double free and need not be there.

use bytes::Bytes;

use crate::{Error, Result, TableId, types::is_zeros};

const TAG: u8 = b'F';
const LINK_BYTES: usize = 9;
const SIGNATURE: &[u8] = b"eeva free list";
const HEADER_INDEX: u32 = 1;

/// Reads pages for an [`Allocator`].
pub trait PageReader {
    /// Reads a page, which is all zeros if it lies past the end of the table.
    fn read_or_zeros(
        &mut self,
        table: TableId,
        page: u64,
    ) -> impl Future<Output = Result<Bytes>> + Send;
}

/// Writes pages for an [`Allocator`]. The writes must be atomic with the caller's own.
pub trait PageWriter: PageReader {
    /// Replaces a page.
    fn write_page(&mut self, table: TableId, page: u64, data: Bytes);
}

/// The allocator of one partition of a table.
///
/// [`Transaction::allocate`](crate::Transaction::allocate) chooses a partition by itself. Use this
/// type to choose, as for one partition per tenant. A table's number of partitions can never change.
#[derive(Clone, Copy, Debug)]
pub struct Allocator {
    /// The table whose pages are allocated.
    pub table: TableId,
    /// The store's page size.
    pub page_size: usize,
    /// Which partition this is, from 0.
    pub partition: u16,
    /// How many partitions the table has.
    pub partitions: u16,
}

/// The contents of a header or a free page.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub next_free: Option<u32>,
    /// No page from this index on has been allocated.
    pub end: u32,
}

impl Allocator {
    /// The lowest index that is ever allocated.
    pub const FIRST_INDEX: u32 = 2;

    /// The number of the page with this index.
    pub fn page(&self, index: u32) -> u64 {
        u64::from(index) * u64::from(self.partitions) + u64::from(self.partition)
    }

    /// Returns the index of a page that was not in use, and fills that page with zeros.
    pub async fn allocate(&self, pages: &mut impl PageWriter) -> Result<u32> {
        let mut header = self.read_link(pages, HEADER_INDEX).await?;
        let index = if let Some(index) = self.pop_free_page(pages, &mut header).await? {
            index
        } else {
            let index = self.first_empty_page(pages, header.end).await?;
            header.end = index + 1;
            index
        };
        pages.write_page(self.table, self.header_page(), self.encode(header));
        pages.write_page(self.table, self.page(index), vec![0; self.page_size].into());
        Ok(index)
    }

    /// Makes an allocated page available again.
    pub async fn free(&self, pages: &mut impl PageWriter, index: u32) -> Result<()> {
        let header = self.read_link(pages, HEADER_INDEX).await?;
        if !(Self::FIRST_INDEX..header.end).contains(&index) {
            return Err(self.refuse(index, "was never allocated"));
        }
        if has_signature(&pages.read_or_zeros(self.table, self.page(index)).await?) {
            return Err(self.refuse(index, "is already free"));
        }
        pages.write_page(self.table, self.page(index), self.encode(header));
        let header = Link { next_free: Some(index), ..header };
        pages.write_page(self.table, self.header_page(), self.encode(header));
        Ok(())
    }

    /// For a bulk load: the number and contents of the header that marks every index below `end` as
    /// allocated.
    pub fn header_for(&self, end: u32) -> (u64, Bytes) {
        (self.header_page(), self.encode(Link { next_free: None, end }))
    }

    /// For a check: which pages are allocated. This reads the whole free list.
    pub async fn allocated(&self, pages: &mut impl PageReader) -> Result<Allocated> {
        let Link { mut next_free, end } = self.read_link(pages, HEADER_INDEX).await?;
        let mut free = foldhash::HashSet::default();
        while let Some(index) = next_free {
            if index >= end || !free.insert(index) {
                return Err(self.refuse(index, "can't be in the free list"));
            }
            next_free = self.read_link(pages, index).await?.next_free;
        }
        Ok(Allocated { end, free })
    }

    async fn pop_free_page(
        &self,
        pages: &mut impl PageReader,
        header: &mut Link,
    ) -> Result<Option<u32>> {
        let Some(index) = header.next_free.take() else { return Ok(None) };
        let page = pages.read_or_zeros(self.table, self.page(index)).await?;
        if is_zeros(&page) {
            // A discard or a truncation has cut the list. Nothing proves this page free any more.
            return Ok(None);
        }
        header.next_free = self.decode_free_page(index, &page)?.next_free;
        Ok(Some(index))
    }

    /// Skips pages that were written without being allocated, which would otherwise be lost.
    async fn first_empty_page(&self, pages: &mut impl PageReader, start: u32) -> Result<u32> {
        for index in start..u32::MAX {
            if is_zeros(&pages.read_or_zeros(self.table, self.page(index)).await?) {
                return Ok(index);
            }
        }
        Err(Error::ResourceExhausted(format!("table {} has no page left to allocate", self.table)))
    }

    pub(crate) fn header_page(&self) -> u64 {
        self.page(HEADER_INDEX)
    }

    async fn read_link(&self, pages: &mut impl PageReader, index: u32) -> Result<Link> {
        let page = pages.read_or_zeros(self.table, self.page(index)).await?;
        if index == HEADER_INDEX {
            return self.decode_header(&page);
        }
        self.decode_free_page(index, &page)
    }

    fn decode_free_page(&self, index: u32, page: &[u8]) -> Result<Link> {
        let problem = "was overwritten after it was freed; move its data, and discard it";
        decode(page).ok_or_else(|| self.refuse(index, problem))
    }

    pub(crate) fn decode_header(&self, page: &[u8]) -> Result<Link> {
        if is_zeros(page) {
            return Ok(Link { next_free: None, end: Self::FIRST_INDEX });
        }
        decode(page).ok_or_else(|| {
            let first = self.partitions;
            let last = 2 * u32::from(self.partitions) - 1;
            let problem =
                format!("holds other data, but the allocator needs pages {first} to {last}");
            self.refuse(HEADER_INDEX, &problem)
        })
    }

    fn encode(&self, link: Link) -> Bytes {
        let mut page = vec![TAG];
        page.extend(link.next_free.unwrap_or(0).to_be_bytes());
        page.extend(link.end.to_be_bytes());
        page.extend(SIGNATURE);
        page.resize(self.page_size, 0);
        page.into()
    }

    fn refuse(&self, index: u32, problem: &str) -> Error {
        let page = self.page(index);
        Error::InvalidArgument(format!("page {page} of table {} {problem}", self.table))
    }
}

/// The indexes that are allocated in one partition.
#[derive(Clone, Debug)]
pub struct Allocated {
    end: u32,
    free: foldhash::HashSet<u32>,
}

impl Allocated {
    /// Whether the page with this index is allocated.
    pub fn contains(&self, index: u32) -> bool {
        (Allocator::FIRST_INDEX..self.end).contains(&index) && !self.free.contains(&index)
    }

    /// The allocated indexes, in order.
    pub fn iter(&self) -> impl Iterator<Item = u32> {
        (0..self.end).filter(|&index| self.contains(index))
    }

    /// No page from this index on has been allocated.
    pub fn end(&self) -> u32 {
        self.end
    }
}

/// `None` unless the page is a link whose next page lies within the partition.
fn decode(page: &[u8]) -> Option<Link> {
    let (&[TAG, a, b, c, d, end @ ..], rest) = page.split_first_chunk::<LINK_BYTES>()? else {
        return None;
    };
    let next = u32::from_be_bytes([a, b, c, d]);
    let end = u32::from_be_bytes(end);
    let is_next_valid = next == 0 || (Allocator::FIRST_INDEX..end).contains(&next);
    let padding = rest.strip_prefix(SIGNATURE).unwrap_or(rest);
    let is_link = is_next_valid && end >= Allocator::FIRST_INDEX && is_zeros(padding);
    is_link.then_some(Link { next_free: (next != 0).then_some(next), end })
}

fn has_signature(page: &[u8]) -> bool {
    decode(page).is_some() && page[LINK_BYTES..].starts_with(SIGNATURE)
}

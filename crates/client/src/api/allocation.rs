//! Allocating pages in a transaction: which partition each page comes from.
//!
//! A transaction looks at all the headers, but its commit depends only on those that it changes.
//! Successive transactions of a client start at successive partitions, so they don't conflict.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use crate::{
    Access, Allocator, Error, PageReader, PageWriter, Result, Snapshot, TableId, Transaction,
    allocator::Link,
};

const PARTITIONS: u16 = 16;
/// How many pages a partition may be longer than the shortest. This keeps the table dense.
const MAX_LEAD: u32 = 8;

impl Transaction {
    /// Returns the number of a page that was not in use, and fills that page with zeros. A freed page
    /// is reused before the table grows. Transactions that allocate at once seldom conflict.
    ///
    /// The allocator keeps its state in pages 16 to 31 of the table, and never returns pages 0 to 15,
    /// which are the caller's to use for roots.
    pub async fn allocate(&mut self, table: TableId) -> Result<u64> {
        let first = match self.partition {
            Some(partition) => partition,
            None => self.client().next_partition.fetch_add(1, Relaxed) % PARTITIONS,
        };
        let allocators = Vec::from_iter(
            (first..first + PARTITIONS)
                .map(|partition| self.allocator(table, partition % PARTITIONS)),
        );
        let pages = Vec::from_iter(allocators.iter().map(Allocator::header_page));
        let mut headers = Vec::new();
        for (allocator, page) in allocators.iter().zip(self.peek(table, &pages).await?) {
            headers.push(allocator.decode_header(&page)?);
        }
        let allocator = allocators[choose(&headers, self.is_retry)];
        self.partition = Some(allocator.partition);
        Ok(allocator.page(allocator.allocate(self).await?))
    }

    /// Makes a page from [`allocate`](Self::allocate) available again. Its contents are lost.
    pub async fn free(&mut self, table: TableId, page: u64) -> Result<()> {
        let partitions = u64::from(PARTITIONS);
        let index = u32::try_from(page / partitions).map_err(|_| {
            Error::InvalidArgument(format!("page {page} of table {table} was never allocated"))
        })?;
        let allocator = self.allocator(table, (page % partitions) as u16);
        allocator.free(self, index).await?;
        // The commit now depends on this header anyway.
        self.partition = Some(allocator.partition);
        Ok(())
    }

    fn allocator(&self, table: TableId, partition: u16) -> Allocator {
        Allocator { table, page_size: self.client().page_size(), partition, partitions: PARTITIONS }
    }
}

/// The position of the first header that has a free page, or else of the first that is not far ahead.
/// A retry doesn't insist on a free page, since all writers may be after the same few.
fn choose(headers: &[Link], is_retry: bool) -> usize {
    let shortest = headers.iter().map(|header| header.end).min().unwrap_or_default();
    let has_free = |header: &Link| header.next_free.is_some();
    let may_grow = is_retry || !headers.iter().any(has_free);
    let fits = |header: &Link| has_free(header) || (may_grow && header.end - shortest < MAX_LEAD);
    headers.iter().position(fits).unwrap_or_default()
}

impl PageReader for Transaction {
    async fn read_or_zeros(&mut self, table: TableId, page: u64) -> Result<Bytes> {
        let data = self.peek(table, &[page]).await?.pop().ok_or_else(Error::wrong_reply)?;
        self.depend_on_peeked(table, page);
        Ok(data)
    }
}

impl PageWriter for Transaction {
    fn write_page(&mut self, table: TableId, page: u64, data: Bytes) {
        self.write(table, page, data);
    }
}

impl PageReader for Snapshot {
    async fn read_or_zeros(&mut self, table: TableId, page: u64) -> Result<Bytes> {
        match self.read(table, &[page], Access::Get).await {
            Ok(mut read) => Ok(read.pages.pop().ok_or_else(Error::wrong_reply)?.data),
            Err(Error::OutOfRange(_)) => Ok(vec![0; self.page_size()].into()),
            Err(error) => Err(error),
        }
    }
}

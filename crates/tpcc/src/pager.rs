//! The traits through which trees read and write pages.

use bytes::Bytes;
use eeva_client::{Access, PageReader, PageWriter, Snapshot, TableId, Transaction};

use crate::Result;

pub(crate) type PageId = (TableId, u64);

pub(crate) trait Source: PageReader {
    /// The pages in the order asked for, in one round trip.
    async fn read(&mut self, pages: &[PageId], access: Access) -> Result<Vec<Bytes>>;

    /// The page, if reading it takes no round trip.
    fn read_cached(&mut self, _id: PageId) -> Option<Bytes> {
        None
    }
}

pub(crate) trait Pager: Source + PageWriter {
    fn write(&mut self, (table, page): PageId, data: Bytes) {
        self.write_page(table, page, data);
    }
}

impl<P: Source + PageWriter> Pager for P {}

impl Source for Transaction {
    async fn read(&mut self, pages: &[PageId], access: Access) -> Result<Vec<Bytes>> {
        Ok(self.read_many(pages, access).await?)
    }

    fn read_cached(&mut self, (table, page): PageId) -> Option<Bytes> {
        Transaction::read_cached(self, table, page)
    }
}

/// Unlike a transaction, a snapshot keeps no pages, so it suits a pass over the whole database.
impl Source for Snapshot {
    async fn read(&mut self, pages: &[PageId], access: Access) -> Result<Vec<Bytes>> {
        let mut all = Vec::with_capacity(pages.len());
        for ids in pages.chunk_by(|a, b| a.0 == b.0) {
            let numbers: Vec<_> = ids.iter().map(|id| id.1).collect();
            let read = Snapshot::read(self, ids[0].0, &numbers, access).await?;
            all.extend(read.pages.into_iter().map(|page| page.data));
        }
        Ok(all)
    }
}

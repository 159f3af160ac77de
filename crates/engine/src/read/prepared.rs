//! A read that may have to wait for the remote or for frames.

use super::{
    PageRef, ReadContext,
    table_reader::{Entries, TableReader},
};
use crate::{
    Access, PageNo, Result, TableId,
    map::{Entry, ViewRef},
    storage::FetchedPages,
};

/// A read whose pages are looked up. It holds no pin, but keeps old versions and fetched pages in
/// memory, so drop it rather than wait for a client.
pub struct PreparedRead<'a> {
    context: &'a ReadContext,
    view: ViewRef,
    table: TableId,
    access: Access,
    entries: Vec<(PageNo, Entry)>,
    fetched: FetchedPages,
}

impl<'a> PreparedRead<'a> {
    pub(super) fn new(
        context: &'a ReadContext,
        view: ViewRef,
        table: TableId,
        access: Access,
        entries: Entries,
    ) -> Self {
        let entries = entries.into_vec();
        Self { context, view, table, access, entries, fetched: FetchedPages::default() }
    }

    /// Waits for the pages that only the remote has, so that the caller need not hold memory for its
    /// reply during an outage. [`finish`](Self::finish) then seldom waits for more than the disk.
    pub async fn fetch(&mut self) -> Result<()> {
        let reader = TableReader::new(self.context, &self.view, self.table, self.access)?;
        let missing = self.entries.iter().filter(|(_, entry)| reader.needs_fetch(*entry));
        let missing: Vec<_> = missing.copied().collect();
        // Only the last window stays in memory. The others are then in the disk cache.
        for window in missing.chunks(self.context.page_store.fetch_window()) {
            reader.fetch(window, &mut self.fetched).await?;
        }
        Ok(())
    }

    /// Lends each page to `sink` in the order asked for, and returns how many were hits.
    ///
    /// The future pins frames while it waits for the disk, so poll it promptly or drop it.
    pub async fn finish(self, sink: impl FnMut(PageRef<'_>)) -> Result<usize> {
        let reader = TableReader::new(self.context, &self.view, self.table, self.access)?;
        reader.read(&self.entries, self.fetched, sink).await
    }
}

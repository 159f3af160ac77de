//! A read whose pages are all pinned, for callers that keep many in flight and choose where each is
//! copied to.

use eeva_policy::Request;
use eeva_pool::Pin;
use smallvec::SmallVec;

use super::{
    PageRef, ReadContext,
    table_reader::{Entries, Pins, TableReader},
};
use crate::{
    Access, PageNo, Result, TableId, Version,
    map::{Entry, ViewRef},
    storage::FetchedPages,
};

/// A read that waits only for the local disk. It keeps frames from others, so poll it promptly or drop
/// it.
pub struct LoadingRead<'a> {
    pub(super) read: LoadedRead<'a>,
    pub(super) view: ViewRef,
    pub(super) table: TableId,
    pub(super) access: Access,
}

/// A read whose pages are all in the pool, and still pinned.
pub struct LoadedRead<'a> {
    context: &'a ReadContext,
    pages: SmallVec<[(Request, Entry, Option<Pin<'a>>); 1]>,
    replaced_at: Version,
    /// Used instead of the pins if the disk cache had damaged a page.
    copies: Vec<(PageNo, Entry, Vec<u8>)>,
}

impl<'a> LoadingRead<'a> {
    /// Waits for the disk.
    pub async fn loaded(mut self) -> Result<LoadedRead<'a>> {
        let reader = TableReader::new(self.read.context, &self.view, self.table, self.access)?;
        for (request, entry, pin) in &self.read.pages {
            if !reader.wait_for_load((request.page.number, *entry), pin.as_ref()).await? {
                Box::pin(self.read.read_again(&reader)).await?;
                break;
            }
        }
        Ok(self.read)
    }
}

impl<'a> LoadedRead<'a> {
    pub(super) fn new(reader: &TableReader<'a, '_>, entries: &Entries, pins: Pins<'a>) -> Self {
        let mut pages = SmallVec::with_capacity(entries.len());
        for (&(number, entry), pin) in entries.iter().zip(pins) {
            pages.push((reader.request(number), entry, pin));
        }
        Self {
            context: reader.context,
            pages,
            replaced_at: reader.table.replaced_at,
            copies: Vec::new(),
        }
    }

    /// Drops the pins first, since reading again may wait for the remote.
    async fn read_again(&mut self, reader: &TableReader<'_, '_>) -> Result<()> {
        let entries: Vec<_> =
            self.pages.drain(..).map(|(request, entry, _)| (request.page.number, entry)).collect();
        let copy = |page: PageRef<'_>| {
            self.copies.push((
                page.number,
                reader.table.pages.get(page.number),
                page.data.to_vec(),
            ));
        };
        reader.read(&entries, FetchedPages::default(), copy).await.map(drop)
    }

    /// Lends each page to `sink` in the order asked for, and returns how many were hits.
    pub fn finish(self, mut sink: impl FnMut(PageRef<'_>)) -> usize {
        for (number, entry, data) in &self.copies {
            sink(PageRef::new(*number, *entry, self.replaced_at, data));
        }

        let mut hits = 0;
        for (request, entry, pin) in &self.pages {
            hits +=
                self.context.deliver(*request, *entry, self.replaced_at, pin.as_ref(), &mut sink);
        }
        hits
    }
}

//! A read in steps, for callers that keep many in flight and choose where each is copied to.

use eeva_policy::Request;
use eeva_pool::Pin;
use smallvec::SmallVec;

use super::{
    Access, Page, PageRef, ReadBatch, Reader, Shelf,
    source::{Entries, Pins, Source},
};
use crate::{
    PageNo, Result, TableId,
    file::format::page_checksum,
    map::{Entry, Sight},
};

/// A read whose pages are all pinned, and in the pool or on their way. It keeps frames from
/// others, so finish or drop it as soon as it has [arrived](Self::arrival).
pub struct StartedRead<'a> {
    read: ArrivedRead<'a>,
    /// `None` if every page was in the pool from the start.
    loading: Option<Loading>,
}

struct Loading {
    view: Sight,
    table: TableId,
    access: Access,
}

/// A read whose pages are all in the pool, and still pinned.
pub struct ArrivedRead<'a> {
    shelf: &'a Shelf,
    pages: SmallVec<[(Request, Entry, Option<Pin<'a>>); 1]>,
    /// In the place of the pins, if the cache on disk had damaged a page.
    copies: Vec<Page>,
}

impl<'a> Reader<'a> {
    /// Starts reading pages, if each is on this machine and has a frame at hand. If not, this returns
    /// `None`, and [`read_with`](Self::read_with) is the way to wait.
    pub fn start_read(
        &self,
        table: TableId,
        pages: &[PageNo],
        access: Access,
    ) -> Result<Option<StartedRead<'a>>> {
        ReadBatch::new(self.shelf).start_for(self, table, pages, access)
    }
}

impl<'a> StartedRead<'a> {
    pub(super) fn resident(read: ArrivedRead<'a>) -> Self {
        Self { read, loading: None }
    }

    pub(super) fn loading(
        read: ArrivedRead<'a>,
        view: Sight,
        table: TableId,
        access: Access,
    ) -> Self {
        Self { read, loading: Some(Loading { view, table, access }) }
    }

    /// Its [arrival](Self::arrival), if every page was in the pool from the start.
    #[expect(clippy::result_large_err, reason = "the two are of one size")]
    pub fn into_resident(self) -> Result<ArrivedRead<'a>, Self> {
        if self.loading.is_none() { Ok(self.read) } else { Err(self) }
    }

    /// Waits for the disk.
    pub async fn arrival(mut self) -> Result<ArrivedRead<'a>> {
        let Some(Loading { view, table, access }) = &self.loading else { return Ok(self.read) };
        let source = Source::new(self.read.shelf, view, *table, *access)?;
        for (request, entry, pin) in &self.read.pages {
            if !source.has_loaded((request.page.number, *entry), pin.as_ref()).await? {
                Box::pin(self.read.read_again(&source)).await?;
                break;
            }
        }
        Ok(self.read)
    }
}

impl<'a> ArrivedRead<'a> {
    pub(super) fn new(
        shelf: &'a Shelf,
        source: &Source<'a, '_>,
        entries: &Entries,
        pins: Pins<'a>,
    ) -> Self {
        let mut pages = SmallVec::with_capacity(entries.len());
        for (&(number, entry), pin) in entries.iter().zip(pins) {
            pages.push((source.request(number), entry, pin));
        }
        Self { shelf, pages, copies: Vec::new() }
    }

    /// Gives the pins up, since it may have to wait for the home.
    async fn read_again(&mut self, source: &Source<'_, '_>) -> Result<()> {
        let entries: Vec<_> =
            self.pages.drain(..).map(|(request, entry, _)| (request.page.number, entry)).collect();
        source.fetch(&entries, |page| self.copies.push(page.into())).await.map(drop)
    }

    /// Lends each page to `sink` in the order asked for, and returns how many were hits.
    pub fn finish(self, mut sink: impl FnMut(PageRef<'_>)) -> usize {
        for &Page { number, version, ref data } in &self.copies {
            let checksum = if version.0 == 0 { 0 } else { page_checksum(data) };
            sink(PageRef { number, version, checksum, image: 0, data });
        }
        let pages = self.pages.iter();
        pages.map(|(it, entry, pin)| self.shelf.deliver(*it, *entry, pin.as_ref(), &mut sink)).sum()
    }
}

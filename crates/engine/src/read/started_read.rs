//! A read in steps, for callers that keep many in flight and choose where each is copied to.

use eeva_pool::Pin;
use smallvec::SmallVec;

use super::{Access, Page, PageRef, Reader, Shelf, source::Source};
use crate::{
    PageNo, Result, TableId,
    cache::Arrivals,
    file::format::page_checksum,
    map::{Entry, Sight},
};

/// A read whose pages are all pinned, and in the pool or on their way. It keeps frames from
/// others, so finish or drop it as soon as it has [arrived](Self::arrival).
pub struct StartedRead<'a> {
    shelf: &'a Shelf,
    table: TableId,
    access: Access,
    pages: SmallVec<[(PageNo, Entry, Option<Pin<'a>>); 1]>,
    view: Sight,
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
        self.shelf.monitor.check()?;
        let (shelf, view) = (self.shelf, self.sight());
        let source = Source::new(shelf, &view, table, access)?;
        let entries = source.look_up(pages)?;
        if entries.len() > source.max_pins() {
            return Ok(None);
        }
        let pins = source.pin_at_once(&entries, None, &Arrivals::default());
        if pins.len() < entries.len() {
            return Ok(None);
        }
        let pages = entries.iter().zip(pins).map(|(&(number, entry), pin)| (number, entry, pin));
        Ok(Some(StartedRead { shelf, table, access, pages: pages.collect(), view }))
    }
}

impl<'a> StartedRead<'a> {
    /// Waits for the disk.
    pub async fn arrival(self) -> Result<ArrivedRead<'a>> {
        let source = self.source()?;
        for (number, entry, pin) in &self.pages {
            if !source.has_loaded((*number, *entry), pin.as_ref()).await? {
                return Box::pin(self.read_again()).await;
            }
        }
        Ok(ArrivedRead { read: self, copies: Vec::new() })
    }

    /// Gives the pins up, since it may have to wait for the home.
    async fn read_again(mut self) -> Result<ArrivedRead<'a>> {
        let entries: Vec<_> =
            self.pages.drain(..).map(|(number, entry, _)| (number, entry)).collect();
        let mut copies = Vec::with_capacity(entries.len());
        self.source()?.fetch(&entries, |page| copies.push(page.into())).await?;
        Ok(ArrivedRead { read: self, copies })
    }

    fn source(&self) -> Result<Source<'a, '_>> {
        Source::new(self.shelf, &self.view, self.table, self.access)
    }
}

/// A read whose pages are all in the pool, and still pinned.
pub struct ArrivedRead<'a> {
    read: StartedRead<'a>,
    /// In the place of the pins, if the cache on disk had damaged a page.
    copies: Vec<Page>,
}

impl ArrivedRead<'_> {
    /// Lends each page to `sink` in the order asked for, and returns how many were hits.
    pub fn finish(mut self, mut sink: impl FnMut(PageRef<'_>)) -> usize {
        for &Page { number, version, ref data } in &self.copies {
            let checksum = if version.0 == 0 { 0 } else { page_checksum(data) };
            sink(PageRef { number, version, checksum, data });
        }
        let pages = std::mem::take(&mut self.read.pages).into_iter();
        let source = self.read.source().expect("the view had the table when the read started");
        pages.map(|(number, entry, pin)| source.deliver((number, entry), pin, &mut sink)).sum()
    }
}

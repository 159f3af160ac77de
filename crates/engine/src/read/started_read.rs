//! A read in steps, for callers that keep many in flight and choose where each is copied to.

use eeva_pool::Pin;
use smallvec::SmallVec;

use super::{Access, PageRef, Reader, Shelf, source::Source};
use crate::{
    PageNo, Result, TableId,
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
    /// Starts reading pages, if there is a frame at hand for each. If not, this returns `None`, and
    /// [`read_with`](Self::read_with) is the way to wait for frames.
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
        let pins = source.pin_at_once(&entries, None);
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
        for (number, _, pin) in &self.pages {
            if let Some(pin) = pin
                && let Err(error) = pin.loaded().await
            {
                return Err(self.source()?.load_error(*number, error));
            }
        }
        Ok(ArrivedRead(self))
    }

    fn source(&self) -> Result<Source<'a, '_>> {
        Source::new(self.shelf, &self.view, self.table, self.access)
    }
}

/// A read whose pages are all in the pool, and still pinned.
pub struct ArrivedRead<'a>(StartedRead<'a>);

impl ArrivedRead<'_> {
    /// Lends each page to `sink` in the order asked for, and returns how many were hits.
    pub fn finish(mut self, mut sink: impl FnMut(PageRef<'_>)) -> usize {
        let pages = std::mem::take(&mut self.0.pages).into_iter();
        let source = self.0.source().expect("the view had the table when the read started");
        pages.map(|(number, entry, pin)| source.deliver((number, entry), pin, &mut sink)).sum()
    }
}

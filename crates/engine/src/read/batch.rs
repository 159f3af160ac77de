//! Starting many reads together.

use super::{Access, ArrivedRead, Reader, Shelf, StartedRead, source::Source};
use crate::{
    PageNo, Result, SnapshotId, TableId, Version, cache::Arrivals, file::PageLoad, map::Sight,
};

/// Starts reads for less than each would cost alone: they share a view, and neighbouring pages share
/// a transfer. See [`Store::read_batch`](crate::Store::read_batch).
pub struct ReadBatch<'a> {
    shelf: &'a Shelf,
    /// Of the state that was the latest at the last miss.
    view: Option<Sight>,
    loads: Vec<PageLoad>,
}

impl<'a> ReadBatch<'a> {
    pub(crate) fn new(shelf: &'a Shelf) -> Self {
        Self { shelf, view: None, loads: Vec::new() }
    }

    /// Like [`Reader::start_read`], on a snapshot or else on what is latest at this call.
    pub fn start(
        &mut self,
        snapshot: Option<SnapshotId>,
        table: TableId,
        pages: &[PageNo],
        access: Access,
    ) -> Result<Option<StartedRead<'a>>> {
        self.start_for(&Reader::new(self.shelf, snapshot)?, table, pages, access)
    }

    pub(super) fn start_for(
        &mut self,
        reader: &Reader<'a>,
        table: TableId,
        pages: &[PageNo],
        access: Access,
    ) -> Result<Option<StartedRead<'a>>> {
        let (shelf, latest) = (self.shelf, self.shelf.views.visible());
        let peeked = reader.source_in(&latest, table, access)?;
        let mut entries = peeked.look_up(pages)?;
        if entries.len() > peeked.max_pins() {
            return Ok(None);
        }
        if let Some(pins) = peeked.pin_resident(&entries, latest.version) {
            let read = ArrivedRead::new(shelf, &peeked, &entries, pins);
            return Ok(Some(StartedRead::resident(read)));
        }
        let view = reader.snapshot.clone().unwrap_or_else(|| self.view_since(latest.version));
        let source = Source::new(shelf, &view, table, access)?;
        if !std::ptr::eq(source.table, peeked.table) {
            entries = source.look_up(pages)?;
        }
        let pins = source.pin_at_once(&entries, None, &Arrivals::default(), &mut self.loads);
        if pins.len() < entries.len() {
            return Ok(None);
        }
        let read = ArrivedRead::new(shelf, &source, &entries, pins);
        Ok(Some(StartedRead::loading(read, view, table, access)))
    }

    /// A view of `version` or of a later state.
    fn view_since(&mut self, version: Version) -> Sight {
        self.view.take_if(|view| view.version() < version);
        self.view.get_or_insert_with(|| Sight::of(self.shelf.views.open_visible())).clone()
    }
}

impl Drop for ReadBatch<'_> {
    fn drop(&mut self) {
        self.shelf.medium.start_loads(std::mem::take(&mut self.loads));
    }
}

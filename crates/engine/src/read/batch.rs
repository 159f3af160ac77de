//! Starting many reads together.

use super::{
    LoadedRead, LoadingRead, PreparedRead, ReadContext, Reader, table_reader::TableReader,
};
use crate::{
    Access, PageNo, Result, SnapshotId, TableId, Version, file::PageLoad, map::ViewRef,
    storage::FetchedPages,
};

/// How far a read got without waiting.
pub enum StartedRead<'a> {
    /// Every page was in the pool.
    Hit(LoadedRead<'a>),
    /// Every page has a frame, and some are being loaded from the local disk.
    Loading(LoadingRead<'a>),
    /// The read must wait for the remote or for frames. It holds no pin.
    Waiting(PreparedRead<'a>),
}

/// Starts several reads together. They share a view, and adjacent pages share a disk read.
/// See [`Store::read_batch`](crate::Store::read_batch).
pub struct ReadBatch<'a> {
    context: &'a ReadContext,
    /// A view of the state that was visible at the last miss.
    view: Option<ViewRef>,
    loads: Vec<PageLoad>,
}

impl<'a> ReadBatch<'a> {
    pub(crate) fn new(context: &'a ReadContext) -> Self {
        Self { context, view: None, loads: Vec::new() }
    }

    /// Starts reading from a snapshot, or else from the state that is visible at this call.
    pub fn start(
        &mut self,
        snapshot: Option<SnapshotId>,
        table: TableId,
        pages: &[PageNo],
        access: Access,
    ) -> Result<StartedRead<'a>> {
        let context = self.context;
        let reader = Reader::new(context, snapshot)?;
        let visible = context.shared.views.visible();
        let unviewed = reader.table_in(&visible, table, access)?;
        let mut entries = unviewed.look_up(pages)?;
        let can_pin_all = entries.len() <= unviewed.max_pins();
        if can_pin_all && let Some(pins) = unviewed.pin_resident(&entries, visible.version) {
            return Ok(StartedRead::Hit(LoadedRead::new(&unviewed, &entries, pins)));
        }

        let view = reader.snapshot.clone().unwrap_or_else(|| self.view_since(visible.version));
        let viewed = TableReader::new(context, &view, table, access)?;
        if !std::ptr::eq(viewed.table, unviewed.table) {
            entries = viewed.look_up(pages)?;
        }
        if can_pin_all {
            let fetched = FetchedPages::default();
            let pins = viewed.pin_without_waiting(&entries, None, &fetched, &mut self.loads);
            if pins.len() == entries.len() {
                let read = LoadedRead::new(&viewed, &entries, pins);
                return Ok(StartedRead::Loading(LoadingRead { read, view, table, access }));
            }
        }
        Ok(StartedRead::Waiting(PreparedRead::new(context, view, table, access, entries)))
    }

    /// A view of `version` or of a later state.
    fn view_since(&mut self, version: Version) -> ViewRef {
        self.view.take_if(|view| view.version() < version);
        self.view.get_or_insert_with(|| ViewRef::visible(&self.context.shared.views)).clone()
    }
}

impl Drop for ReadBatch<'_> {
    fn drop(&mut self) {
        if !self.loads.is_empty() {
            self.context.page_store.start_loads(std::mem::take(&mut self.loads));
        }
    }
}

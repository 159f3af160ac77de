//! Reading tables and pages.

use smallvec::SmallVec;

use super::{Page, PageRef, PreparedRead, ReadContext, table_reader::TableReader};
use crate::{
    Access, PageId, PageNo, Result, SnapshotId, Table, TableId, Version,
    map::{State, TableState, Tables, ViewRef, check_name},
};

const MAX_PREFETCHED: usize = 64;

/// The pages of a table that may differ from what they were at an earlier version.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// A truncation or a discard may have removed any pages from this number on.
    pub cut_to: Option<u64>,
    /// The pages that were written, in order, each with its current version.
    pub written: Vec<(PageNo, Version)>,
}

/// Reads from a snapshot, or from the state that is visible at each call. No call shows part of a commit.
pub struct Reader<'a> {
    pub(super) context: &'a ReadContext,
    pub(super) snapshot: Option<ViewRef>,
}

impl<'a> Reader<'a> {
    pub(crate) fn latest(context: &'a ReadContext) -> Self {
        Self { context, snapshot: None }
    }

    pub(crate) fn new(context: &'a ReadContext, snapshot: Option<SnapshotId>) -> Result<Self> {
        let snapshot = snapshot.map(|id| context.shared.snapshots.view_of(id)).transpose()?;
        Ok(Self { context, snapshot })
    }

    /// Lends the catalog without opening a view, so `look` may use the map and the pool but not the disk.
    pub(crate) fn peek<T>(&self, look: impl FnOnce(&Tables) -> Result<T>) -> Result<T> {
        self.context.shared.monitor.check()?;
        match &self.snapshot {
            Some(view) => look(view),
            None => look(&self.context.shared.views.visible().tables),
        }
    }

    pub(crate) fn open_view(&self) -> ViewRef {
        self.snapshot.clone().unwrap_or_else(|| ViewRef::visible(&self.context.shared.views))
    }

    /// A reader that stays at the current version. It keeps old versions alive, so hold it briefly.
    #[must_use]
    pub fn fixed(&self) -> Self {
        Self { context: self.context, snapshot: Some(self.open_view()) }
    }

    /// The last commit that the reader shows.
    pub fn version(&self) -> Version {
        match &self.snapshot {
            Some(view) => view.version(),
            None => self.context.shared.views.visible().version,
        }
    }

    /// Looks a table up by name.
    pub fn table_named(&self, name: &str) -> Result<Table> {
        check_name("table", name)?;
        self.peek(|tables| tables.describe(name))
    }

    /// Looks a table up by id.
    pub fn table(&self, id: TableId) -> Result<Table> {
        self.peek(|tables| Ok(tables.get(id)?.describe()))
    }

    /// How many of a table's pages are written, and so take space.
    pub fn written_pages(&self, id: TableId) -> Result<u64> {
        self.peek(|tables| Ok(tables.get(id)?.pages.written()))
    }

    /// Lists up to `limit` tables with an id above `after`, in id order.
    pub fn tables(&self, after: TableId, limit: usize) -> Result<Vec<Table>> {
        self.peek(|tables| {
            Ok(tables.after(after).take(limit).map(|table| table.describe()).collect())
        })
    }

    /// Copies pages, in the order asked for.
    pub async fn read(
        &self,
        table: TableId,
        pages: &[PageNo],
        access: Access,
    ) -> Result<Vec<Page>> {
        let mut copies = Vec::with_capacity(pages.len());
        self.read_with(table, pages, access, |page| copies.push(page.into())).await?;
        Ok(copies)
    }

    /// Lends each page to `sink` in the order asked for, and returns how many were hits.
    ///
    /// The future pins frames while it waits for the disk, so poll it promptly or drop it.
    pub async fn read_with(
        &self,
        table: TableId,
        pages: &[PageNo],
        access: Access,
        mut sink: impl FnMut(PageRef<'_>),
    ) -> Result<usize> {
        if let Some(hits) = self.read_resident(table, pages, access, &mut sink)? {
            return Ok(hits);
        }
        self.prepare(table, pages, access)?.finish(sink).await
    }

    /// Looks pages up, for a caller that has more to do between the steps of a read.
    pub fn prepare(
        &self,
        table: TableId,
        pages: &[PageNo],
        access: Access,
    ) -> Result<PreparedRead<'a>> {
        self.context.shared.monitor.check()?;
        let view = self.open_view();
        let entries = TableReader::new(self.context, &view, table, access)?.look_up(pages)?;
        Ok(PreparedRead::new(self.context, view, table, access, entries))
    }

    /// Like [`read_with`](Self::read_with), but only if every page is in the pool. Otherwise does
    /// nothing and returns `None`. Without a snapshot, takes no store-wide lock.
    pub fn read_resident(
        &self,
        table: TableId,
        pages: &[PageNo],
        access: Access,
        mut sink: impl FnMut(PageRef<'_>),
    ) -> Result<Option<usize>> {
        let visible = self.context.shared.views.visible();
        let reader = self.table_in(&visible, table, access)?;
        let entries = reader.look_up(pages)?;
        let Some(pins) = reader.pin_resident(&entries, visible.version) else { return Ok(None) };
        let mut hits = 0;
        for (&(number, entry), pin) in entries.iter().zip(pins) {
            hits += reader.deliver((number, entry), pin.as_ref(), &mut sink);
        }
        Ok(Some(hits))
    }

    /// Warms the processor's cache for reading the first few dozen of these pages right afterwards. The
    /// cache misses of many pages then overlap.
    pub fn prefetch(&self, pages: impl IntoIterator<Item = PageId>) {
        let visible = self.context.shared.views.visible();
        let tables = self.snapshot.as_deref().unwrap_or(&visible.tables);
        let mut maps = SmallVec::<[_; MAX_PREFETCHED]>::new();
        let mut last: Option<&TableState> = None;
        for PageId { table, number } in pages.into_iter().take(MAX_PREFETCHED) {
            if last.is_none_or(|last| last.id != table) {
                last = tables.get(table).ok().map(|table| &**table);
            }
            maps.extend(last.map(|table| (&table.pages, number)));
        }
        let entries: SmallVec<[_; MAX_PREFETCHED]> =
            maps.iter().map(|(map, page)| map.get(*page)).collect();
        let images: SmallVec<[_; MAX_PREFETCHED]> =
            entries.iter().filter_map(|entry| entry.image()).collect();
        self.context.shared.pool.prefetch(&images);
    }

    /// The table in this reader's snapshot, or else in `visible`.
    pub(super) fn table_in<'state>(
        &'state self,
        visible: &'state State,
        table: TableId,
        access: Access,
    ) -> Result<TableReader<'a, 'state>> {
        self.context.shared.monitor.check()?;
        let tables = self.snapshot.as_deref().unwrap_or(&visible.tables);
        TableReader::new(self.context, tables, table, access)
    }

    /// What commits after `since` did to a table. Reads no disk, and unchanged pages cost nothing.
    ///
    /// `None` means that any page may differ: more than `limit` were written, the table was emptied,
    /// forked or replaced, `since` is in the future, or the store has not seen every commit since.
    pub fn changes(&self, table: TableId, since: Version, limit: usize) -> Result<Option<Changes>> {
        self.context.shared.monitor.check()?;
        let view = self.open_view();
        let table = view.get(table)?;
        if since > view.version() {
            return Ok(None);
        }
        if table.version <= since {
            return Ok(Some(Changes::default()));
        }
        let cut_to = table.cleared.after(since).map(|pages| pages.start);
        if since < view.history_start() || cut_to == Some(0) {
            return Ok(None);
        }
        let written = table.pages.newer_than(since, 0..u64::MAX).take(limit.saturating_add(1));
        let written: Vec<_> = written.map(|(page, entry)| (page, entry.version())).collect();
        Ok((written.len() <= limit).then_some(Changes { cut_to, written }))
    }
}

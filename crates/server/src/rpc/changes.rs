//! Lists the changes to a client's tables, for `Begin` and `Watch`.

use eeva_engine::{Changes, Error, PageNo, Reader, Table, TableId, Version};
use eeva_proto::{ChangedPage, TableChanges};
use tonic::{Result, Status};

use super::{convert, status};

const MAX_TABLES: usize = 1024;
/// The limit for one reply. A table whose changes don't fit is reported with `everything` set.
const MAX_CHANGED_PAGES: usize = 4096;

pub(super) fn check_table_count(count: usize) -> Result<()> {
    if count > MAX_TABLES {
        let limit = format!("a call may name at most {MAX_TABLES} tables, not {count}");
        return Err(Status::invalid_argument(limit));
    }
    Ok(())
}

/// `None` if there is no such table.
pub(super) fn if_found(table: eeva_engine::Result<Table>) -> Result<Option<Table>> {
    match table {
        Ok(table) => Ok(Some(table)),
        Err(Error::NoSuchTable(_) | Error::NoSuchName(_)) => Ok(None),
        Err(error) => Err(status(error)),
    }
}

/// Collects the changes for one reply.
pub(super) struct ChangeCollector<'a> {
    reader: &'a Reader<'a>,
    pages_left: usize,
}

impl<'a> ChangeCollector<'a> {
    /// `reader` must stay at one version.
    pub(super) fn new(reader: &'a Reader<'a>) -> Self {
        Self { reader, pages_left: MAX_CHANGED_PAGES }
    }

    /// `table` is what the reader has for `id`. Without `since`, everything has changed.
    pub(super) fn describe(
        &mut self,
        id: TableId,
        table: Option<Table>,
        since: Option<Version>,
    ) -> Result<TableChanges> {
        let changes = match table.as_ref().zip(since) {
            Some((table, since)) => self.reader.changes(table.id, since, self.pages_left),
            None => Ok(None),
        };
        let changes = changes.map_err(status)?;
        let everything = changes.is_none();
        let Changes { cut_to, written, .. } = changes.unwrap_or_default();
        self.pages_left -= written.len();
        let changed =
            |(page, version): (PageNo, Version)| ChangedPage { number: page.0, version: version.0 };
        Ok(TableChanges {
            id: table.as_ref().map_or(id, |table| table.id).0,
            table: table.map(convert::table),
            everything,
            cut_to,
            written: written.into_iter().map(changed).collect(),
            pages: Vec::new(),
        })
    }
}

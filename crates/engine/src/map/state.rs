//! The catalog and the page maps at one version. A published state never changes.

use std::{ops::Bound, sync::Arc};

use eeva_policy::Request;
use eeva_pool::ImageId;
use imbl::OrdMap;

use super::{Change, page_map::PageMap};
use crate::{Error, Op, PageId, Result, TableId, Version, error::damaged};

/// The most pages that a table can have.
pub const MAX_PAGES_PER_TABLE: u64 = 1 << 48;

/// Describes a table.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Table {
    /// Never 0, and never reused.
    pub id: TableId,
    /// Unique in the store.
    pub name: String,
    /// Includes pages that were never written.
    pub page_count: u64,
    /// The last commit that changed the table.
    pub version: Version,
}

#[derive(Clone, Default)]
pub(crate) struct TableState {
    pub(crate) name: Arc<str>,
    pub(crate) page_count: u64,
    pub(crate) version: Version,
    pub(crate) pages: PageMap,
}

impl TableState {
    /// Describes an access to the policy of a partition, which sees its share of the table.
    pub(crate) fn request(&self, page: PageId, op: Op, partitions: usize) -> Request {
        Request::new(page, op, self.pages.written().div_ceil(partitions as u64))
    }

    pub(crate) fn describe(&self, id: TableId) -> Table {
        Table {
            id,
            name: self.name.to_string(),
            page_count: self.page_count,
            version: self.version,
        }
    }
}

/// Cloning takes constant time.
#[derive(Clone, Default)]
pub(crate) struct State {
    pub(crate) version: Version,
    pub(crate) last_table: u32,
    tables: OrdMap<TableId, Arc<TableState>>,
    names: OrdMap<Arc<str>, TableId>,
}

pub(crate) fn check_name(name: &str) -> Result<()> {
    if !(1..=255).contains(&name.len()) {
        return Err(Error::Invalid(format!("a table name has 1 to 255 bytes, not {}", name.len())));
    }
    if name.contains(char::is_control) {
        return Err(Error::Invalid(format!("the table name {name:?} has a control character")));
    }
    Ok(())
}

impl State {
    pub(crate) fn table(&self, id: TableId) -> Result<&TableState> {
        self.tables.get(&id).map(|table| &**table).ok_or(Error::NoSuchTable(id))
    }

    pub(crate) fn id_of(&self, name: &str) -> Option<TableId> {
        self.names.get(name).copied()
    }

    pub(crate) fn table_count(&self) -> usize {
        self.tables.len()
    }

    pub(crate) fn tables_after(&self, id: TableId) -> impl Iterator<Item = (TableId, &TableState)> {
        let tables = self.tables.range((Bound::Excluded(id), Bound::Unbounded));
        tables.map(|(id, table)| (*id, &**table))
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = (TableId, &TableState)> {
        self.tables_after(TableId(0))
    }

    /// The changes that turn the state at `version` into this one, but for drops and for cuts.
    /// `cut` gives the lowest page count that a table has had since, if it shrank.
    pub(crate) fn changes_since(
        &self,
        version: Version,
        cut: impl Fn(TableId) -> Option<u64>,
    ) -> impl Iterator<Item = Change> {
        let changed = self.tables().filter(move |(_, table)| table.version > version);
        changed.flat_map(move |(id, table)| {
            let resize =
                |page_count| Change::Resize { table: id, version: table.version, page_count };
            let name = Change::Name { table: id, version: table.version, name: table.name.clone() };
            let shape = [Some(name), cut(id).map(resize), Some(resize(table.page_count))];
            let puts = table.pages.newer_than(version, 0..u64::MAX);
            let puts = puts.map(move |(number, entry)| Change::Put {
                page: PageId { table: id, number },
                entry,
            });
            shape.into_iter().flatten().chain(puts)
        })
    }

    /// Applies one change and adds the images that it displaces to `retired`. Commits validate
    /// their changes first, so only damage makes this fail.
    pub(crate) fn apply(&mut self, change: &Change, retired: &mut Vec<ImageId>) -> Result<()> {
        match *change {
            Change::Name { table, version, ref name } => {
                if table == TableId(0) || version == Version(0) {
                    return damaged("a table has id 0 or version 0");
                }
                self.forget_name(table);
                self.tables.entry(table).or_default();
                self.touch(table, version)?.name = name.clone();
                self.names.insert(name.clone(), table);
                self.last_table = self.last_table.max(table.0);
            }
            Change::Drop { table } => {
                self.forget_name(table);
                // A table that came and went between two checkpoints is in neither's map.
                if let Some(dropped) = self.tables.remove(&table) {
                    let entries = dropped.pages.newer_than(Version(0), 0..u64::MAX);
                    retired.extend(entries.filter_map(|(_, entry)| entry.image()));
                }
            }
            Change::Resize { table, version, page_count } => {
                if page_count > MAX_PAGES_PER_TABLE {
                    return damaged(format!("table {table} has {page_count} pages"));
                }
                let table = self.touch(table, version)?;
                if page_count < table.page_count {
                    table.pages.truncate(page_count, retired);
                }
                table.page_count = page_count;
            }
            Change::Put { page, entry } => {
                if page.number.0 >= MAX_PAGES_PER_TABLE || entry.image().is_none() {
                    return damaged(format!("table {} has an impossible page", page.table));
                }
                let table = self.touch(page.table, entry.version())?;
                table.page_count = table.page_count.max(page.number.0 + 1);
                retired.extend(table.pages.put(page.number, entry));
            }
            Change::Key { .. } => {}
        }
        Ok(())
    }

    fn touch(&mut self, id: TableId, version: Version) -> Result<&mut TableState> {
        let Some(table) = self.tables.get_mut(&id).filter(|_| version <= self.version) else {
            return damaged(format!("a change to table {id} at version {version} does not fit"));
        };
        let table = Arc::make_mut(table);
        table.version = table.version.max(version);
        Ok(table)
    }

    /// A stored map lists renames in id order, so another table may already have taken the name.
    fn forget_name(&mut self, id: TableId) {
        if let Some(table) = self.tables.get(&id)
            && self.id_of(&table.name) == Some(id)
        {
            self.names.remove(&table.name);
        }
    }
}

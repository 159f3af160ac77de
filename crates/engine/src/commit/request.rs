//! A commit's request: its writes, resizes, conditions and key.

use bytes::Bytes;

use crate::{
    Durability, Error, MAX_PAGES_PER_TABLE, PageId, PageNo, Result, TableId, Version,
    error::invalid,
    map::{Key, MAX_KEY_BYTES, State},
};

#[derive(Clone, Copy, Debug)]
pub(super) enum Condition {
    Page(PageId, Version),
    Table(TableId, Version),
    Size(TableId, u64),
}

/// Changes that happen together or not at all.
///
/// In order: the key is looked up, conditions are checked, resizes are applied, then writes.
#[derive(Clone, Debug, Default)]
pub struct Commit {
    pub(super) writes: Vec<(PageId, Bytes)>,
    pub(super) conditions: Vec<Condition>,
    pub(super) resizes: Vec<(TableId, u64)>,
    pub(super) durability: Durability,
    pub(super) key: Bytes,
    pub(super) resend_after: Option<Version>,
}

impl Commit {
    /// Replaces a whole page. Writing past the end grows the table; skipped pages take no space.
    pub fn write(&mut self, table: TableId, page: PageNo, data: impl Into<Bytes>) -> &mut Self {
        self.writes.push((PageId { table, number: page }, data.into()));
        self
    }

    /// Sets a table's page count. Truncated pages count as never written.
    pub fn resize(&mut self, table: TableId, page_count: u64) -> &mut Self {
        self.resizes.push((table, page_count));
        self
    }

    /// Requires a page to have exactly this version. A page past the end has version 0.
    pub fn require_page(&mut self, table: TableId, page: PageNo, version: Version) -> &mut Self {
        self.conditions.push(Condition::Page(PageId { table, number: page }, version));
        self
    }

    /// Requires a table to have exactly this version.
    pub fn require_table(&mut self, table: TableId, version: Version) -> &mut Self {
        self.conditions.push(Condition::Table(table, version));
        self
    }

    /// Requires a table to have exactly this many pages.
    pub fn require_size(&mut self, table: TableId, page_count: u64) -> &mut Self {
        self.conditions.push(Condition::Size(table, page_count));
        self
    }

    /// Sets when the commit is acknowledged.
    pub fn durability(&mut self, durability: Durability) -> &mut Self {
        self.durability = durability;
        self
    }

    /// Sets a key of up to 32 bytes. A repeat of a commit with a remembered key writes nothing and gets
    /// the original's version. Another commit under that key gets [`Error::KeyReused`].
    pub fn idempotency_key(&mut self, key: impl Into<Bytes>) -> &mut Self {
        self.key = key.into();
        self
    }

    /// Marks a retry, with a version seen before the first attempt. If keys newer than that version have
    /// been forgotten, an unknown key gives [`Error::OutcomeForgotten`].
    pub fn resend_after(&mut self, version: Version) -> &mut Self {
        self.resend_after = Some(version);
        self
    }

    pub(super) fn parse_key(&self) -> Result<Option<Key>> {
        let len = self.key.len();
        match Key::new(&self.key) {
            None => {
                invalid(format!("an idempotency key has at most {MAX_KEY_BYTES} bytes, not {len}"))
            }
            _ if len == 0 && self.resend_after.is_some() => {
                invalid("resend_after needs an idempotency key")
            }
            _ if len == 0 => Ok(None),
            key => Ok(key),
        }
    }

    /// Checks what does not depend on the store's contents.
    pub(super) fn validate(&self, page_size: usize) -> Result<()> {
        for (PageId { table, number }, data) in &self.writes {
            if data.len() != page_size {
                let len = data.len();
                return invalid(format!(
                    "the write to page {number} of table {table} has {len} bytes, but the page size is {page_size}"
                ));
            }
            if number.0 >= MAX_PAGES_PER_TABLE {
                return invalid(format!(
                    "page {number} is past the limit of {MAX_PAGES_PER_TABLE} pages in a table"
                ));
            }
        }
        match self.resizes.iter().find(|(_, count)| *count > MAX_PAGES_PER_TABLE) {
            Some((_, count)) => invalid(format!(
                "{count} pages are past the limit of {MAX_PAGES_PER_TABLE} in a table"
            )),
            None => Ok(()),
        }
    }
}

impl Condition {
    pub(super) fn table(&self) -> TableId {
        match *self {
            Self::Page(PageId { table, .. }, _) | Self::Table(table, _) | Self::Size(table, _) => {
                table
            }
        }
    }

    pub(super) fn check(&self, state: &State) -> Result<()> {
        let id = self.table();
        let table = state.tables.get(id)?;
        let failure = match *self {
            Self::Page(PageId { number, .. }, wanted) => {
                let found = table.pages.get(number).version();
                (found != wanted).then(|| {
                    format!("page {number} of table {id} has version {found}, not {wanted}")
                })
            }
            Self::Table(_, wanted) => (table.version != wanted)
                .then(|| format!("table {id} has version {}, not {wanted}", table.version)),
            Self::Size(_, wanted) => (table.page_count != wanted)
                .then(|| format!("table {id} has {} pages, not {wanted}", table.page_count)),
        };
        failure.map_or(Ok(()), |failure| Err(Error::Conflict(failure)))
    }
}

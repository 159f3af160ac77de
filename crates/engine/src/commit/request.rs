//! A commit's request: its writes, resizes, discards, conditions and key.

use std::ops::Range;

use bytes::Bytes;

use super::keys::IdempotencyKey;
use crate::{
    ConditionKind, Durability, FailedCondition, MAX_PAGES_PER_TABLE, PageId, PageNo, Result,
    TableId, Version, error::invalid, map::TableState,
};

#[derive(Clone, Copy, Debug)]
pub(super) enum Condition {
    Page(PageId, Version),
    Table(TableId, Version),
    Size(TableId, u64),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Resize {
    pub(super) table: TableId,
    pub(super) page_count: u64,
    pub(super) length: Option<u64>,
}

/// Changes that happen together or not at all.
///
/// In order: the key is looked up, conditions are checked, resizes are applied, then discards, then
/// writes.
#[derive(Clone, Debug, Default)]
pub struct Commit {
    pub(super) writes: Vec<(PageId, Bytes)>,
    pub(super) conditions: Vec<Condition>,
    pub(super) resizes: Vec<Resize>,
    pub(super) discards: Vec<(TableId, Range<u64>)>,
    pub(super) began_at: Option<Version>,
    pub(super) durability: Durability,
    pub(super) key: IdempotencyKey,
}

impl Commit {
    /// Replaces a whole page. Writing past the end grows the table; skipped pages take no space.
    pub fn write(&mut self, table: TableId, page: PageNo, data: impl Into<Bytes>) -> &mut Self {
        self.writes.push((PageId { table, number: page }, data.into()));
        self
    }

    /// Sets a table's page count. Truncated pages count as never written.
    pub fn resize(&mut self, table: TableId, page_count: u64) -> &mut Self {
        self.resizes.push(Resize { table, page_count, length: None });
        self
    }

    /// Like [`resize`](Self::resize), and gives the table a length in bytes, which must end within the last
    /// page. A later resize removes the length, and so does a write of anything but zeros past it.
    pub fn resize_to_length(&mut self, table: TableId, page_count: u64, length: u64) -> &mut Self {
        self.resizes.push(Resize { table, page_count, length: Some(length) });
        self
    }

    /// Makes pages unwritten, so that they read as zeros and take no space. The page count stays.
    pub fn discard(&mut self, table: TableId, pages: Range<u64>) -> &mut Self {
        self.discards.push((table, pages));
        self
    }

    /// Requires that no table which the commit names has been replaced after this version.
    pub fn began_at(&mut self, version: Version) -> &mut Self {
        self.began_at = Some(version);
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
    /// the original's version. Another commit under that key gets
    /// [`KeyReused`](crate::Error::KeyReused).
    pub fn idempotency_key(&mut self, key: impl Into<Bytes>) -> &mut Self {
        self.key.bytes = key.into();
        self
    }

    /// Marks a retry, with a version seen before the first attempt. If keys newer than that version have
    /// been forgotten, an unknown key gives [`OutcomeForgotten`](crate::Error::OutcomeForgotten).
    pub fn resend_after(&mut self, version: Version) -> &mut Self {
        self.key.resend_after = Some(version);
        self
    }

    /// The tables that the conditions, the resizes and the discards name.
    pub(super) fn tables(&self) -> impl Iterator<Item = TableId> {
        let required = self.conditions.iter().map(Condition::table);
        let resized = self.resizes.iter().map(|resize| resize.table);
        required.chain(resized).chain(self.discards.iter().map(|(table, _)| *table))
    }

    /// How many conditions, resizes and discards there are.
    pub(super) fn items(&self) -> usize {
        self.conditions.len() + self.resizes.len() + self.discards.len()
    }

    /// The pages that each resize and each discard may remove.
    pub(super) fn removals(&self) -> impl Iterator<Item = (TableId, Range<u64>)> {
        let truncations =
            self.resizes.iter().map(|resize| (resize.table, resize.page_count..u64::MAX));
        truncations.chain(self.discards.iter().cloned())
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
        for &Resize { table, page_count, length } in &self.resizes {
            if page_count > MAX_PAGES_PER_TABLE {
                return invalid(format!(
                    "{page_count} pages are past the limit of {MAX_PAGES_PER_TABLE} in a table"
                ));
            }
            let Some(length) = length else { continue };
            let needed = length.div_ceil(page_size as u64);
            if needed != page_count {
                return invalid(format!(
                    "a length of {length} bytes needs a page count of {needed}, but table {table} is resized to {page_count}"
                ));
            }
        }
        Ok(())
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

    /// `None` if the condition holds for `table`.
    pub(super) fn failure(&self, table: &TableState) -> Option<FailedCondition> {
        let (kind, expected, actual) = match *self {
            Self::Page(PageId { number, .. }, expected) => {
                let actual = table.pages.get(number).page_version(table.replaced_at);
                (ConditionKind::PageVersion(number), expected.0, actual.0)
            }
            Self::Table(_, expected) => (ConditionKind::TableVersion, expected.0, table.version.0),
            Self::Size(_, expected) => (ConditionKind::PageCount, expected, table.page_count),
        };
        (expected != actual).then(|| FailedCondition::new(kind, table.id, expected, actual))
    }
}

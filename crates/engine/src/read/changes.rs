//! What has happened to a table since a version, for clients that cache its pages.

use super::Reader;
use crate::{PageNo, Result, TableId, Version};

/// The pages of a table that may differ from what they were at an earlier version.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// A truncation may have removed the pages from this number on, even if the table has grown again.
    pub cut_to: Option<u64>,
    /// The pages that were written, in order, each with its current version.
    pub written: Vec<(PageNo, Version)>,
}

impl Reader<'_> {
    /// What commits after `since` did to a table. Reads no disk, and unchanged pages cost nothing.
    ///
    /// `None` means that any page may differ: more than `limit` were written, the table was emptied or
    /// made by a fork, `since` is in the future, or the store has not seen every commit after `since`.
    pub fn changes(&self, table: TableId, since: Version, limit: usize) -> Result<Option<Changes>> {
        self.context.monitor.check()?;
        let view = self.open_view();
        let table = view.get(table)?;
        if since > view.version() {
            return Ok(None);
        }
        if table.version <= since {
            return Ok(Some(Changes::default()));
        }
        let cut_to = table.truncations.shortest_after(since);
        if since < view.history_start() || cut_to == Some(0) {
            return Ok(None);
        }
        let written = table.pages.newer_than(since, 0..u64::MAX).take(limit.saturating_add(1));
        let written: Vec<_> = written.map(|(page, entry)| (page, entry.version())).collect();
        Ok((written.len() <= limit).then_some(Changes { cut_to, written }))
    }
}

//! The ids and values that eeva's client, engine and eviction policies share.

#![forbid(unsafe_code)]

mod conflict;
mod history;

use std::{collections::BTreeMap, fmt};

pub use conflict::{ConditionKind, Conflict, FailedCondition};
pub use history::{EventKind, History, Moment, Stamp, TableEvent, time_of, unix_millis};
use serde::Serialize;

/// Identifies a table within one store. Ids are never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct TableId(pub u32);

/// A page's number in its table, from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageNo(pub u64);

/// Identifies a page within one store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId {
    /// The page's table.
    pub table: TableId,
    /// The page's number in that table.
    pub number: PageNo,
}

/// A commit's sequence number. A page's version is that of the last commit that wrote it or
/// replaced its table, or 0 if the page is unwritten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Version(pub u64);

impl fmt::Display for TableId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for PageNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Why a page is wanted. The eviction policy rewards the two differently.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// An index or point look-up.
    #[default]
    Get,
    /// Part of a sequential pass.
    Scan,
}

/// The kind of an access.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    /// An index or point look-up.
    Get,
    /// Part of a sequential pass.
    Scan,
    /// A write of the whole page.
    Write,
}

impl Op {
    /// The name used in traces and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Op::Get => "get",
            Op::Scan => "scan",
            Op::Write => "write",
        }
    }
}

impl From<Access> for Op {
    fn from(access: Access) -> Op {
        match access {
            Access::Get => Op::Get,
            Access::Scan => Op::Scan,
        }
    }
}

/// A table as it was when looked up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Table {
    /// The id by which reads and commits name the table. Never 0, and never reused.
    pub id: TableId,
    /// The name, which is unique in the store.
    pub name: String,
    /// The number of pages, counting those never written.
    pub page_count: u64,
    /// The last commit that changed the table.
    pub version: Version,
    /// The fork family: the id of the table from which this table descends by forks, or its own.
    pub family: TableId,
    /// The table that this one was last forked or replaced from, which may be gone.
    pub parent: Option<TableId>,
    /// The commit that last replaced the table's contents, or its parent's before the fork, or 0. No written
    /// page has a lower version.
    pub replaced_at: Version,
    /// The length in bytes, if the table ends within its last page.
    pub length: Option<u64>,
}

impl Table {
    #[doc(hidden)]
    pub fn new(id: TableId, name: String, pages: u64, version: Version, family: TableId) -> Self {
        Self {
            id,
            name,
            page_count: pages,
            version,
            family,
            parent: None,
            replaced_at: Version(0),
            length: None,
        }
    }

    /// The table's size in bytes: its [`length`](Self::length), or else its whole pages.
    pub fn bytes(&self, page_size: usize) -> u64 {
        self.length.unwrap_or(self.page_count.saturating_mul(page_size as u64))
    }
}

/// How many unshared pages each table and each named snapshot has, which dropping it would free.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// For every table.
    pub tables: BTreeMap<TableId, u64>,
    /// For every named snapshot, by its version.
    pub snapshots: BTreeMap<Version, u64>,
}

/// How far a compaction has come, or what it did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Compaction {
    /// Pages moved so far.
    pub moved_pages: u64,
    /// An estimate of the pages that the whole compaction will move.
    pub total_pages: u64,
    /// The size of the data file and the WAL together, when the compaction began.
    pub bytes_before: u64,
    /// Their size now.
    pub bytes_after: u64,
    /// Old page images that open snapshots keep. They can't be moved, so they may hold space back.
    pub held_pages: u64,
    /// Pages that could not be read, and so stay where they are.
    pub damaged_pages: u64,
}

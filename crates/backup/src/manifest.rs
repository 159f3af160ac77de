//! The manifest of a backup: every table, and the location of each of its pages.

use std::{collections::HashSet, fmt};

use serde::{Deserialize, Serialize};

use crate::names::{ManifestName, format_time};

/// The most page data in a chunk.
pub(crate) const CHUNK_BYTES: usize = 8 << 20;

pub(crate) const FORMAT_VERSION: u32 = 4;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    // Format 1 lacks these three.
    pub(crate) format: Option<u32>,
    pub(crate) store_id: Option<String>,
    pub(crate) time: Option<String>,
    pub(crate) version: u64,
    pub(crate) page_size: usize,
    pub(crate) chunks: Vec<Chunk>,
    /// In id order.
    pub(crate) tables: Vec<Table>,
    /// Oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) snapshots: Vec<NamedSnapshot>,
    /// The checksum of the last old chunk that this backup read back. The next resumes after it.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(crate) verified_through: String,
}

/// A page that a backup lacks because the server could not read it. A shared page is listed once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct LostPage {
    /// The table's name.
    pub table: String,
    /// The page number.
    pub page: u64,
    /// The named snapshot that holds the table, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snapshot: Option<String>,
}

impl fmt::Display for LostPage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "page {} of table {:?}", self.page, self.table)?;
        self.snapshot.as_ref().map_or(Ok(()), |name| write!(f, " in snapshot {name:?}"))
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct NamedSnapshot {
    pub(crate) name: String,
    pub(crate) version: u64,
    pub(crate) created_unix_seconds: u64,
    /// In id order.
    pub(crate) tables: Vec<Table>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub(crate) checksum: String,
    /// The compressed size.
    pub(crate) bytes: u64,
    /// One for each page. Empty in format 1. Only the low 32 bits for a lost page, and in format 2.
    #[serde(default)]
    pub(crate) page_checksums: Vec<u64>,
    /// The offsets, in order, at which zeros stand for a page that could not be read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) lost: Vec<u32>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Table {
    pub(crate) id: u32,
    pub(crate) name: String,
    pub(crate) page_count: u64,
    pub(crate) version: u64,
    /// The fork family. Absent if equal to `id`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) family: Option<u32>,
    /// The table that this one was last forked or replaced from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) parent: Option<u32>,
    /// The commit that last replaced the table's contents. Absent if none has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) replaced_at: Option<u64>,
    /// The length in bytes, if the table ends within its last page.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) length: Option<u64>,
    /// An earlier family member, as an index into [`Manifest::all_tables`]. This table inherits
    /// that member's pages, except for `runs`, `cleared` and pages from `page_count` on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) like: Option<usize>,
    /// In page order.
    pub(crate) runs: Vec<Run>,
    /// Ranges of unwritten pages, as (first page, count).
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) cleared: Vec<(u64, u64)>,
}

/// A table from its creation or a replacement until the next replacement. Within one incarnation, a
/// page's number and its image's version identify its bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Incarnation {
    table: u32,
    replaced_at: u64,
}

impl Incarnation {
    pub(crate) const MAX: Self = Self { table: u32::MAX, replaced_at: u64::MAX };

    pub(crate) fn of(table: &eeva_client::Table) -> Self {
        Self { table: table.id.0, replaced_at: table.replaced_at.0 }
    }
}

/// Pages of one version that are consecutive both in their table and in a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(u64, u32, u64, u32, u32)", into = "(u64, u32, u64, u32, u32)")]
pub(crate) struct Run {
    pub(crate) first_page: u64,
    pub(crate) pages: u32,
    /// The commit that wrote the images, even if the table has been replaced since.
    pub(crate) version: u64,
    /// An index into the manifest's chunks.
    pub(crate) chunk: u32,
    /// The run's offset in the chunk, in pages.
    pub(crate) offset: u32,
}

impl From<(u64, u32, u64, u32, u32)> for Run {
    fn from((first_page, pages, version, chunk, offset): (u64, u32, u64, u32, u32)) -> Self {
        Self { first_page, pages, version, chunk, offset }
    }
}

impl From<Run> for (u64, u32, u64, u32, u32) {
    fn from(Run { first_page, pages, version, chunk, offset }: Run) -> Self {
        (first_page, pages, version, chunk, offset)
    }
}

impl Manifest {
    /// Format 1 records no time, so the object's modification time is used.
    pub(crate) fn time_taken(&self, name: &ManifestName) -> String {
        self.time.clone().unwrap_or_else(|| format_time(name.modified))
    }

    /// The tables of each named snapshot in turn, then the store's current tables.
    pub(crate) fn all_tables(&self) -> impl Iterator<Item = &Table> {
        self.snapshots.iter().flat_map(|named| &named.tables).chain(&self.tables)
    }

    pub(crate) fn all_tables_mut(&mut self) -> impl Iterator<Item = &mut Table> {
        self.snapshots.iter_mut().flat_map(|named| &mut named.tables).chain(&mut self.tables)
    }

    /// For each chunk, which pages some table refers to. Each list ends at the last such page.
    pub(crate) fn needed_pages(&self) -> Vec<Vec<bool>> {
        let mut needed = vec![Vec::new(); self.chunks.len()];
        for run in self.all_tables().flat_map(|table| &table.runs) {
            let chunk = &mut needed[run.chunk as usize];
            chunk.resize(chunk.len().max(run.end_offset()), false);
            chunk[run.offset as usize..run.end_offset()].fill(true);
        }
        needed
    }

    /// Counts the written pages, a shared page once.
    pub(crate) fn pages(&self) -> u64 {
        self.needed_pages().into_iter().flatten().map(u64::from).sum()
    }

    pub(crate) fn lost_pages(&self) -> Vec<LostPage> {
        let named = self.snapshots.iter().map(|named| (Some(&named.name), &named.tables));
        let mut lost = Vec::new();
        let mut seen = HashSet::new();
        for (snapshot, tables) in named.chain([(None, &self.tables)]) {
            for table in tables {
                for run in &table.runs {
                    for (page, offset) in run.lost_pages(&self.chunks[run.chunk as usize]) {
                        if seen.insert((run.chunk, offset)) {
                            let table = table.name.clone();
                            let snapshot = snapshot.cloned();
                            lost.push(LostPage { table, page, snapshot });
                        }
                    }
                }
            }
        }
        lost
    }

    /// Finds a defect that would make the rest of the crate index out of bounds or misread pages.
    pub(crate) fn find_defect(&self) -> Option<&'static str> {
        let mut runs = self.all_tables().flat_map(|table| &table.runs);
        let mut likes = self.all_tables().map(|table| table.like).enumerate();
        if !(4096..=65_536).contains(&self.page_size) {
            Some("its page size is impossible")
        } else if runs.any(|run| {
            run.chunk as usize >= self.chunks.len()
                || run.end_offset() > CHUNK_BYTES / self.page_size
        }) {
            Some("a run is outside its chunk")
        } else if likes.any(|(index, like)| like.is_some_and(|like| like >= index)) {
            Some("a table is like one that does not come before it")
        } else {
            None
        }
    }
}

pub(crate) fn stored_bytes<'a>(chunks: impl IntoIterator<Item = &'a Chunk>) -> u64 {
    chunks.into_iter().fold(0, |sum, chunk| sum.saturating_add(chunk.bytes))
}

impl Chunk {
    pub(crate) fn has_lost(&self, offset: u32) -> bool {
        self.lost.contains(&offset)
    }
}

impl Run {
    /// The run's lost pages, as (page number, offset). `chunk` is the run's chunk.
    fn lost_pages<'a>(&'a self, chunk: &'a Chunk) -> impl Iterator<Item = (u64, u32)> {
        chunk.lost.iter().filter_map(|&offset| {
            let index = offset.checked_sub(self.offset).filter(|index| *index < self.pages)?;
            Some((self.first_page.saturating_add(index.into()), offset))
        })
    }

    /// The offset in the chunk just past the run's last page.
    pub(crate) fn end_offset(&self) -> usize {
        self.offset as usize + self.pages as usize
    }
}

impl Table {
    /// Describes a table of the server, without its pages.
    pub(crate) fn without_pages(table: &eeva_client::Table) -> Self {
        Self {
            id: table.id.0,
            name: table.name.clone(),
            page_count: table.page_count,
            version: table.version.0,
            family: (table.family != table.id).then_some(table.family.0),
            parent: table.parent.map(|parent| parent.0),
            replaced_at: (table.replaced_at.0 > 0).then_some(table.replaced_at.0),
            length: table.length,
            ..Self::default()
        }
    }

    pub(crate) fn incarnation(&self) -> Incarnation {
        Incarnation { table: self.id, replaced_at: self.replaced_at.unwrap_or(0) }
    }

    pub(crate) fn family(&self) -> u32 {
        self.family.unwrap_or(self.id)
    }

    /// Records an unwritten page. Call in page order.
    pub(crate) fn clear(&mut self, page: u64) {
        match self.cleared.last_mut() {
            Some((first, pages)) if *first + *pages == page => *pages += 1,
            _ => self.cleared.push((page, 1)),
        }
    }

    /// Appends a run of one page, extending the last run if possible. Call in page order.
    pub(crate) fn push(&mut self, page: Run) {
        let continues = |last: &Run| {
            (last.version, last.chunk) == (page.version, page.chunk)
                && last.first_page + u64::from(last.pages) == page.first_page
                && last.offset.checked_add(last.pages) == Some(page.offset)
        };
        match self.runs.last_mut() {
            Some(last) if continues(last) => last.pages += 1,
            _ => self.runs.push(page),
        }
    }
}

//! The client-side page cache.
//!
//! The cache never guesses that a page is fresh. Each cached image is known to be valid for a range
//! of the store's versions, and is served only to snapshots within that range. Every `Begin`
//! reports which pages have changed, which extends the range of the table's other pages to the new
//! snapshot. Replies may arrive late and in any order.
//!
//! The cache is in memory only. Its pages belong to one run of a server, so none is served to a
//! snapshot opened after a restart or a failover.

mod frames;
mod table;
#[cfg(test)]
mod tests;

use std::{cmp::Reverse, fmt, sync::Arc};

use eeva_policy::Op;
use eeva_proto::Write;
use eeva_types::{TableId, Version};
use foldhash::HashMap;
use parking_lot::Mutex;

use self::{
    frames::{Frames, Image},
    table::CachedTable,
};
use crate::{Access, Page, TableChanges};

/// Past this many tables, the least recently used table is dropped from the cache.
const MAX_TABLES: usize = 1024;
/// A bound on the recent writes that all tables together remember.
const MAX_REMEMBERED_CHANGES: usize = 16 * 1024;

/// Pages that a client's transactions share, up to a size. Clones are one cache, which may serve any
/// number of clients and stores.
///
/// The cache changes nothing that a transaction sees: each asks at its start what has changed, and
/// a page is served only to snapshots that are known to show it. EEvA-Seq chooses what to evict.
///
/// ```
/// use eeva_client::{Cache, Options};
///
/// let cache = Cache::new(64 << 20);
/// let options = Options::new("127.0.0.1:7411").cache(cache.clone());
/// assert_eq!(cache.stats().bytes, 0);
/// ```
#[derive(Clone)]
pub struct Cache(Arc<Mutex<CacheState>>);

/// What a [`Cache`] has done, and holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheStats {
    /// Pages served from the cache.
    pub hits: u64,
    /// Pages fetched because the cache lacked them.
    pub misses: u64,
    /// The size of the cached pages.
    pub bytes: u64,
}

/// A sequence of commits. Within one timeline, a version always stands for the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Timeline {
    /// Copies of a store's files share the store id, but no two runs of a server share a run id.
    pub run_id: u64,
    /// The version of a named or a past snapshot. It never advances, so it is cached apart from live
    /// tables.
    pub fixed: Option<Version>,
}

/// One table, as a snapshot shows it.
#[derive(Clone, Copy)]
pub(crate) struct TableAt {
    pub timeline: Timeline,
    pub table: TableId,
    pub version: Version,
}

type TableKey = (Timeline, TableId);

impl TableAt {
    fn key(self) -> TableKey {
        (self.timeline, self.table)
    }
}

#[derive(Default)]
struct CacheState {
    frames: Frames,
    tables: HashMap<TableKey, CachedTable>,
    /// The run id last seen at each address.
    runs: HashMap<String, u64>,
    remembered_changes: usize,
    tables_made: u32,
    /// Rises with each use of a table.
    clock: u64,
    stats: CacheStats,
}

impl Cache {
    /// A cache for up to this many bytes of pages. It takes memory only as it fills.
    pub fn new(bytes: u64) -> Self {
        let frames = Frames::new(usize::try_from(bytes).unwrap_or(usize::MAX));
        Self(Arc::new(Mutex::new(CacheState { frames, ..CacheState::default() })))
    }

    /// The cache's counters.
    pub fn stats(&self) -> CacheStats {
        let state = self.0.lock();
        CacheStats { bytes: state.frames.bytes as u64, ..state.stats }
    }

    /// Notes the run at `address`, and frees the previous run's pages: no new snapshot can use
    /// them.
    pub(crate) fn note_run(&self, address: &str, run_id: u64) {
        let mut state = self.0.lock();
        if state.runs.get(address) != Some(&run_id)
            && let Some(ended) = state.runs.insert(address.into(), run_id)
        {
            let dead = state.tables.keys().filter(|(timeline, _)| timeline.run_id == ended);
            for key in Vec::from_iter(dead.copied()) {
                state.forget(key);
            }
        }
    }

    /// Up to `limit` of the cached tables, most recently used first.
    pub(crate) fn recent_tables(&self, timeline: Timeline, limit: usize) -> Vec<TableId> {
        let state = self.0.lock();
        let cached = state.tables.iter().filter(|(key, _)| key.0 == timeline);
        let mut tables =
            Vec::from_iter(cached.map(|((_, id), table)| (Reverse(table.last_used), *id)));
        tables.sort_unstable();
        tables.into_iter().take(limit).map(|(_, id)| id).collect()
    }

    /// A table's validated version, and the client's later commits whose pages are cached.
    pub(crate) fn validated(&self, timeline: Timeline, id: TableId) -> Option<(Version, Vec<u64>)> {
        self.0.lock().tables.get(&(timeline, id)).map(CachedTable::validated)
    }

    /// Applies the changes between `since` and the snapshot. `since` is `None` if the server was
    /// not asked about any version.
    pub(crate) fn catch_up(&self, at: TableAt, since: Option<Version>, changes: &TableChanges) {
        let mut state = self.0.lock();
        if changes.table.is_none() {
            return state.forget(at.key());
        }
        state.ensure_table(at);
        let CacheState { frames, tables, remembered_changes, .. } = &mut *state;
        let Some(table) = tables.get_mut(&at.key()) else { return };
        table.catch_up(frames, at.version, since, changes);
        *remembered_changes += changes.written.len();
        if *remembered_changes > MAX_REMEMBERED_CHANGES {
            *remembered_changes = 0;
            for table in tables.values_mut() {
                table.forget_changes();
            }
        }
    }

    pub(crate) fn get(&self, at: TableAt, number: u64, access: Access) -> Option<Page> {
        let CacheState { frames, tables, clock, stats, .. } = &mut *self.0.lock();
        let table = tables.get_mut(&at.key())?;
        *clock += 1;
        table.last_used = *clock;
        let Image { version, data, .. } = table.get(frames, number, at.version, access.into())?;
        stats.hits += 1;
        Some(Page {
            number,
            version: *version,
            checksum: None,
            image: None,
            image_version: None,
            data: data.clone(),
        })
    }

    /// Adds pages that were read after a miss.
    pub(crate) fn add_missed(&self, at: TableAt, pages: &[Page], access: Access) {
        self.0.lock().stats.misses += pages.len() as u64;
        self.add(at, pages, access);
    }

    /// Adds pages that the snapshot shows.
    pub(crate) fn add(&self, at: TableAt, pages: &[Page], access: Access) {
        for page in pages {
            let image = image_of(page.version, at.version, &page.data);
            let mut state = self.0.lock();
            state.ensure_table(at);
            state.admit(at.key(), page.number, image, access.into());
        }
    }

    /// Adds a commit's writes to tables already cached, unless they would evict most of the cache.
    pub(crate) fn add_commit(&self, timeline: Timeline, version: Version, writes: &[Write]) {
        let bytes: usize = writes.iter().map(|write| write.data.len()).sum();
        let mut state = self.0.lock();
        if bytes > state.frames.max_bytes / 2 {
            return;
        }
        // Under one lock, or a page that is written twice could be seen in between.
        for write in writes {
            let key = (timeline, TableId(write.table));
            let Some(table) = state.tables.get_mut(&key) else { continue };
            table.note_own_commit(version);
            state.admit(key, write.page, image_of(version, version, &write.data), Op::Write);
        }
    }
}

fn image_of(version: Version, seen_at: Version, data: &[u8]) -> Image<&[u8]> {
    // An unwritten page may have had data until a truncation or a discard just before `seen_at`.
    let valid_from = if version == Version(0) { seen_at } else { version };
    Image { version, valid_from, valid_through: seen_at, data }
}

impl CacheState {
    fn ensure_table(&mut self, at: TableAt) {
        if self.tables.contains_key(&at.key()) {
            return;
        }
        if self.tables.len() >= MAX_TABLES {
            let oldest = self.tables.iter().min_by_key(|(_, table)| table.last_used);
            if let Some((&key, _)) = oldest {
                self.forget(key);
            }
        }
        self.tables_made = self.tables_made.wrapping_add(1);
        self.clock += 1;
        self.tables.insert(at.key(), CachedTable::new(self.tables_made, at.version, self.clock));
    }

    fn forget(&mut self, key: TableKey) {
        if let Some(table) = self.tables.remove(&key) {
            table.free(&mut self.frames);
        }
    }

    fn admit(&mut self, key: TableKey, number: u64, image: Image<&[u8]>, op: Op) {
        let Some(table) = self.tables.get_mut(&key) else { return };
        if !table.offer(&mut self.frames, number, image, op) {
            return;
        }
        let request = table.request(number, op);
        let evicted = |(key, number): (TableKey, u64)| {
            if let Some(table) = self.tables.get_mut(&key) {
                table.frames.remove(&number);
            }
        };
        if let Some(frame) = self.frames.admit((key, number), image, &request, evicted)
            && let Some(table) = self.tables.get_mut(&key)
        {
            table.frames.insert(number, frame);
        }
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cache").field(&self.stats()).finish()
    }
}

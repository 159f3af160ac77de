//! Pages kept in the client, and the proof that they are still right.
//!
//! The cache never decides that a page is fresh. Each page is known to be right for a range of the
//! store's versions, and serves only snapshots within it. Every `Begin` says what has changed, which
//! extends the range of all the other pages to its snapshot.

mod frames;
mod table;
#[cfg(test)]
mod tests;

use std::{
    cmp::Reverse,
    fmt,
    panic::{RefUnwindSafe, UnwindSafe},
    sync::Arc,
};

use eeva_policy::Op;
use eeva_proto::Write;
use foldhash::HashMap;
use parking_lot::Mutex;

use self::{
    frames::{Frames, Image},
    table::CachedTable,
};
use crate::{Access, Page, TableChanges, TableId, Version};

/// Past this, the table that was used longest ago is forgotten.
const MAX_TABLES: usize = 1024;
/// The changes that all tables remember between them.
const MAX_REMEMBERED_CHANGES: usize = 16 * 1024;

/// Pages that a client's transactions share, up to a size. Clones are one cache, which may serve any
/// number of clients and stores.
///
/// It changes nothing that a transaction sees. Beginning one also asks what has changed, and a page is
/// served only to snapshots that are known to show it. EEvA-Seq chooses what to evict.
///
/// ```
/// use eeva_client::{Cache, Options};
///
/// let cache = Cache::new(64 << 20);
/// let options = Options::new("127.0.0.1:7411").cache(cache.clone());
/// assert_eq!(cache.stats().bytes, 0);
/// ```
#[derive(Clone)]
pub struct Cache(Arc<Mutex<Contents>>);

// No code of a caller's runs under its lock, so no panic of theirs can leave it half changed.
impl UnwindSafe for Cache {}
impl RefUnwindSafe for Cache {}

/// What a [`Cache`] has done, and holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheStats {
    /// Pages that it has served.
    pub hits: u64,
    /// Pages that were fetched because it lacked them.
    pub misses: u64,
    /// The size of the pages in it now.
    pub bytes: u64,
}

/// Within one of these, a version stands for the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct History {
    /// Copies of a store's files share its id, but no two runs of a server share this.
    pub run_id: u64,
    /// A named snapshot stays behind, so it is kept apart from the tables that move on.
    pub named: Option<Version>,
}

/// One table, as a snapshot shows it.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub history: History,
    pub table: TableId,
    pub version: Version,
}

type Key = (History, TableId);

impl Moment {
    fn key(self) -> Key {
        (self.history, self.table)
    }
}

struct Contents {
    frames: Frames,
    tables: HashMap<Key, CachedTable>,
    /// The run last met at each address.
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
        Self(Arc::new(Mutex::new(Contents {
            frames: Frames::new(usize::try_from(bytes).unwrap_or(usize::MAX)),
            tables: HashMap::default(),
            runs: HashMap::default(),
            remembered_changes: 0,
            tables_made: 0,
            clock: 0,
            stats: CacheStats::default(),
        })))
    }

    /// Its counters.
    pub fn stats(&self) -> CacheStats {
        let contents = self.0.lock();
        CacheStats { bytes: contents.frames.bytes() as u64, ..contents.stats }
    }

    /// Frees the pages of an earlier run at this address, which no new snapshot can use.
    pub(crate) fn meet(&self, address: &str, run_id: u64) {
        let mut contents = self.0.lock();
        if contents.runs.get(address) != Some(&run_id)
            && let Some(ended) = contents.runs.insert(address.into(), run_id)
        {
            let dead = contents.tables.keys().filter(|(history, _)| history.run_id == ended);
            Vec::from_iter(dead.copied()).into_iter().for_each(|key| contents.forget(key));
        }
    }

    /// Up to `limit` of the tables that it has, most recently used first.
    pub(crate) fn recent_tables(&self, history: History, limit: usize) -> Vec<TableId> {
        let contents = self.0.lock();
        let own = contents.tables.iter().filter(|((of, _), _)| *of == history);
        let mut tables =
            Vec::from_iter(own.map(|((_, id), table)| (Reverse(table.last_used), *id)));
        tables.sort_unstable();
        tables.into_iter().take(limit).map(|(_, id)| id).collect()
    }

    /// The version up to which it knows of a table's changes, and the later commits that it has.
    pub(crate) fn known(&self, history: History, table: TableId) -> Option<(Version, Vec<u64>)> {
        self.0.lock().tables.get(&(history, table)).map(CachedTable::known)
    }

    /// Takes in what happened between `since` and the snapshot. `since` is `None` if the server was not
    /// asked about any version.
    pub(crate) fn catch_up(&self, at: Moment, since: Option<Version>, changes: &TableChanges) {
        let mut contents = self.0.lock();
        if changes.table.is_none() {
            return contents.forget(at.key());
        }
        contents.make_table(at);
        let Contents { frames, tables, remembered_changes, .. } = &mut *contents;
        let Some(table) = tables.get_mut(&at.key()) else { return };
        table.catch_up(frames, at.version, since, changes);
        *remembered_changes += changes.written.len();
        if *remembered_changes > MAX_REMEMBERED_CHANGES {
            *remembered_changes = 0;
            tables.values_mut().for_each(CachedTable::forget_changes);
        }
    }

    pub(crate) fn get(&self, at: Moment, number: u64, access: Access) -> Option<Page> {
        let Contents { frames, tables, clock, stats, .. } = &mut *self.0.lock();
        let table = tables.get_mut(&at.key())?;
        *clock += 1;
        table.last_used = *clock;
        let image = table.get(frames, number, at.version, op_of(access))?;
        stats.hits += 1;
        Some(Page {
            number,
            version: image.version,
            checksum: None,
            image: None,
            data: image.data.clone(),
        })
    }

    /// Keeps pages that were read because it lacked them.
    pub(crate) fn add_missed(&self, at: Moment, pages: &[Page], access: Access) {
        self.0.lock().stats.misses += pages.len() as u64;
        self.add(at, pages, access);
    }

    /// Keeps pages that the snapshot shows.
    pub(crate) fn add(&self, at: Moment, pages: &[Page], access: Access) {
        for page in pages {
            let image = image_of(page.version, at.version, &page.data);
            let mut contents = self.0.lock();
            contents.make_table(at);
            contents.admit(at.key(), page.number, image, op_of(access));
        }
    }

    /// Keeps what a commit wrote to the tables that it has, unless that would push most else out.
    pub(crate) fn add_commit(&self, history: History, version: Version, writes: &[Write]) {
        let bytes: usize = writes.iter().map(|write| write.data.len()).sum();
        let mut contents = self.0.lock();
        if bytes > contents.frames.max_bytes() / 2 {
            return;
        }
        // Under one lock, or a page that is written twice could be seen in between.
        for write in writes {
            let key = (history, TableId(write.table));
            let Some(table) = contents.tables.get_mut(&key) else { continue };
            table.note_own_commit(version);
            contents.admit(key, write.page, image_of(version, version, &write.data), Op::Write);
        }
    }
}

fn image_of(version: Version, seen_at: Version, data: &[u8]) -> Image<&[u8]> {
    // A page without a version may have had one until a cut just before.
    let from = if version == Version(0) { seen_at } else { version };
    Image { version, from, through: seen_at, data }
}

fn op_of(access: Access) -> Op {
    match access {
        Access::Get => Op::Get,
        Access::Scan => Op::Scan,
    }
}

impl Contents {
    fn make_table(&mut self, at: Moment) {
        if self.tables.contains_key(&at.key()) {
            return;
        }
        if self.tables.len() >= MAX_TABLES {
            let oldest = self.tables.iter().min_by_key(|(_, table)| table.last_used);
            oldest.map(|(key, _)| *key).into_iter().for_each(|key| self.forget(key));
        }
        (self.tables_made, self.clock) = (self.tables_made.wrapping_add(1), self.clock + 1);
        self.tables.insert(at.key(), CachedTable::new(self.tables_made, at.version, self.clock));
    }

    fn forget(&mut self, key: Key) {
        if let Some(table) = self.tables.remove(&key) {
            table.free(&mut self.frames);
        }
    }

    fn admit(&mut self, key: Key, number: u64, image: Image<&[u8]>, op: Op) {
        let Some(table) = self.tables.get_mut(&key) else { return };
        if !table.offer(&mut self.frames, number, image, op) {
            return;
        }
        let request = table.request(number, op);
        let evicted = |(key, number): (Key, u64)| {
            self.tables.get_mut(&key).into_iter().for_each(|table| table.note_evicted(number));
        };
        if let Some(frame) = self.frames.admit((key, number), image, &request, evicted)
            && let Some(table) = self.tables.get_mut(&key)
        {
            table.note_admitted(number, frame);
        }
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cache").field(&self.stats()).finish()
    }
}

//! The tables and the named snapshots at one version. A published state never changes.

use std::{ops::Range, sync::Arc, time::SystemTime};

use foldhash::HashMap;
use imbl::{OrdMap, Vector};

use super::{
    Change, ClearedRanges, Entry, MAX_PAGES_PER_TABLE, Move, Origin, RetainSettings, TableState,
    Tables, check_name,
    events::{self, Events},
    page_map::{GrowthMeter, MovedNodes},
};
use crate::{Error, PageId, Result, Stamp, TableId, Version, error::damaged};

/// What a table or a named snapshot adds to [`State::growth`], with the longest name.
pub(crate) const TABLE_WEIGHT: u64 = 23;

/// The most that a page adds to the growth if its table shares nothing: an entry, a leaf and a branch.
pub(crate) const PAGE_WEIGHT: u64 = 3;

pub(crate) struct NamedSnapshotState {
    pub(crate) name: Arc<str>,
    /// The commit that created the snapshot.
    pub(crate) version: Version,
    pub(crate) unix_seconds: u64,
    /// Set if this is a restore point.
    pub(crate) point: Option<RestorePoint>,
    pub(crate) tables: Tables,
}

/// When the tables of a restore point were the latest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RestorePoint {
    /// The last commit that changed them.
    pub(crate) stamp: Stamp,
    /// The time of the next change, whose commit made the restore point.
    pub(crate) until: SystemTime,
    /// That commit dropped, emptied or replaced a table.
    pub(crate) is_before_removal: bool,
}

/// Cloning takes constant time.
#[derive(Clone, Default)]
pub(crate) struct State {
    pub(crate) version: Version,
    pub(crate) last_table: u32,
    pub(crate) tables: Tables,
    /// The named snapshots and the restore points, by version.
    pub(crate) named: OrdMap<Version, Arc<NamedSnapshotState>>,
    pub(crate) skipped: SkippedVersions,
    pub(crate) events: Events,
    pub(crate) retain: RetainSettings,
    /// The last commit that changed a table. Known only while the store keeps restore points.
    pub(crate) last_change: Option<Stamp>,
    /// Rises by at least as much as the map's weight, and never falls.
    pub(crate) growth: u64,
    /// Every commit after this version was applied here, so the tables know what it has cleared.
    pub(crate) history_start: Version,
}

impl State {
    /// A page's entry in the page map. A page of a table that does not exist counts as never written.
    pub(crate) fn entry(&self, page: PageId) -> Entry {
        self.tables.get(page.table).map(|table| table.pages.get(page.number)).unwrap_or_default()
    }

    /// The named snapshots that clients see, oldest first.
    pub(crate) fn named_snapshots(&self) -> impl Iterator<Item = &Arc<NamedSnapshotState>> {
        self.named.values().filter(|named| named.point.is_none())
    }

    pub(crate) fn snapshot_named(&self, name: &str) -> Result<&Arc<NamedSnapshotState>> {
        check_name("snapshot", name)?;
        let found = self.named_snapshots().find(|named| *named.name == *name);
        found.ok_or_else(|| Error::NoSuchSnapshotName(name.into()))
    }

    pub(crate) fn table_at(&self, Origin { snapshot, table }: Origin) -> Result<&Arc<TableState>> {
        match snapshot {
            None => self.tables.get(table),
            Some(version) => {
                self.named.get(&version).ok_or(Error::NoSuchSnapshot)?.tables.get(table)
            }
        }
    }

    pub(super) fn newest_named(&self) -> Option<&NamedSnapshotState> {
        self.named.get_max().map(|(_, named)| &**named)
    }

    /// Applies one change, and returns the entry that a `Put` replaces. Commits validate their
    /// changes first, so only damage makes this fail.
    pub(crate) fn apply(&mut self, change: &Change) -> Result<Entry> {
        match *change {
            Change::Put { page, entry } if entry.is_written() => return self.set(page, entry),
            Change::Put { page, .. } => return impossible_page(page),
            Change::Inherit { table, ref pages } => {
                for &(number, entry) in pages {
                    self.set(PageId { table, number }, entry)?;
                }
            }
            Change::Name { table: id, version, ref name } => {
                let new = TableState { id, family: id, ..TableState::default() };
                let known = self.tables.get(id).map_or(new, |table| TableState::clone(table));
                let version = version.max(known.version);
                self.add(TableState { name: name.clone(), version, ..known })?;
            }
            Change::Fork { table: id, version, ref name, family, origin, parent, replaced_at } => {
                let name = name.clone();
                let fork = TableState {
                    id,
                    name,
                    version,
                    family,
                    parent,
                    replaced_at,
                    ..TableState::default()
                };
                self.fork(fork, origin)?;
            }
            Change::Drop { table } => {
                self.tables.remove(table);
                self.growth += 1;
            }
            Change::Resize { table, version, page_count, length } => {
                self.resize(table, version, page_count, length)?
            }
            Change::Discard { table, version, ref pages } => self.discard(table, version, pages)?,
            Change::Snapshot { version, ref name, unix_seconds } => {
                self.add_snapshot(version, name.clone(), unix_seconds, None)?
            }
            Change::RestorePoint { next, is_before_removal } => {
                // A missing stamp is no reason to refuse a store. The state was the latest just before.
                let before = Stamp { version: Version(next.version.0.saturating_sub(1)), ..next };
                let stamp = self.last_change.unwrap_or(before);
                let name = format!("restore point {}", stamp.version).into();
                let point = RestorePoint { stamp, until: next.time, is_before_removal };
                self.add_snapshot(next.version, name, 0, Some(point))?;
            }
            Change::Stamp(stamp) => self.last_change = Some(stamp),
            Change::Retain(retain) => {
                self.retain = retain;
                if retain.period.is_zero() {
                    self.last_change = None;
                }
                self.growth += 2;
            }
            Change::Event(ref event) => {
                self.events.push(event.clone());
                self.growth += events::weight(event);
            }
            Change::DropSnapshot { version } => _ = self.named.remove(&version),
            Change::ReserveIds { through } => self.last_table = self.last_table.max(through.0),
            Change::Skip { from, to } => {
                self.skipped.note(from, to);
                self.growth += 1;
            }
            Change::Move { family, ref moves } => self.move_images(family, moves),
            Change::Key { .. } => {}
        }
        Ok(Entry::default())
    }

    /// Adds a whole table, or replaces the one with its id.
    pub(crate) fn add(&mut self, table: TableState) -> Result<()> {
        let fits = table.id.0 > 0
            && table.family.0 > 0
            && table.replaced_at <= table.version
            && (Version(1)..=self.version).contains(&table.version)
            && table.page_count <= MAX_PAGES_PER_TABLE
            && table.pages.newer_than(table.version, 0..u64::MAX).next().is_none()
            && table.pages.newer_than(Version(0), table.page_count..u64::MAX).next().is_none();
        if !fits {
            let TableState { id, version, .. } = table;
            return damaged(format!("table {id} at version {version} does not fit"));
        }
        // In a restored store, nothing else records the ids of a family's or a parent's dropped table.
        let highest_id = table.id.max(table.family).max(table.parent.unwrap_or_default());
        self.last_table = self.last_table.max(highest_id.0);
        self.growth += TABLE_WEIGHT;
        self.tables.insert(table);
        Ok(())
    }

    fn add_snapshot(
        &mut self,
        version: Version,
        name: Arc<str>,
        unix_seconds: u64,
        point: Option<RestorePoint>,
    ) -> Result<()> {
        let newest = self.newest_named().map_or(Version(0), |named| named.version);
        if version <= newest || version > self.version {
            return damaged(format!("a snapshot at version {version} does not fit"));
        }
        let tables = self.tables.clone();
        let named = NamedSnapshotState { name, version, unix_seconds, point, tables };
        self.named.insert(version, Arc::new(named));
        self.growth += TABLE_WEIGHT;
        Ok(())
    }

    fn fork(&mut self, mut fork: TableState, origin: Option<Origin>) -> Result<()> {
        if let Some(origin) = origin {
            let source = self.table_at(origin).ok().filter(|source| source.family == fork.family);
            let Some(source) = source else {
                return damaged(format!("the source of the fork {} is missing", fork.id));
            };
            fork.page_count = source.page_count;
            fork.length = source.length;
            fork.pages = source.pages.clone();
            // Also when the origin is in a named snapshot, which the two may outlive.
            if self.tables.note_fork(origin.table, fork.version) {
                self.growth += TABLE_WEIGHT;
            }
        }

        fork.forked_at = fork.version;
        // The fork gains pages older than itself, so to a cache it counts as emptied and rewritten.
        fork.cleared = ClearedRanges::all_at(fork.version);
        self.add(fork)
    }

    fn resize(
        &mut self,
        id: TableId,
        version: Version,
        page_count: u64,
        length: Option<u64>,
    ) -> Result<()> {
        if page_count > MAX_PAGES_PER_TABLE {
            return damaged(format!("table {id} has {page_count} pages"));
        }
        let (table, mut meter) = self.touch(id, version)?;
        if page_count < table.page_count {
            table.cleared.note(version, page_count..u64::MAX);
            table.pages.clear(&(page_count..u64::MAX), &mut meter);
        }
        table.page_count = page_count;
        table.length = length;
        Ok(())
    }

    fn discard(&mut self, id: TableId, version: Version, pages: &Range<u64>) -> Result<()> {
        let (table, mut meter) = self.touch(id, version)?;
        if table.pages.newer_than(Version(0), pages.clone()).next().is_some() {
            table.cleared.note(version, pages.clone());
            table.pages.clear(pages, &mut meter);
        }
        Ok(())
    }

    fn set(&mut self, page: PageId, entry: Entry) -> Result<Entry> {
        if page.number.0 >= MAX_PAGES_PER_TABLE {
            return impossible_page(page);
        }
        let (table, mut meter) = self.touch(page.table, entry.version())?;
        if page.number.0 >= table.page_count {
            table.page_count = page.number.0 + 1;
            table.length = None;
        }
        Ok(table.pages.set(page.number, entry, &mut meter))
    }

    fn touch(
        &mut self,
        id: TableId,
        version: Version,
    ) -> Result<(&mut TableState, GrowthMeter<'_>)> {
        let named_at = self.newest_named().map_or(Version(0), |named| named.version);
        let table = if version <= self.version { self.tables.get_mut(id) } else { None };
        let Some(table) = table else {
            return damaged(format!("a change to table {id} at version {version} does not fit"));
        };
        if table.version < named_at {
            self.growth += TABLE_WEIGHT;
        }
        table.version = table.version.max(version);
        let shared_through = table.forked_at.max(named_at);
        Ok((table, GrowthMeter { shared_through, weight: &mut self.growth }))
    }

    fn move_images(&mut self, family: TableId, moves: &[Move]) {
        // Keeps the old nodes and tables alive, since they are identified by their addresses.
        let before = self.clone();
        let mut nodes = MovedNodes::default();
        let mut tables = HashMap::default();
        let mut edit = |table: &Arc<TableState>| {
            let moved = || match table.pages.moved(moves, &mut nodes) {
                pages if pages == table.pages => table.clone(),
                pages => Arc::new(TableState { pages, ..TableState::clone(table) }),
            };
            Arc::clone(tables.entry(Arc::as_ptr(table)).or_insert_with(moved))
        };
        let mut earlier = None;
        let has_family =
            |named: &&Arc<NamedSnapshotState>| named.tables.family_from(family) == Some(family);
        for named in before.named.values().filter(has_family) {
            let name = named.name.clone();
            let tables = named.tables.edited(family, earlier.as_ref(), &mut edit);
            earlier = Some((named.tables.clone(), tables.clone()));
            self.named
                .insert(named.version, Arc::new(NamedSnapshotState { name, tables, ..**named }));
        }
        self.tables = before.tables.edited(family, earlier.as_ref(), &mut edit);
    }
}

fn impossible_page<T>(page: PageId) -> Result<T> {
    damaged(format!("table {} has an impossible page", page.table))
}

/// Beyond this many, the oldest two ranges are joined, including the real versions between them.
const MAX_SKIPPED_RANGES: usize = 256;

/// The versions that recoveries have skipped. A client that knows one saw a commit that a crash lost.
/// Each range is held as the versions right before and right after it, oldest first.
#[derive(Clone, Default)]
pub(crate) struct SkippedVersions(Vector<(Version, Version)>);

impl SkippedVersions {
    pub(super) fn note(&mut self, from: Version, to: Version) {
        self.0.push_back((from, to));
        if self.0.len() > MAX_SKIPPED_RANGES
            && let Some((oldest, _)) = self.0.pop_front()
        {
            self.0[0].0 = oldest;
        }
    }

    pub(crate) fn contains(&self, version: Version) -> bool {
        self.iter().any(|(from, to)| from < version && version < to)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Version, Version)> {
        self.0.iter().copied()
    }
}

//! Making a store: an empty one, or one restored from a backup.

use std::{collections::HashSet, ops::Range, path::Path, sync::Arc, time::SystemTime};

use eeva_disk::{Disk, IoMode, OsDisk};
use eeva_pool::Slot;

use super::{
    directory::{create_and_lock_directory, explain_open_error, holds_store},
    load::claim_images,
};
use crate::{
    Error, MAX_PAGES_PER_TABLE, Options, PageNo, Result, TableId, Version,
    error::{IoContext, invalid, refused},
    file::{DataFile, FIRST_SLOT_OFFSET, SlotSet, SlotWriter, StoredMap, has_file},
    format::{
        DATA_FILE, FORMAT_VERSION, MAX_COUNTER, MapRoot, RESTORING_FILE, StoreId, Superblock,
        UNFINISHED_FILE, WAL_FILE, map_block, page_checksum,
    },
    map::{
        Change, ClearedRanges, Entry, MapSerializer, PageMap, State, TableState, Tables, check_name,
    },
    options::check_page_size,
    random::random_bytes,
    wal,
};

/// Makes an empty store in a directory that holds none.
pub(crate) fn create_empty(disk: Arc<dyn Disk>, page_size: usize, log_bytes: u64) -> Result<()> {
    if has_file(&*disk, RESTORING_FILE)? {
        return refused(
            "a restore into the directory did not finish; run it again, or empty the directory",
        );
    }
    Restore::on_disk(disk, UNFINISHED_FILE, page_size, log_bytes)?.finish()?;
    tracing::info!(page_size, "created a new, empty store");
    Ok(())
}

/// A page that a [`Restore`] has written, and that a fork family may share.
#[derive(Clone, Copy, Debug)]
pub struct StoredPage {
    slot: Slot,
    checksum: u32,
}

/// The pages of a table that is being restored. A clone shares them, also in the restored store.
#[derive(Clone, Debug, Default)]
pub struct RestoredPages(PageMap);

impl RestoredPages {
    /// Sets a page. Tables that share a stored page must give it the same number and the same version.
    pub fn set(&mut self, page: PageNo, version: Version, stored: StoredPage) -> Result<()> {
        if page.0 >= MAX_PAGES_PER_TABLE || version == Version(0) {
            return invalid(format!("no table can have page {page} at version {version}"));
        }
        self.0.set_unmetered(page, Entry::new(stored.slot, version, stored.checksum));
        Ok(())
    }

    /// Makes these pages unwritten.
    pub fn clear(&mut self, pages: Range<u64>) {
        self.0.clear_unmetered(&pages);
    }
}

/// The second copy of a block of the map lies this many slots after the first.
const COPY_DISTANCE: u64 = 16;

/// Builds a new store whose tables and pages have given ids and versions. Every method blocks.
///
/// Until [`finish`](Self::finish) returns, the directory can only be restored into again.
pub struct Restore {
    disk: Arc<dyn Disk>,
    /// The data file's name until the store is complete.
    name: &'static str,
    data: Arc<DataFile>,
    writer: SlotWriter,
    state: State,
    store_id: StoreId,
    slots: u64,
}

impl Restore {
    /// Starts a store in an empty or new directory. `version` is the version of the store's last commit.
    pub fn begin(directory: impl AsRef<Path>, page_size: usize, version: Version) -> Result<Self> {
        check_page_size(page_size)?;
        if version.0 >= MAX_COUNTER / 2 {
            return invalid(format!("version {version} is too high"));
        }
        let disk = Arc::new(create_and_lock_directory(directory.as_ref(), IoMode::Sync)?);
        Self::of_state(disk, page_size, State { version, ..State::default() })
    }

    pub(super) fn of_state(disk: Arc<dyn Disk>, page_size: usize, state: State) -> Result<Self> {
        if holds_store(&*disk)? {
            return refused("the directory already holds a store; choose an empty or new one");
        }
        let mut restore =
            Self::on_disk(disk, RESTORING_FILE, page_size, Options::default().log_bytes)?;
        restore.state = state;
        Ok(restore)
    }

    /// Frees the space of a restore that did not finish, if the directory has one. Empty files
    /// stay, so that the directory does not pass for a new store.
    pub fn discard(directory: impl AsRef<Path>) -> Result<()> {
        let directory = directory.as_ref();
        if !directory.join(RESTORING_FILE).exists() {
            return Ok(());
        }
        let disk = explain_open_error(OsDisk::open(directory, IoMode::Sync))?;
        if holds_store(&disk)? {
            return Ok(());
        }
        for name in [WAL_FILE, RESTORING_FILE] {
            disk.create(name).or_could_not("empty the unfinished restore")?;
        }
        Ok(())
    }

    fn on_disk(
        disk: Arc<dyn Disk>,
        name: &'static str,
        page_size: usize,
        log_bytes: u64,
    ) -> Result<Self> {
        let store_id = random_bytes()?;
        let create = || {
            // This file marks the WAL beside it as safe to replace, so its name must be durable first.
            let file = disk.create(name)?;
            disk.sync_directory()?;
            file.write_zeros(0, FIRST_SLOT_OFFSET)?;
            wal::format(&disk.create(WAL_FILE)?, &store_id, log_bytes)?;
            disk.sync_directory().map(|()| file)
        };
        let file = create().or_could_not("create the store's files")?;
        let data = Arc::new(DataFile::new(file, page_size));
        let writer = SlotWriter::new(data.clone(), data.max_run_pages());
        Ok(Self { disk, name, data, writer, state: State::default(), store_id, slots: 0 })
    }

    /// Adds a table whose pages are all unwritten.
    pub fn add_table(
        &mut self,
        id: TableId,
        name: &str,
        page_count: u64,
        version: Version,
    ) -> Result<()> {
        check_name("table", name)?;
        let taken = self.state.tables.get(id).is_ok() || self.state.tables.id_of(name).is_some();
        let in_range = id.0 > 0
            && page_count <= MAX_PAGES_PER_TABLE
            && (1..=self.state.version.0).contains(&version.0);
        if taken || !in_range {
            return invalid(format!("table {id}, {name:?}, does not fit the store being restored"));
        }
        self.state.add(TableState {
            id,
            name: name.into(),
            page_count,
            version,
            family: id,
            cleared: ClearedRanges::all_at(version),
            ..TableState::default()
        })
    }

    /// Sets these fields of [`Table`](crate::Table) for a table that was added.
    pub fn set_details(
        &mut self,
        table: TableId,
        parent: Option<TableId>,
        replaced_at: Version,
        length: Option<u64>,
    ) -> Result<()> {
        let added = TableState::clone(self.state.tables.get(table)?);
        let page_size = self.data.page_size() as u64;
        if length.is_some_and(|length| length.div_ceil(page_size) != added.page_count) {
            return invalid(format!(
                "the length of table {table} does not end within its last page"
            ));
        }
        self.state
            .add(TableState { parent, replaced_at, length, ..added })
            .map_err(damage_as_invalid)
    }

    /// Writes a page that is in no table yet.
    pub fn store_page(&mut self, data: &[u8]) -> Result<StoredPage> {
        if data.len() != self.data.page_size() {
            return invalid(format!(
                "{} bytes are not a page of the store being restored",
                data.len()
            ));
        }
        let slot = Slot(self.slots);
        self.slots += 1;
        self.writer.next(slot)?.copy_from_slice(data);
        Ok(StoredPage { slot, checksum: page_checksum(data) })
    }

    /// Stores a page whose bytes are lost. The page fails its checksum until it is written again.
    pub fn store_lost_page(&mut self) -> Result<StoredPage> {
        let stored = self.store_page(&vec![0; self.data.page_size()])?;
        Ok(StoredPage { checksum: !stored.checksum, ..stored })
    }

    /// Sets all the pages and the [family](crate::Table::family) of a table that was added.
    pub fn set_pages(
        &mut self,
        table: TableId,
        family: TableId,
        pages: &RestoredPages,
    ) -> Result<()> {
        let added = TableState::clone(self.state.tables.get(table)?);
        let forked_at = self.state.version;
        let table = TableState { family, forked_at, pages: pages.0.clone(), ..added };
        self.state.add(table).map_err(damage_as_invalid)
    }

    /// Turns the tables added so far into a named snapshot, and starts again with none. Snapshots
    /// come in the order of their versions, and the store's own tables last.
    pub fn add_snapshot(
        &mut self,
        name: &str,
        version: Version,
        created: SystemTime,
    ) -> Result<()> {
        check_name("snapshot", name)?;
        if self.state.snapshot_named(name).is_ok()
            || self.state.tables.iter().any(|table| table.version >= version)
        {
            return invalid(format!("the snapshot {name:?} does not fit the store being restored"));
        }
        let unix_seconds =
            created.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        let snapshot = Change::Snapshot { version, name: name.into(), unix_seconds };
        self.state.apply(&snapshot).map_err(damage_as_invalid)?;
        self.state.tables = Tables::default();
        Ok(())
    }

    fn write_map(&mut self) -> Result<MapRoot> {
        let first_copies = (self.slots..)
            .step_by(2 * COPY_DISTANCE as usize)
            .flat_map(|first| first..first + COPY_DISTANCE);
        let mut pairs = first_copies.map(|slot| [Slot(slot), Slot(slot + COPY_DISTANCE)]);
        let mut take = || pairs.next().ok_or(Error::DiskFull);
        let blocks = map_block::pack(MapSerializer::new(self.state.clone()), self.data.page_size());
        let mut map = StoredMap::default();
        map.extend(&self.data, blocks, &mut take)?;
        map.end_base();
        let root = map.write_index(&self.data, &mut take, &mut Vec::new())?;
        // The gaps between the copies are free slots, which must have disk space allocated too.
        let end = map.slots().max().map_or(self.slots, |last| last.0 + 1);
        let used: HashSet<_> = map.slots().collect();
        for gap in (self.slots..end).map(Slot).filter(|slot| !used.contains(slot)) {
            self.writer.next(gap)?.fill(0);
        }
        self.writer.flush().map(|()| root)
    }

    /// Makes the store durable, with a new store id.
    pub fn finish(mut self) -> Result<()> {
        self.writer.flush()?;
        let is_unshared = |table: &&Arc<TableState>| {
            self.state.family_members(table.family, Version(0)).nth(1).is_none()
        };
        for table in Vec::from_iter(self.state.tables.iter().filter(is_unshared).cloned()) {
            // What a table had before it was replaced may be shared in another family.
            let forked_at = table.replaced_at;
            self.state.add(TableState { forked_at, ..TableState::clone(&table) })?;
        }
        claim_images(&self.state, &mut SlotSet::new(self.slots)).map_err(damage_as_invalid)?;
        let root = self.write_map()?;
        let superblock = Superblock {
            format: FORMAT_VERSION,
            page_size: self.data.page_size(),
            store_id: self.store_id,
            generation: 1,
            version: self.state.version,
            version_limit: self.state.version,
            last_table: self.state.last_table,
            keys_forgotten_through: self.state.version,
            has_index: true,
            map: root,
            ..Superblock::default()
        };
        self.data.sync()?;
        (0..2).try_for_each(|copy| self.data.write_superblock(copy, &superblock))?;
        let renamed = self.disk.rename(self.name, DATA_FILE);
        renamed.and_then(|()| self.disk.sync_directory()).or_could_not("name the data file")
    }
}

/// What would be damage in a store is the caller's mistake in a restore.
fn damage_as_invalid(error: Error) -> Error {
    match error {
        Error::DamagedStore(what) => {
            Error::Invalid(format!("the store being restored is inconsistent: {what}"))
        }
        other => other,
    }
}

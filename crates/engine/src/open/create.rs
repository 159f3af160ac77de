//! Making a store: an empty one, or one restored from a backup.

use std::{path::Path, sync::Arc};

use eeva_disk::{Disk, IoMode, OsDisk};
use eeva_pool::Slot;

use super::directory::{create_and_lock_directory, explained, holds_store};
use crate::{
    Error, MAX_PAGES_PER_TABLE, Options, PageId, PageNo, Result, TableId, Version,
    error::IoContext,
    file::{
        Chain, DataFile, FIRST_SLOT_OFFSET, SlotWriter,
        format::{
            DATA_FILE, LOG_FILE, RESTORING_FILE, UNFINISHED_FILE, page_checksum,
            superblock::{FORMAT_VERSION, MAX_COUNTER, StoreId, Superblock},
        },
    },
    log,
    map::{Change, Entry, State, check_name},
    options::check_page_size,
    random::random_bytes,
};

/// Makes an empty store in a directory that holds none.
pub(crate) fn create_empty(disk: Arc<dyn Disk>, page_size: usize, log_bytes: u64) -> Result<()> {
    if disk.list().or_could_not("list the directory")?.iter().any(|name| name == RESTORING_FILE) {
        return Err(Error::Refused(
            "a restore into the directory did not finish; run it again, or empty the directory"
                .into(),
        ));
    }
    Restore::on_disk(disk, UNFINISHED_FILE, page_size, log_bytes)?.finish()?;
    tracing::info!(page_size, "created a new, empty store");
    Ok(())
}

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
    /// Starts a store in an empty or new directory. `version` is that of its last commit.
    pub fn begin(directory: impl AsRef<Path>, page_size: usize, version: Version) -> Result<Self> {
        check_page_size(page_size)?;
        if version.0 >= MAX_COUNTER / 2 {
            return Err(Error::Invalid(format!("version {version} is too high")));
        }
        let disk = Arc::new(create_and_lock_directory(directory.as_ref(), IoMode::Sync)?);
        if holds_store(&*disk)? {
            return Err(Error::Refused(
                "the directory already holds a store; choose an empty or new one".into(),
            ));
        }
        let mut restore =
            Self::on_disk(disk, RESTORING_FILE, page_size, Options::default().log_bytes)?;
        restore.state.version = version;
        Ok(restore)
    }

    /// Frees the space of a restore that did not finish, if the directory has one. Empty files
    /// stay, so that the directory does not pass for a new store.
    pub fn discard(directory: impl AsRef<Path>) -> Result<()> {
        let directory = directory.as_ref();
        if !directory.join(RESTORING_FILE).exists() {
            return Ok(());
        }
        let disk = explained(OsDisk::open(directory, IoMode::Sync))?;
        if holds_store(&disk)? {
            return Ok(());
        }
        let empty = |name| disk.create(name).map(drop);
        [LOG_FILE, RESTORING_FILE]
            .into_iter()
            .try_for_each(empty)
            .or_could_not("empty the unfinished restore")
    }

    fn on_disk(
        disk: Arc<dyn Disk>,
        name: &'static str,
        page_size: usize,
        log_bytes: u64,
    ) -> Result<Self> {
        let store_id = random_bytes()?;
        let create = || {
            // This name marks the log beside it as safe to replace, so it is durable first.
            let file = disk.create(name)?;
            disk.sync_directory()?;
            file.write_zeros(0, FIRST_SLOT_OFFSET)?;
            log::format(&disk.create(LOG_FILE)?, &store_id, log_bytes)?;
            disk.sync_directory().map(|()| file)
        };
        let file = create().or_could_not("create the store's files")?;
        let data = Arc::new(DataFile::new(file, page_size, Arc::default()));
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
        check_name(name)?;
        let taken = self.state.table(id).is_ok() || self.state.id_of(name).is_some();
        let in_range = id.0 > 0
            && page_count <= MAX_PAGES_PER_TABLE
            && (1..=self.state.version.0).contains(&version.0);
        if taken || !in_range {
            return Err(Error::Invalid(format!(
                "table {id}, {name:?}, does not fit the store being restored"
            )));
        }
        self.state
            .apply(&Change::Name { table: id, version, name: name.into() }, &mut Vec::new())?;
        self.state.apply(&Change::Resize { table: id, version, page_count }, &mut Vec::new())
    }

    /// Adds a page, in any order, to a table that was added.
    pub fn add_page(
        &mut self,
        table: TableId,
        page: PageNo,
        version: Version,
        data: &[u8],
    ) -> Result<()> {
        let found = self.state.table(table)?;
        let fits = data.len() == self.data.page_size()
            && page.0 < found.page_count
            && (1..=found.version.0).contains(&version.0)
            && found.pages.get(page).image().is_none();
        if !fits {
            return Err(Error::Invalid(format!(
                "page {page} does not fit table {table} of the store being restored"
            )));
        }
        let entry = Entry::new(Slot(self.slots), version, page_checksum(data));
        self.slots += 1;
        self.writer.next(entry.slot())?.copy_from_slice(data);
        self.state
            .apply(&Change::Put { page: PageId { table, number: page }, entry }, &mut Vec::new())
    }

    /// Makes the store durable, with a new store id.
    pub fn finish(mut self) -> Result<()> {
        self.writer.flush()?;
        let (mut chain, mut slots) = (Chain::default(), self.slots..);
        let changes = self.state.changes_since(Version(0), |_| None);
        chain.extend(&self.data, changes, || slots.next().map(Slot).ok_or(Error::DiskFull))?;
        let superblock = Superblock {
            format: FORMAT_VERSION,
            page_size: self.data.page_size(),
            store_id: self.store_id,
            generation: 1,
            version: self.state.version,
            version_limit: self.state.version,
            last_table: self.state.last_table,
            keys_forgotten_through: self.state.version,
            log_salt: 0,
            log_position: 0,
            map_blocks: chain.slots.len() as u64,
            last_map_block: chain.last,
        };
        self.data.sync()?;
        (0..2).try_for_each(|copy| self.data.write_superblock(copy, &superblock))?;
        let renamed = self.disk.rename(self.name, DATA_FILE);
        renamed.and_then(|()| self.disk.sync_directory()).or_could_not("name the data file")
    }
}

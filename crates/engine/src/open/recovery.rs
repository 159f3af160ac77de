//! Rebuilding the state from the last checkpoint and the WAL.

use std::{fmt, sync::Arc};

use eeva_disk::Disk;
use eeva_pool::Slot;
use foldhash::HashMap;

use super::load::{LoadedCheckpoint, claim_images};
use crate::{
    PageId, Result, Version,
    commit::PendingChanges,
    error::{IoContext, damaged},
    file::{DataFile, SlotSet, read_superblocks},
    format::{DATA_FILE, Decoded, LoggedPage, Mark, Superblock, WAL_FILE, record::Record},
    map::{Change, Entry},
    wal::{self, WalFile},
};

/// A store's files, and the checkpoint to start from.
pub(crate) struct StoreFiles {
    pub(crate) data: Arc<DataFile>,
    pub(crate) wal: WalFile,
    pub(crate) superblock: Superblock,
    copies: [Decoded; 2],
}

impl StoreFiles {
    pub(crate) fn open(disk: &dyn Disk) -> Result<Self> {
        let file = disk.open(DATA_FILE).or_could_not("open the data file")?;
        let copies = read_superblocks(&file)?;
        let superblock = Superblock::newest(&copies)?;
        let wal = WalFile::open(disk, &superblock.store_id)?;
        let data = Arc::new(DataFile::new(file, superblock.page_size));
        Ok(Self { data, wal, superblock, copies })
    }

    /// The later of the two marks. One unreadable copy is no reason to refuse a store.
    fn mark(&self) -> Result<Option<Mark>> {
        match [0, 1].map(|copy| self.data.read_mark(copy, self.superblock.log_salt)) {
            [Err(error), Err(_) | Ok(None)] | [Ok(None), Err(error)] => Err(error),
            copies => Ok(copies.into_iter().flatten().flatten().max()),
        }
    }

    /// How many deltas in the WAL have each slot as their base.
    pub(super) fn count_bases(&self) -> Result<HashMap<Slot, usize>> {
        let Superblock { log_salt, log_position, page_size, .. } = self.superblock;
        let mut uses = HashMap::default();
        if self.superblock.was_closed() {
            return Ok(uses);
        }
        wal::replay(&self.wal, log_salt, log_position, |mut record| {
            // Recovery itself reports damaged records.
            while let Ok(page) = record.next_page(page_size) {
                if let LoggedPage::Delta { base: Some(base), .. } = page {
                    *uses.entry(base).or_default() += 1;
                }
            }
            Ok(())
        })?;
        Ok(uses)
    }

    pub(crate) fn unreadable_superblocks(&self) -> impl Iterator<Item = usize> {
        (0..2).filter(|&copy| !matches!(self.copies[copy], Decoded::Valid(_)))
    }

    /// Makes both copies name the same durable checkpoint, before any slot is written.
    pub(crate) fn repair_superblocks(&self) -> Result<()> {
        // What a killed process wrote may be visible without being durable.
        self.data.sync()?;
        for copy in self.unreadable_superblocks() {
            tracing::warn!("repairing superblock {copy}");
        }
        let is_current = |copy: usize| matches!(&self.copies[copy], Decoded::Valid(found) if *found == self.superblock);
        // The stale copy goes first. The current copy is rewritten too, since a new sync does not make a
        // write durable whose earlier sync failed.
        let order = if is_current(0) { [1, 0] } else { [0, 1] };
        order.into_iter().try_for_each(|copy| self.data.write_superblock(copy, &self.superblock))
    }
}

/// Commits that were durable in the WAL, or may have been, and are no longer there.
pub(crate) struct Loss {
    cause: String,
    /// The last commit that is left.
    pub(crate) after: Version,
    /// How many are known to be lost.
    least_commits: u64,
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cause, after, least_commits } = self;
        if *least_commits == 0 {
            return write!(f, "{cause}, so any commits after version {after} are lost");
        }
        write!(f, "{cause}, so the commits after version {after} are lost, ")?;
        write!(f, "at least {least_commits} of them")
    }
}

impl Loss {
    pub(crate) fn with_advice(&self) -> String {
        format!("{self} (`eeva serve --accept-loss-after {}` goes on without them)", self.after)
    }
}

/// The result of reading the checkpoint and the WAL.
pub(crate) struct Recovered {
    /// The checkpoint, with the WAL applied.
    pub(crate) loaded: LoadedCheckpoint,
    /// Every slot that the checkpoint or the WAL names.
    pub(crate) slots: SlotSet,
    /// The slots among those that the next checkpoint will not name.
    pub(crate) stale: Vec<Slot>,
    pub(crate) pending_changes: PendingChanges,
    pub(crate) commits_replayed: u64,
    pub(crate) loss: Option<Loss>,
    /// The warning to log if the WAL's last record was dropped.
    pub(crate) dropped_tail: Option<String>,
}

impl Recovered {
    /// Writes nothing. `logged_page` gets each page in the WAL, with its map entry.
    pub(crate) fn load(
        files: &StoreFiles,
        key_window: usize,
        mut logged_page: impl FnMut(PageId, Entry, LoggedPage<'_>) -> Result<()>,
    ) -> Result<Self> {
        let StoreFiles { data, superblock, .. } = files;
        let slot_count = data.slots()?;
        let mut slots = SlotSet::new(slot_count);
        let mut recovered = Self {
            loaded: LoadedCheckpoint::read(data, superblock, key_window, &mut slots)?,
            slots,
            stale: Vec::new(),
            pending_changes: PendingChanges::default(),
            commits_replayed: 0,
            loss: None,
            dropped_tail: None,
        };
        if !superblock.was_closed() {
            let end =
                wal::replay(&files.wal, superblock.log_salt, superblock.log_position, |record| {
                    recovered.redo(record, superblock, &mut logged_page)
                })?;
            recovered.loss = recovered.find_loss(files, end.damage())?;
            if recovered.loss.is_none() {
                recovered.dropped_tail = end.dropped_after(recovered.loaded.state.version);
            }
        }
        if files.wal.is_newer_than(superblock) {
            let cause = format!("{DATA_FILE} is an older copy than {WAL_FILE}");
            recovered.loss =
                Some(Loss { cause, after: recovered.loaded.state.version, least_commits: 0 });
        }
        if recovered.commits_replayed > 0 || recovered.loaded.base_weight.is_none() {
            let LoadedCheckpoint { map, state, .. } = &recovered.loaded;
            let mut needed = SlotSet::new(slot_count);
            map.slots().try_for_each(|slot| needed.claim(slot))?;
            claim_images(state, &mut needed)?;
            recovered.stale = recovered.slots.without(&needed).collect();
        }
        Ok(recovered)
    }

    fn find_loss(&self, files: &StoreFiles, damage: Option<String>) -> Result<Option<Loss>> {
        let mark = files.mark()?;
        let after = self.loaded.state.version;
        let least_commits = mark.map_or(0, |mark| mark.version.0.saturating_sub(after.0));
        let ends_early = (least_commits > 0).then(|| format!("{WAL_FILE} has lost its end"));
        let cause = files.wal.defect(&files.superblock, mark).or(damage).or(ends_early);
        Ok(cause.map(|cause| Loss { cause, after, least_commits }))
    }

    fn redo(
        &mut self,
        mut record: Record<'_>,
        superblock: &Superblock,
        logged_page: &mut impl FnMut(PageId, Entry, LoggedPage<'_>) -> Result<()>,
    ) -> Result<()> {
        let Record { version, changes, .. } = record;
        let last = self.loaded.state.version;
        if version.0 != last.0 + 1 || version > superblock.version_limit {
            return damaged(format!("the log goes from version {last} to {version}"));
        }
        self.loaded.state.version = version;
        self.commits_replayed += 1;
        let has_pages = !record.pages.is_empty();
        for change in Change::decode_all(changes) {
            let change = change?;
            self.loaded.apply(&change)?;
            // A slot is reused only after a checkpoint, so the WAL never gives one to two images.
            match change {
                Change::Put { page, entry } => {
                    self.slots.claim(entry.slot())?;
                    if has_pages {
                        let logged = record.next_page(superblock.page_size)?;
                        self.require_base(logged)?;
                        logged_page(page, entry, logged)?;
                    }
                }
                Change::Move { moves, .. } => {
                    moves.iter().try_for_each(|moved| self.slots.claim(moved.to))?
                }
                Change::Inherit { pages, .. } => {
                    for image in pages.iter().filter_map(|(_, entry)| entry.image()) {
                        self.slots.insert(image.slot)?;
                    }
                }
                _ => {}
            }
        }
        self.pending_changes.push(changes);
        Ok(())
    }

    fn require_base(&self, page: LoggedPage<'_>) -> Result<()> {
        match page {
            LoggedPage::Delta { base: Some(base), .. } if !self.slots.contains(base) => {
                damaged(format!("the log builds on slot {}, which holds no page", base.0))
            }
            _ => Ok(()),
        }
    }
}

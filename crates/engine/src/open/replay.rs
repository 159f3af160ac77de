//! A store's state as bytes for a home to keep, and back again.

use std::{path::Path, sync::Arc};

use eeva_disk::{Disk, IoMode};
use eeva_pool::Slot;

use super::{CheckReport, Restore, check::describe, directory::create_and_lock_directory};
use crate::{
    Result, TableId, Version,
    commit::{KeyHistory, Keys, MAX_UNSYNCED_TABLES, check_succession},
    map::{Assembly, Change, Disassembly, Entry, Leaf, Piece, State},
    remote_store::{MAX_BACKLOG_BYTES, Record},
    storage::{MAX_QUEUED_BYTES, QUEUE_ENTRY_BYTES},
    types::PageKey,
};

const PART_BYTES: usize = 1 << 20;
const VISITED_AT_ONCE: usize = 1 << 14;
/// More versions and more table ids than a full outbox has.
const UNSENT_VERSIONS: u64 = 2 * (MAX_BACKLOG_BYTES / QUEUE_ENTRY_BYTES) as u64;
const UNSENT_TABLES: u64 =
    (MAX_BACKLOG_BYTES / MAX_QUEUED_BYTES) as u64 * MAX_UNSYNCED_TABLES as u64;

/// The state at one version. The default is that of a new store.
#[derive(Clone, Default)]
pub struct StateSnapshot {
    state: State,
    keys: KeyHistory,
}

impl StateSnapshot {
    pub(super) fn new(state: State, keys: KeyHistory) -> Self {
        Self { state, keys }
    }

    /// Its last commit.
    pub fn version(&self) -> Version {
        self.state.version
    }

    /// The tables and the named snapshots, in parts of about a mebibyte. They take time to make.
    pub fn map_parts(&self) -> impl Iterator<Item = Vec<u8>> + Send + use<> {
        let ids = Change::ReserveIds { through: TableId(self.state.last_table) };
        in_parts([Piece::Change(ids)].into_iter().chain(Disassembly::new(self.state.clone())))
    }

    /// The idempotency keys, likewise.
    pub fn key_parts(&self) -> impl Iterator<Item = Vec<u8>> + Send + use<> {
        in_parts(self.keys.clone().into_changes().map(Piece::Change))
    }

    /// For [`Replay::forget_keys_through`].
    pub fn keys_forgotten_through(&self) -> Version {
        self.keys.forgotten_through
    }
}

fn in_parts(mut pieces: impl Iterator<Item = Piece>) -> impl Iterator<Item = Vec<u8>> {
    std::iter::from_fn(move || {
        let mut part = Vec::new();
        while part.len() < PART_BYTES
            && let Some(piece) = pieces.next()
        {
            piece.encode(&mut part);
        }
        Some(part).filter(|part| !part.is_empty())
    })
}

/// The pages in a part of a map, or the old ones that a commit's changes take up again. One that
/// relatives share may come more than once.
pub fn referenced_pages(encoded: &[u8]) -> Result<Vec<PageKey>> {
    let mut entries = Vec::new();
    for piece in Piece::decode_all(encoded) {
        match piece? {
            Piece::Leaf(leaf) => entries.extend(leaf.entries),
            Piece::Change(Change::Inherit { entry, .. }) => entries.push(entry),
            _ => {}
        }
    }
    Ok(entries.into_iter().filter(|entry| entry.is_written()).map(Entry::key).collect())
}

/// Rebuilds a state from the parts of a [`StateSnapshot`] and the commits after it. It trusts none of them.
pub struct Replay {
    state: State,
    keys: Keys,
    keys_forgotten_through: Version,
    assembly: Assembly,
    has_shrunk: bool,
}

impl Replay {
    /// Starts with the capture of this version. It remembers up to `keys` idempotency keys.
    pub fn new(version: Version, keys: usize) -> Self {
        Self::from_state(State { version, ..State::default() }, keys)
    }

    pub(super) fn from_state(state: State, keys: usize) -> Self {
        Self {
            state,
            keys: Keys::new(keys, Version(0)),
            keys_forgotten_through: Version(0),
            assembly: Assembly::default(),
            has_shrunk: false,
        }
    }

    /// Takes the parts of the map in order, and those of the keys in order.
    pub fn add_part(&mut self, part: &[u8]) -> Result<()> {
        Piece::decode_all(part).try_for_each(|piece| match piece? {
            Piece::Change(change) => self.change(&change),
            piece => self.assembly.add(piece, &mut self.state),
        })
    }

    /// Takes the next commit.
    pub fn apply(&mut self, version: Version, changes: &[u8]) -> Result<()> {
        check_succession(self.state.version, version)?;
        // It holds nodes that the changes would otherwise have to copy.
        self.assembly = Assembly::default();
        self.state.version = version;
        for change in Change::decode_all(changes) {
            let change = [change?];
            self.has_shrunk |= self.state.shrunk_by(&change).is_some();
            self.change(&change[0])?;
        }
        Ok(())
    }

    fn change(&mut self, change: &Change) -> Result<()> {
        if let Change::Key { version, key, digest } = *change {
            self.keys.remember(key, version, digest);
        }
        self.state.apply(change).map(drop)
    }

    /// The last commit so far.
    pub fn version(&self) -> Version {
        self.state.version
    }

    /// Whether any commit has cut or dropped something.
    pub fn has_shrunk(&self) -> bool {
        self.has_shrunk
    }

    /// Says that a commit up to this version may have had a key that is not known.
    pub fn forget_keys_through(&mut self, version: Version) {
        self.keys_forgotten_through = self.keys_forgotten_through.max(version);
    }

    /// Makes and applies a commit that passes over every version and table id that a writer may have
    /// shown to clients, in so many backlogs that were lost.
    pub fn skip(&mut self, backlogs: u64, next_slot: Slot, unix_millis: u64) -> Result<Record> {
        let through =
            u64::from(self.state.last_table).saturating_add(backlogs.saturating_mul(UNSENT_TABLES));
        let mut changes = Vec::new();
        Change::ReserveIds { through: TableId(through.try_into().unwrap_or(u32::MAX)) }
            .encode(&mut changes);
        let version =
            Version(self.state.version.0.saturating_add(backlogs.saturating_mul(UNSENT_VERSIONS)));
        Change::Skip { from: self.state.version, to: version }.encode(&mut changes);
        self.apply(version, &changes)?;
        let (changes, pages, upload_refs) = (changes.into(), Vec::new(), Vec::new());
        Ok(Record { version, unix_millis, changes, first_slot: next_slot, pages, upload_refs })
    }

    pub(super) fn finish(mut self) -> (State, Keys) {
        self.keys.forget_through(self.keys_forgotten_through);
        (self.state, self.keys)
    }

    /// Every page that a table or a named snapshot has, once, in slot order.
    pub fn pages(&self) -> Vec<PageKey> {
        let images = self.state.all_images(VISITED_AT_ONCE).flatten();
        let mut pages: Vec<_> = images.map(|image| image.entry.key()).collect();
        pages.sort_unstable();
        pages
    }

    /// Counts what there is, and says whose the pages are that `is_lost` names.
    pub fn report(&self, is_lost: impl Fn(Slot) -> bool) -> CheckReport {
        let mut report = CheckReport::of(&self.state);
        for image in self.state.all_images(VISITED_AT_ONCE).flatten() {
            report.pages += 1;
            if is_lost(image.entry.slot()) {
                report.damaged_pages.extend(describe(image, &self.state));
            }
        }
        report.sort();
        report
    }

    /// Starts a local store with this state, and returns it with its [`pages`](Self::pages). Give it their
    /// bytes in that order, through [`Restore::store_page`], and finish it. Blocks.
    pub fn restore(&self, directory: &Path, page_size: usize) -> Result<(Restore, Vec<PageKey>)> {
        self.restore_disk(Arc::new(create_and_lock_directory(directory, IoMode::Sync)?), page_size)
    }

    /// [`restore`](Self::restore) on any disk.
    pub fn restore_disk(
        &self,
        disk: Arc<dyn Disk>,
        page_size: usize,
    ) -> Result<(Restore, Vec<PageKey>)> {
        let (pages, State { version, last_table, .. }) = (self.pages(), &self.state);
        let mut state = State { version: *version, last_table: *last_table, ..State::default() };
        let renumber = |entry: Entry| match pages.binary_search(&entry.key()) {
            Ok(rank) if entry.is_written() => {
                Entry::new(Slot(rank as u64), entry.version(), entry.checksum())
            }
            _ => entry,
        };
        let mut assembly = Assembly::default();
        Disassembly::new(self.state.clone()).try_for_each(|piece| {
            let piece = match piece {
                Piece::Leaf(leaf) => {
                    Piece::Leaf(Leaf::new(leaf.first(), leaf.entries.map(renumber)).into())
                }
                other => other,
            };
            assembly.add(piece, &mut state)
        })?;
        Ok((Restore::of_state(disk, page_size, state)?, pages))
    }
}

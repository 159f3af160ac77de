//! Serializing a store's state for the remote, and rebuilding a state from what the remote has.

use std::{path::Path, sync::Arc, time::SystemTime};

use eeva_disk::{Disk, IoMode};
use eeva_pool::Slot;

use super::{
    CheckReport, Restore, check::describe, directory::create_and_lock_directory, load::apply_stored,
};
use crate::{
    Result, TableId, Version,
    commit::{KeyHistory, Keys, MAX_UNSYNCED_TABLES, check_succession},
    map::{Change, Entry, Leaf, MapDeserializer, MapItem, MapSerializer, State},
    remote_store::{MAX_BACKLOG_BYTES, Rebuilt, Record, SharedNodes},
    storage::{MAX_QUEUED_BYTES, QUEUE_ENTRY_BYTES},
    types::PageKey,
};

const PART_BYTES: usize = 1 << 20;
const VISITED_AT_ONCE: usize = 1 << 14;
/// More versions and more table ids than a full upload queue has.
const MAX_BACKLOG_VERSIONS: u64 = 2 * (MAX_BACKLOG_BYTES / QUEUE_ENTRY_BYTES) as u64;
const MAX_BACKLOG_TABLES: u64 =
    (MAX_BACKLOG_BYTES / MAX_QUEUED_BYTES) as u64 * MAX_UNSYNCED_TABLES as u64;

/// The state at one version. The default is that of a new store.
#[derive(Clone, Default)]
pub struct StateSnapshot {
    pub(super) state: State,
    pub(super) keys: KeyHistory,
}

impl StateSnapshot {
    /// The state's last commit.
    pub fn version(&self) -> Version {
        self.state.version
    }

    /// The tables and the named snapshots, in parts of about a mebibyte. Making them takes time.
    pub fn map_parts(&self) -> impl Iterator<Item = Vec<u8>> + Send + use<> {
        let ids = Change::ReserveIds { through: TableId(self.state.last_table) };
        in_parts([MapItem::Change(ids)].into_iter().chain(MapSerializer::new(self.state.clone())))
    }

    /// The idempotency keys, in parts of the same size.
    pub fn key_parts(&self) -> impl Iterator<Item = Vec<u8>> + Send + use<> {
        in_parts(self.keys.clone().into_changes().map(MapItem::Change))
    }

    /// For [`Replay::forget_keys_through`].
    pub fn keys_forgotten_through(&self) -> Version {
        self.keys.forgotten_through
    }
}

fn in_parts(mut items: impl Iterator<Item = MapItem>) -> impl Iterator<Item = Vec<u8>> {
    std::iter::from_fn(move || {
        let mut part = Vec::new();
        while part.len() < PART_BYTES
            && let Some(item) = items.next()
        {
            item.encode(&mut part);
        }
        Some(part).filter(|part| !part.is_empty())
    })
}

/// The pages in a part of a map, or those that a commit's forks inherit. Shared pages may repeat.
pub fn referenced_pages(encoded: &[u8]) -> Result<Vec<PageKey>> {
    let mut entries = Vec::new();
    for item in MapItem::decode_all(encoded) {
        match item? {
            MapItem::Leaf(leaf) => entries.extend(leaf.entries),
            MapItem::Change(Change::Inherit { pages, .. }) => {
                entries.extend(pages.into_iter().map(|(_, entry)| entry))
            }
            _ => {}
        }
    }
    Ok(entries.into_iter().filter(|entry| entry.is_written()).map(Entry::key).collect())
}

/// Rebuilds a state from the parts of a [`StateSnapshot`] and the later commits, and validates them all.
pub struct Replay {
    state: State,
    keys: Keys,
    keys_forgotten_through: Version,
    deserializer: MapDeserializer,
    has_shrunk: bool,
}

impl Replay {
    /// Starts with the state snapshot of this version. Remembers up to `keys` idempotency keys.
    pub fn new(version: Version, keys: usize) -> Self {
        Self::from_state(State { version, ..State::default() }, keys)
    }

    /// Like [`new`](Self::new), for a past state of a running store.
    pub fn of_past(version: Version, SharedNodes(nodes): SharedNodes) -> Self {
        Self { deserializer: MapDeserializer::interning(nodes), ..Self::new(version, 0) }
    }

    /// Ends a replay that began with [`of_past`](Self::of_past). `time` is that of its last commit.
    pub fn into_past(self, time: SystemTime) -> Rebuilt {
        Rebuilt { state: self.state, time }
    }

    pub(super) fn from_state(state: State, keys: usize) -> Self {
        Self {
            state,
            keys: Keys::new(keys, Version(0)),
            keys_forgotten_through: Version(0),
            deserializer: MapDeserializer::default(),
            has_shrunk: false,
        }
    }

    /// Takes the parts of the map in order, and the parts of the keys in order.
    pub fn add_part(&mut self, part: &[u8]) -> Result<()> {
        MapItem::decode_all(part).try_for_each(|item| match item? {
            MapItem::Change(change) => apply_stored(&mut self.state, &mut self.keys, &change),
            item => self.deserializer.add(item, &mut self.state),
        })
    }

    /// Takes the next commit.
    pub fn apply(&mut self, version: Version, changes: &[u8]) -> Result<()> {
        check_succession(self.state.version, version)?;
        // The deserializer holds references to nodes, which would force the changes to copy them.
        self.deserializer = MapDeserializer::default();
        self.state.version = version;
        for change in Change::decode_all(changes) {
            let change = change?;
            self.has_shrunk |= self.state.before_removal(std::slice::from_ref(&change)).is_some();
            apply_stored(&mut self.state, &mut self.keys, &change)?;
        }
        Ok(())
    }

    /// The last commit so far.
    pub fn version(&self) -> Version {
        self.state.version
    }

    /// Whether any commit has truncated or dropped something.
    pub fn has_shrunk(&self) -> bool {
        self.has_shrunk
    }

    /// Records that a commit up to this version may have had a key that is not known.
    pub fn forget_keys_through(&mut self, version: Version) {
        self.keys_forgotten_through = self.keys_forgotten_through.max(version);
    }

    /// Makes and applies a commit that skips every version and table id that clients may have seen in
    /// this many lost upload queues.
    pub fn skip(&mut self, backlogs: u64, next_slot: Slot, unix_millis: u64) -> Result<Record> {
        let lost_tables = backlogs.saturating_mul(MAX_BACKLOG_TABLES);
        let lost_versions = backlogs.saturating_mul(MAX_BACKLOG_VERSIONS);
        let last_table = u64::from(self.state.last_table).saturating_add(lost_tables);
        let through = TableId(last_table.try_into().unwrap_or(u32::MAX));
        let version = Version(self.state.version.0.saturating_add(lost_versions));
        let mut changes = Vec::new();
        Change::ReserveIds { through }.encode(&mut changes);
        Change::Skip { from: self.state.version, to: version }.encode(&mut changes);
        self.apply(version, &changes)?;
        Ok(Record {
            version,
            unix_millis,
            changes: changes.into(),
            first_slot: next_slot,
            pages: Vec::new(),
            upload_refs: Vec::new(),
        })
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

    /// Counts the tables, snapshots and pages, and lists as damaged the pages that `is_lost` names.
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

    /// Starts a local store with this state, and returns it with its [`pages`](Self::pages). Pass their
    /// bytes to [`Restore::store_page`] in that order, and then finish the restore. Blocks.
    pub fn restore(&self, directory: &Path, page_size: usize) -> Result<(Restore, Vec<PageKey>)> {
        self.restore_disk(Arc::new(create_and_lock_directory(directory, IoMode::Sync)?), page_size)
    }

    /// [`restore`](Self::restore) on any disk.
    pub fn restore_disk(
        &self,
        disk: Arc<dyn Disk>,
        page_size: usize,
    ) -> Result<(Restore, Vec<PageKey>)> {
        let pages = self.pages();
        let State { version, last_table, .. } = self.state;
        let mut state = State { version, last_table, ..State::default() };
        let renumber = |entry: Entry| match pages.binary_search(&entry.key()) {
            Ok(rank) if entry.is_written() => {
                Entry::new(Slot(rank as u64), entry.version(), entry.checksum())
            }
            _ => entry,
        };
        let mut deserializer = MapDeserializer::default();
        for mut item in MapSerializer::new(self.state.clone()) {
            if let MapItem::Leaf(leaf) = &mut item {
                *leaf = Leaf::new(leaf.first(), leaf.entries.map(renumber)).into();
            }
            deserializer.add(item, &mut state)?;
        }
        Ok((Restore::of_state(disk, page_size, state)?, pages))
    }
}

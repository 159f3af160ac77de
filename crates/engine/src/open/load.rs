//! Reading the stored map into memory.

use eeva_disk::AlignedBuf;
use eeva_pool::Slot;

use crate::{
    PageId, Result,
    commit::Keys,
    file::{BlockReader, DataFile, SlotSet, StoredMap},
    format::{Superblock, map_block},
    map::{Change, ClearedRanges, Entry, MapDeserializer, MapItem, State, TableState},
};

/// Small beside the map, and large enough to amortise finding a family's tables.
const CLAIMED_AT_ONCE: usize = 1 << 14;

/// Writes are applied in page order, this many at a time, which saves many processor cache misses.
const SORTED_WRITES: usize = 1 << 20;

/// What a checkpoint holds.
pub(crate) struct LoadedCheckpoint {
    pub(crate) state: State,
    pub(crate) keys: Keys,
    pub(crate) map: StoredMap,
    /// `None` if the map is in format 1's form, and `map` therefore empty.
    pub(crate) base_weight: Option<u64>,
    /// The damaged copies of blocks whose other copy was used.
    pub(crate) bad_copies: Vec<Slot>,
}

impl LoadedCheckpoint {
    /// Claims in `slots` every slot that the checkpoint names.
    pub(super) fn read(
        data: &DataFile,
        superblock: &Superblock,
        key_window: usize,
        slots: &mut SlotSet,
    ) -> Result<Self> {
        let Superblock { version, last_table, .. } = *superblock;
        let mut reader = BlockReader::new(data);
        let mut loaded = Self {
            state: State { version, last_table, ..State::default() },
            keys: Keys::new(key_window, superblock.keys_forgotten_through),
            map: StoredMap::open(&mut reader, superblock.map, slots)?,
            base_weight: None,
            bad_copies: Vec::new(),
        };
        if superblock.has_index {
            loaded.read_blocks(&mut reader)?;
        } else {
            loaded.read_chain(data, superblock, slots)?;
        }
        claim_images(&loaded.state, slots)?;
        Ok(Self { bad_copies: reader.bad, ..loaded })
    }

    fn read_blocks(&mut self, reader: &mut BlockReader<'_>) -> Result<()> {
        let map = std::mem::take(&mut self.map);
        let mut deserializer = MapDeserializer::default();
        let mut weight = 0;
        reader.read_all(map.base(), |payload| {
            MapItem::decode_all(payload).try_for_each(|item| match item? {
                MapItem::Change(key @ Change::Key { .. }) => self.apply(&key),
                item => {
                    weight += item.weight();
                    deserializer.add(item, &mut self.state)
                }
            })
        })?;
        // The deserializer holds references to nodes, which would force the changes to copy them.
        drop(deserializer);
        (self.base_weight, self.state.growth) = (Some(weight), 0);
        let mut writes = Vec::new();
        let most = SORTED_WRITES.min(weight as usize / 32);
        reader.read_all(map.changes(), |payload| {
            Change::decode_all(payload).try_for_each(|change| match change? {
                Change::Put { page, entry } if writes.len() < most => {
                    writes.push((page, entry));
                    Ok(())
                }
                key @ Change::Key { .. } => self.apply(&key),
                other => self.apply_writes(&mut writes).and_then(|()| self.apply(&other)),
            })
        })?;
        self.apply_writes(&mut writes)?;
        self.map = map;
        Ok(())
    }

    /// The chain leads from its last block to its first, so all blocks are read before any is applied.
    fn read_chain(
        &mut self,
        data: &DataFile,
        superblock: &Superblock,
        slots: &mut SlotSet,
    ) -> Result<()> {
        let mut block = AlignedBuf::zeroed(data.page_size());
        let mut link = superblock.last_of_chain;
        let mut payloads = Vec::new();
        for _ in 0..superblock.chain_blocks {
            slots.claim(link.slot)?;
            data.read_slots(link.slot, &mut block)?;
            let (previous, payload) = map_block::decode_chained(&block, link)?;
            payloads.push(payload.to_vec());
            link = previous;
        }
        for payload in payloads.into_iter().rev() {
            Change::decode_all(&payload).try_for_each(|change| self.apply(&change?))?;
        }
        for table in self.state.tables.clone().iter() {
            let cleared = ClearedRanges::all_at(table.version);
            self.state.add(TableState { cleared, ..TableState::clone(table) })?;
        }
        Ok(())
    }

    fn apply_writes(&mut self, writes: &mut Vec<(PageId, Entry)>) -> Result<()> {
        // Stable, so that the last write to a page stays the last.
        writes.sort_by_key(|(page, _)| (page.table, page.number));
        writes.drain(..).try_for_each(|(page, entry)| self.apply(&Change::Put { page, entry }))
    }

    pub(super) fn apply(&mut self, change: &Change) -> Result<()> {
        apply_stored(&mut self.state, &mut self.keys, change)
    }
}

/// Applies a change that was read back from the stored map, the WAL or the remote.
pub(super) fn apply_stored(state: &mut State, keys: &mut Keys, change: &Change) -> Result<()> {
    if let Change::Key { version, key, digest } = *change {
        keys.remember(key, version, digest);
    }
    state.apply(change).map(drop)
}

/// Fails if two images have one slot. Family members share an image where their entries are equal.
pub(super) fn claim_images(state: &State, slots: &mut SlotSet) -> Result<()> {
    let mut images = state.all_images(CLAIMED_AT_ONCE).flatten();
    images.try_for_each(|image| slots.claim(image.entry.slot()))
}

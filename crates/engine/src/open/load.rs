//! Reading the stored map into memory.

use eeva_disk::AlignedBuf;
use eeva_pool::Slot;

use crate::{
    PageId, Result,
    commit::Keys,
    file::{
        DataFile, SlotSet, StoredMap,
        format::{chain, superblock::Superblock},
    },
    map::{Assembly, Change, Entry, Piece, State, TableState, Truncations},
};

/// Small beside the map, and large enough to pay for finding a family's tables.
const CLAIMED_AT_ONCE: usize = 1 << 14;

/// Writes are applied in page order, this many at a time, which is far kinder to the processor's caches.
const SORTED_WRITES: usize = 1 << 20;

/// What a checkpoint holds.
pub(crate) struct Loaded {
    pub(crate) state: State,
    pub(crate) keys: Keys,
    pub(crate) map: StoredMap,
    /// `None` if the map is in format 1's form, and `map` therefore empty.
    pub(crate) base_weight: Option<u64>,
    /// Copies of the map's blocks that were passed over for the other.
    pub(crate) bad_copies: Vec<Slot>,
}

impl Loaded {
    /// Claims in `slots` all that the checkpoint names.
    pub(super) fn read(
        data: &DataFile,
        superblock: &Superblock,
        key_window: usize,
        slots: &mut SlotSet,
    ) -> Result<Self> {
        let Superblock { version, last_table, .. } = *superblock;
        let mut bad_copies = Vec::new();
        let mut loaded = Self {
            state: State { version, last_table, ..State::default() },
            keys: Keys::new(key_window, superblock.keys_forgotten_through),
            map: StoredMap::open(data, superblock.map, slots, &mut bad_copies)?,
            base_weight: None,
            bad_copies,
        };
        match superblock.has_index {
            true => loaded.read_blocks(data)?,
            false => loaded.read_chain(data, superblock, slots)?,
        }
        claim_images(&loaded.state, slots)?;
        Ok(loaded)
    }

    fn read_blocks(&mut self, data: &DataFile) -> Result<()> {
        let (map, mut bad) = (std::mem::take(&mut self.map), Vec::new());
        let (mut assembly, mut weight) = (Assembly::default(), 0);
        map.read(data, map.base(), &mut bad, |payload| {
            Piece::decode_all(payload).try_for_each(|piece| match piece? {
                Piece::Change(key @ Change::Key { .. }) => self.apply(&key),
                piece => {
                    weight += piece.weight();
                    assembly.add(piece, &mut self.state)
                }
            })
        })?;
        // It holds nodes that the changes would otherwise have to copy.
        drop(assembly);
        (self.base_weight, self.state.growth) = (Some(weight), 0);
        let (mut writes, most) = (Vec::new(), SORTED_WRITES.min(weight as usize / 32));
        map.read(data, map.changes(), &mut bad, |payload| {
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
        self.bad_copies.append(&mut bad);
        self.map = map;
        Ok(())
    }

    /// The chain leads from its last block to its first, so all of it is read before any is applied.
    fn read_chain(
        &mut self,
        data: &DataFile,
        superblock: &Superblock,
        slots: &mut SlotSet,
    ) -> Result<()> {
        let (mut block, mut link) =
            (AlignedBuf::zeroed(data.page_size()), superblock.last_of_chain);
        let mut payloads = Vec::new();
        for _ in 0..superblock.chain_blocks {
            slots.claim(link.slot)?;
            data.read_slots(link.slot, &mut block)?;
            let (previous, payload) = chain::decode(&block, link)?;
            payloads.push(payload.to_vec());
            link = previous;
        }
        payloads.into_iter().rev().try_for_each(|payload| self.apply_all(&payload))?;
        self.state.tables.clone().iter().try_for_each(|table| {
            let truncations = Truncations::unknown_through(table.version);
            self.state.add(TableState { truncations, ..TableState::clone(table) })
        })
    }

    fn apply_writes(&mut self, writes: &mut Vec<(PageId, Entry)>) -> Result<()> {
        // Stable, so that the last write to a page stays the last.
        writes.sort_by_key(|(page, _)| (page.table, page.number));
        writes.drain(..).try_for_each(|(page, entry)| self.apply(&Change::Put { page, entry }))
    }

    fn apply_all(&mut self, changes: &[u8]) -> Result<()> {
        Change::decode_all(changes).try_for_each(|change| self.apply(&change?))
    }

    pub(super) fn apply(&mut self, change: &Change) -> Result<()> {
        if let Change::Key { version, key, digest } = *change {
            self.keys.remember(key, version, digest);
        }
        self.state.apply(change).map(drop)
    }
}

/// Fails if two images have one slot. Relatives have one image where they agree in all of its entry.
pub(super) fn claim_images(state: &State, slots: &mut SlotSet) -> Result<()> {
    state
        .all_images(CLAIMED_AT_ONCE)
        .flatten()
        .try_for_each(|image| slots.claim(image.entry.slot()))
}

//! Which image each cell of the cache file holds, and which to evict next. No I/O.

use std::{cmp::Reverse, collections::BinaryHeap, hash::BuildHasher};

use eeva_policy::{FrameId, Policy, Pressure, Request};
use eeva_pool::Slot;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::{Op, PageId, PageNo, PolicyKind, PolicySettings, TableId};

/// The index is saved in blocks of this many cells.
pub(super) const BLOCK_CELLS: usize = 1364;

/// The position of a page in the cache file.
pub(super) type Cell = u32;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C, packed(4))]
pub(super) struct CellContent {
    pub(super) slot: Slot,
    pub(super) hash_high: u32,
}

impl CellContent {
    pub(super) const EMPTY: Self = Self { slot: Slot(u64::MAX), hash_high: 0 };
}

pub(super) struct Index {
    contents: Vec<CellContent>,
    /// The occupied cells, hashed by the slot of their image.
    cells: HashTable<Cell>,
    hasher: RandomState,
    /// The lowest first, so that pages which arrive together are adjacent.
    free: BinaryHeap<Reverse<Cell>>,
    policy: Box<dyn Policy>,
    capacity: usize,
    /// For each block, whether it differs from its saved form.
    unsaved: Vec<bool>,
}

impl Index {
    pub(super) fn new(capacity: usize, settings: &PolicySettings) -> Self {
        // The cache turns over too slowly for the policy to learn a half-life in good time.
        let mut settings = settings.clone();
        settings.tunes_half_life = false;
        Self {
            contents: Vec::with_capacity(capacity),
            // Allocated at full size, since growing the table would stall every miss.
            cells: HashTable::with_capacity(capacity),
            hasher: RandomState::default(),
            free: BinaryHeap::new(),
            policy: PolicyKind::default().build(capacity, &settings),
            capacity,
            unsaved: vec![false; capacity.div_ceil(BLOCK_CELLS)],
        }
    }

    pub(super) fn pages(&self) -> usize {
        self.cells.len()
    }

    /// The cells that the file has.
    pub(super) fn len(&self) -> usize {
        self.contents.len()
    }

    pub(super) fn free_cells(&self) -> usize {
        self.free.len()
    }

    /// Adds a cell at the end.
    pub(super) fn push(&mut self, content: CellContent) {
        let cell = self.contents.len() as Cell;
        self.contents.push(CellContent::EMPTY);
        self.fill(cell, content, Op::Get);
    }

    pub(super) fn find(&self, slot: Slot) -> Option<Cell> {
        let is_there = |cell: &Cell| { self.contents[*cell as usize].slot } == slot;
        self.cells.find(self.hasher.hash_one(slot), is_there).copied()
    }

    /// Tells the policy of a use, and returns the cell with its `hash_high`.
    pub(super) fn hit(&mut self, slot: Slot, op: Op) -> Option<(Cell, u32)> {
        let cell = self.find(slot)?;
        self.policy.hit(FrameId(cell), &self.request(slot, op));
        Some((cell, self.contents[cell as usize].hash_high))
    }

    /// Takes a free cell or evicts one. The cell is the caller's until [`fill`](Self::fill).
    pub(super) fn take_cell(&mut self) -> Option<Cell> {
        self.free.pop().map(|Reverse(cell)| cell).or_else(|| {
            let FrameId(cell) = self.policy.victim(Pressure::Normal, &|_| true)?;
            self.unlink(cell);
            Some(cell)
        })
    }

    /// Stores `content` in a cell. Frees the cell instead if `content` is empty or already cached.
    pub(super) fn fill(&mut self, cell: Cell, content: CellContent, op: Op) {
        let slot = content.slot;
        if content == CellContent::EMPTY || self.find(slot).is_some() {
            return self.free.push(Reverse(cell));
        }
        self.set(cell, content);
        let hash_of = |cell: &Cell| self.hasher.hash_one(self.contents[*cell as usize].slot);
        self.cells.insert_unique(hash_of(&cell), cell, hash_of);
        self.policy.admit(FrameId(cell), &self.request(slot, op));
    }

    pub(super) fn forget(&mut self, slot: Slot) {
        if let Some(cell) = self.find(slot) {
            self.policy.remove(FrameId(cell));
            self.unlink(cell);
            self.free.push(Reverse(cell));
        }
    }

    /// The contents of a block that has changed since the last call, without the slots from `limit` on.
    pub(super) fn take_unsaved(&mut self, block: usize, limit: Slot) -> Option<Vec<CellContent>> {
        if !std::mem::take(&mut self.unsaved[block]) {
            return None;
        }
        let mut contents =
            Vec::from_iter(self.contents.chunks(BLOCK_CELLS).nth(block)?.iter().copied());
        for content in &mut contents {
            if *content != CellContent::EMPTY && { content.slot } >= limit {
                *content = CellContent::EMPTY;
                self.unsaved[block] = true;
            }
        }
        Some(contents)
    }

    fn unlink(&mut self, cell: Cell) {
        let hash = self.hasher.hash_one(self.contents[cell as usize].slot);
        if let Ok(entry) = self.cells.find_entry(hash, |found| *found == cell) {
            entry.remove();
        }
        self.set(cell, CellContent::EMPTY);
    }

    fn set(&mut self, cell: Cell, content: CellContent) {
        self.contents[cell as usize] = content;
        self.unsaved[cell as usize / BLOCK_CELLS] = true;
    }

    /// Write-back does not say which table an image is of, so the policy sees them all as one table.
    fn request(&self, slot: Slot, op: Op) -> Request {
        Request::new(PageId { table: TableId(0), number: PageNo(slot.0) }, op, self.capacity as u64)
    }
}

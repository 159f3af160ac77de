//! Which image each cell of the cache file holds, and which to give up next. No I/O.

use std::{cmp::Reverse, collections::BinaryHeap, hash::BuildHasher};

use eeva_policy::{FrameId, Policy, Pressure, Request};
use eeva_pool::Slot;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::{Op, PageId, PageNo, PolicyKind, PolicySettings, TableId};

/// So many cells are saved together.
pub(super) const BLOCK_CELLS: usize = 1364;

/// A page-sized place in the cache file.
pub(super) type Cell = u32;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C, packed(4))]
pub(super) struct Tenant {
    pub(super) slot: Slot,
    pub(super) seal: u32,
}

impl Tenant {
    pub(super) const NONE: Self = Self { slot: Slot(u64::MAX), seal: 0 };
}

pub(super) struct Index {
    tenants: Vec<Tenant>,
    /// By the slot of their tenant.
    cells: HashTable<Cell>,
    hasher: RandomState,
    /// The lowest first, so that pages which come together lie together.
    free: BinaryHeap<Reverse<Cell>>,
    policy: Box<dyn Policy>,
    capacity: usize,
    /// For each block, whether it differs from its saved form.
    unsaved: Vec<bool>,
}

impl Index {
    pub(super) fn new(capacity: usize, settings: &PolicySettings) -> Self {
        // It turns over too seldom to learn a half-life in good time.
        let mut settings = settings.clone();
        settings.tunes_half_life = false;
        Self {
            tenants: Vec::with_capacity(capacity),
            // At its full size, since growing it would hold every miss up.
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
        self.tenants.len()
    }

    pub(super) fn free_cells(&self) -> usize {
        self.free.len()
    }

    /// Adds a cell at the end.
    pub(super) fn push(&mut self, tenant: Tenant) {
        let cell = self.tenants.len() as Cell;
        self.tenants.push(Tenant::NONE);
        self.settle(cell, tenant, Op::Get);
    }

    pub(super) fn find(&self, slot: Slot) -> Option<Cell> {
        let is_there = |cell: &Cell| { self.tenants[*cell as usize].slot } == slot;
        self.cells.find(self.hasher.hash_one(slot), is_there).copied()
    }

    /// Tells the policy of a use, and returns the cell with its seal.
    pub(super) fn hit(&mut self, slot: Slot, op: Op) -> Option<(Cell, u32)> {
        let cell = self.find(slot)?;
        self.policy.hit(FrameId(cell), &self.request(slot, op));
        Some((cell, self.tenants[cell as usize].seal))
    }

    /// A cell that is the caller's until it [settles](Self::settle) it.
    pub(super) fn take_cell(&mut self) -> Option<Cell> {
        self.free.pop().map(|Reverse(cell)| cell).or_else(|| {
            let FrameId(cell) = self.policy.victim(Pressure::Normal, &|_| true)?;
            self.close_keeping_lock(cell);
            Some(cell)
        })
    }

    /// Gives a cell its tenant, or frees it if there is none or that has a cell already.
    pub(super) fn settle(&mut self, cell: Cell, tenant: Tenant, op: Op) {
        let slot = tenant.slot;
        if tenant == Tenant::NONE || self.find(slot).is_some() {
            return self.free.push(Reverse(cell));
        }
        self.set(cell, tenant);
        let hash_of = |cell: &Cell| self.hasher.hash_one(self.tenants[*cell as usize].slot);
        self.cells.insert_unique(hash_of(&cell), cell, hash_of);
        self.policy.admit(FrameId(cell), &self.request(slot, op));
    }

    pub(super) fn forget(&mut self, slot: Slot) {
        if let Some(cell) = self.find(slot) {
            self.policy.remove(FrameId(cell));
            self.close_keeping_lock(cell);
            self.free.push(Reverse(cell));
        }
    }

    /// The tenants of a block that has changed since the last call, without those from `limit` on.
    pub(super) fn take_unsaved(&mut self, block: usize, limit: Slot) -> Option<Vec<Tenant>> {
        if !std::mem::take(&mut self.unsaved[block]) {
            return None;
        }
        let mut tenants =
            Vec::from_iter(self.tenants.chunks(BLOCK_CELLS).nth(block)?.iter().copied());
        for tenant in tenants.iter_mut().filter(|it| **it != Tenant::NONE && { it.slot } >= limit) {
            (*tenant, self.unsaved[block]) = (Tenant::NONE, true);
        }
        Some(tenants)
    }

    fn close_keeping_lock(&mut self, cell: Cell) {
        let hash = self.hasher.hash_one(self.tenants[cell as usize].slot);
        if let Ok(entry) = self.cells.find_entry(hash, |found| *found == cell) {
            entry.remove();
        }
        self.set(cell, Tenant::NONE);
    }

    fn set(&mut self, cell: Cell, tenant: Tenant) {
        self.tenants[cell as usize] = tenant;
        self.unsaved[cell as usize / BLOCK_CELLS] = true;
    }

    /// Write-back does not say whose an image is, so to the policy all are of one table.
    fn request(&self, slot: Slot, op: Op) -> Request {
        Request::new(PageId { table: TableId(0), number: PageNo(slot.0) }, op, self.capacity as u64)
    }
}

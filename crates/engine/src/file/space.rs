//! Allocating the slots of the data file, and growing and truncating the file.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicI64, Ordering::Relaxed},
};

use eeva_pool::Slot;
use eeva_sync::{Mutex, Rank};

use super::{
    DataFile, SlotSet,
    slot_set::{Allocation, EXTENT_SLOTS},
};
use crate::{
    Error, Options, Result,
    background::yield_briefly,
    error::{IoContext, is_out_of_space},
    format::{
        change::KEY_BYTES,
        map_block::{blocks_for, pointers_per_index},
        map_item::{ENTRY_BYTES, MAX_ITEM_BYTES},
    },
    map::PAGE_WEIGHT,
};

/// The file grows by an eighth, within these bounds.
const MIN_GROWTH_SLOTS: u64 = 64;
const MAX_GROWTH_BYTES: u64 = 64 << 20;
/// The removal reserve is at most this, a sixteenth of the WAL's limit, and a quarter of what is used.
const MAX_REMOVAL_RESERVE_BYTES: u64 = 8 << 20;
/// Slots freed for each hold of the bitmap's lock, which commits need too.
const FREED_AT_ONCE: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) struct SpaceRequest {
    pub(crate) pages: usize,
    /// Whether the pages should lie in long runs.
    pub(crate) is_bulk: bool,
    /// Whether the commit removes at least as many pages as it writes.
    pub(crate) frees_space: bool,
    /// What [`State::growth`](crate::map::State::growth) may reach.
    pub(crate) map_growth: u64,
}

pub(crate) struct Space {
    slots: Mutex<SlotSet>,
    /// Held while the file's length changes.
    resizing: parking_lot::Mutex<()>,
    file: Arc<DataFile>,
    key_window: u64,
    /// About how many slots the pages replaced between two checkpoints may leave free.
    churn_slots: u64,
    max_removal_reserve: u64,
    /// The weight of the stored map's base, less the state's growth at that time.
    weight_before_growth: AtomicI64,
    is_exhausted: AtomicBool,
}

/// Slots reserved for a commit. Dropping it frees the slots that it still has.
#[derive(Default)]
pub(crate) struct Reservation {
    /// `None` in a store with a remote, whose slots take no space and are never reused.
    space: Option<Arc<Space>>,
    pub(crate) slots: Vec<Slot>,
}

impl Reservation {
    pub(crate) fn append(&mut self, mut other: Self) {
        self.space = other.space.take();
        self.slots.append(&mut other.slots);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(space) = &self.space
            && !self.slots.is_empty()
        {
            space.free(self.slots.drain(..));
        }
    }
}

impl Space {
    pub(crate) fn new(file: Arc<DataFile>, slots: SlotSet, options: &Options) -> Self {
        Self {
            slots: Mutex::new(Rank::Innermost, slots),
            resizing: Default::default(),
            key_window: options.idempotency_keys as u64,
            churn_slots: options.log_bytes / file.page_size() as u64,
            max_removal_reserve: (options.log_bytes / 16).min(MAX_REMOVAL_RESERVE_BYTES)
                / file.page_size() as u64,
            weight_before_growth: AtomicI64::new(0),
            is_exhausted: AtomicBool::new(false),
            file,
        }
    }

    /// The slots in the file, and how many of them are free.
    pub(crate) fn usage(&self) -> (u64, u64) {
        let set = self.slots.lock();
        (set.len(), set.free())
    }

    /// Records the weight of a full map, and the state's growth when the map had that weight.
    pub(crate) fn note_map_weight(&self, weight: u64, growth: u64) {
        self.weight_before_growth.store(weight as i64 - growth as i64, Relaxed);
    }

    /// Whether the last checkpoint found the headroom too small for a full map. What is left is then
    /// kept for drops, and every other commit needs a reservation.
    pub(crate) fn is_exhausted(&self) -> bool {
        self.is_exhausted.load(Relaxed)
    }

    pub(crate) fn set_exhausted(&self, is_exhausted: bool) {
        self.is_exhausted.store(is_exhausted, Relaxed);
    }

    /// The slots for both copies of this many blocks, with their index.
    pub(crate) fn slots_for_blocks(&self, blocks: u64) -> u64 {
        2 * (blocks + blocks / pointers_per_index(self.file.page_size()) as u64 + 2)
    }

    /// The most slots that a full map takes.
    pub(crate) fn full_map_slots(&self, growth: u64) -> u64 {
        let weight = growth.saturating_add_signed(self.weight_before_growth.load(Relaxed));
        let page_size = self.file.page_size();
        let key_blocks = blocks_for(self.key_window * KEY_BYTES, KEY_BYTES, page_size);
        let map_blocks = blocks_for(weight * ENTRY_BYTES, MAX_ITEM_BYTES, page_size);
        self.slots_for_blocks(map_blocks + key_blocks)
    }

    /// Two full maps, which commits may not take, so checkpoints, drops and recovery work on a full disk.
    pub(crate) fn headroom(&self, growth: u64) -> u64 {
        2 * self.full_map_slots(growth)
    }

    /// The free slots that most commits may not take.
    pub(crate) fn reserved_slots(&self, growth: u64) -> u64 {
        self.headroom(growth) + self.removal_reserve(&self.slots.lock())
    }

    /// Free slots that only a commit which frees space may take. A client that removes pages must also
    /// rewrite those that referred to them, even on a full disk.
    fn removal_reserve(&self, set: &SlotSet) -> u64 {
        self.max_removal_reserve.min((set.len() - set.free()) / 4)
    }

    /// How many slots the file lacks.
    fn shortfall(&self, set: &SlotSet, request: SpaceRequest) -> u64 {
        let pages = request.pages as u64;
        let headroom = self.headroom(request.map_growth + pages * PAGE_WEIGHT);
        let removal_reserve = if request.frees_space { 0 } else { self.removal_reserve(set) };
        (pages + headroom + removal_reserve).saturating_sub(set.free())
    }

    /// The growth that gives a bulk load long runs. 0 once so much is free that gaps must be used.
    fn extent_shortfall(&self, set: &SlotSet, request: SpaceRequest) -> u64 {
        let SpaceRequest { pages, is_bulk, map_growth, .. } = request;
        let missing = (pages as u64).saturating_sub(set.free_in_extents());
        if !is_bulk || missing == 0 || set.used_behind_front().is_some() {
            return 0;
        }
        let tolerated = (set.len() - set.free()) / 4 + self.churn_slots + self.headroom(map_growth);
        if set.free() > tolerated { 0 } else { missing + EXTENT_SLOTS }
    }

    /// `None` if the file must grow first or, with `may_grow`, should grow to provide extents.
    pub(crate) fn try_reserve(
        self: &Arc<Self>,
        request: SpaceRequest,
        may_grow: bool,
    ) -> Option<Reservation> {
        let mut set = self.slots.lock();
        if self.shortfall(&set, request) > 0
            || (may_grow && self.extent_shortfall(&set, request) > 0)
        {
            return None;
        }
        let kind = if request.is_bulk { Allocation::BulkLoad } else { Allocation::Commit };
        let slots = (0..request.pages).map(|_| set.take(kind)).collect();
        Some(Reservation { space: Some(self.clone()), slots })
    }

    /// Takes the slots for a block of the map, from the headroom if need be.
    pub(crate) fn take_for_map(&self) -> Result<[Slot; 2]> {
        loop {
            let mut set = self.slots.lock();
            if set.free() >= 2 {
                return Ok([0, 1].map(|copy| set.take(Allocation::MapCopy(copy))));
            }
            drop(set);
            self.ensure_free(2)?;
        }
    }

    pub(crate) fn free(&self, slots: impl IntoIterator<Item = Slot>) {
        let mut set = self.slots.lock();
        if let Err(error) = slots.into_iter().try_for_each(|slot| set.release(slot)) {
            self.file.monitor.fail(error);
        }
    }

    /// Frees any number of slots, in batches so that no commit waits long. Blocks.
    pub(crate) fn free_many(&self, slots: impl IntoIterator<Item = Slot>) {
        let mut slots = slots.into_iter().peekable();
        loop {
            self.free(Vec::from_iter(slots.by_ref().take(FREED_AT_ONCE)));
            if slots.peek().is_none() {
                return;
            }
            yield_briefly();
        }
    }

    /// Grows the file until `request` can be reserved, in extents if the disk allows. Blocks.
    pub(crate) fn grow_for(&self, request: SpaceRequest) -> Result<()> {
        match self.grow(|set| self.extent_shortfall(set, request)) {
            Ok(()) | Err(Error::DiskFull) => self.grow(|set| self.shortfall(set, request)),
            failure => failure,
        }
    }

    /// Grows the file until this many slots are free, including the headroom. Blocks.
    pub(crate) fn ensure_free(&self, slots: u64) -> Result<()> {
        self.grow(|set| slots.saturating_sub(set.free()))
    }

    fn grow(&self, shortfall: impl Fn(&SlotSet) -> u64) -> Result<()> {
        let _resizing = self.resizing.lock();
        loop {
            let set = self.slots.lock();
            let slots = set.len();
            let missing = shortfall(&set);
            drop(set);
            if missing == 0 {
                return Ok(());
            }
            let most = MAX_GROWTH_BYTES / self.file.page_size() as u64;
            let mut step = missing + (slots / 8).clamp(MIN_GROWTH_SLOTS, most);
            while let Err(error) = self.file.allocate(Slot(slots), step) {
                if !is_out_of_space(&error) {
                    return Err(error).or_could_not("grow the data file");
                }
                if step == missing {
                    return Err(Error::DiskFull);
                }
                step = (step / 2).max(missing);
            }
            // Synced, so that recovery finds every slot that the WAL names inside the file.
            self.file.sync()?;
            self.slots.lock().grow_to(slots + step);
        }
    }

    /// Makes allocations prefer the front of the file, which can hold all used slots and the headroom.
    /// Returns the first slot behind the front, and how many slots from there on are in use.
    pub(crate) fn prefer_front(&self, map_growth: u64) -> (Slot, u64) {
        let mut set = self.slots.lock();
        let needed = set.len() - set.free() + self.headroom(map_growth);
        let boundary = needed.next_multiple_of(EXTENT_SLOTS);
        set.prefer_below(Some(boundary));
        (Slot(boundary), set.used_behind_front().unwrap_or(0))
    }

    pub(crate) fn prefer_nothing(&self) {
        self.slots.lock().prefer_below(None);
    }

    /// Truncates up to about `bytes` of free slots, keeping the headroom. False if none. Blocks.
    pub(crate) fn shorten(&self, bytes: u64, map_growth: u64) -> Result<bool> {
        let _resizing = self.resizing.lock();
        let mut set = self.slots.lock();
        let before = set.len();
        set.trim(bytes / self.file.page_size() as u64, self.headroom(map_growth));
        let slots = set.len();
        drop(set);
        if slots == before { Ok(false) } else { self.file.shorten(slots).map(|()| true) }
    }
}

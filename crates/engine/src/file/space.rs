//! Which slots of the data file are free.

use std::sync::Arc;

use eeva_pool::Slot;
use parking_lot::Mutex;

use super::{
    DataFile,
    format::{
        change::{KEY_BYTES, PUT_BYTES, TABLE_BYTES},
        map_block::blocks_for,
    },
};
use crate::{
    Error, Result,
    error::{IoContext, damaged, is_out_of_space},
};

/// The file grows by an eighth, but by no less and no more than this.
const MIN_GROWTH_SLOTS: u64 = 64;
const MAX_GROWTH_BYTES: u64 = 64 << 20;

/// A bit for each slot, set if it is in use.
#[derive(Default)]
pub(crate) struct SlotSet {
    words: Vec<u64>,
    slots: u64,
    free: u64,
    cursor: usize,
}

impl SlotSet {
    pub(crate) fn new(slots: u64) -> Self {
        let mut set = Self::default();
        set.grow_to(slots);
        set
    }

    fn grow_to(&mut self, slots: u64) {
        // Bits past the end count as used, so that no search finds them.
        self.words.resize(slots.div_ceil(64) as usize, u64::MAX);
        (std::mem::replace(&mut self.slots, slots)..slots)
            .for_each(|slot| self.release(Slot(slot)));
    }

    /// Marks a slot that the store was found to use.
    pub(crate) fn claim(&mut self, Slot(slot): Slot) -> Result<()> {
        if slot >= self.slots {
            return damaged(format!("the data file ends before slot {slot}, which is in use"));
        }
        let (word, bit) = (&mut self.words[(slot / 64) as usize], 1 << (slot % 64));
        if *word & bit != 0 {
            return damaged(format!("slot {slot} has two owners"));
        }
        *word |= bit;
        self.free -= 1;
        Ok(())
    }

    fn release(&mut self, Slot(slot): Slot) {
        let (word, bit) = (&mut self.words[(slot / 64) as usize], 1 << (slot % 64));
        assert!(*word & bit != 0, "slot {slot} was freed twice");
        *word &= !bit;
        self.free += 1;
    }

    /// Next fit, so that slots taken one after another are adjacent where they can be.
    fn take(&mut self) -> Slot {
        assert!(self.free > 0);
        while self.words[self.cursor] == u64::MAX {
            self.cursor = (self.cursor + 1) % self.words.len();
        }
        let bit = self.words[self.cursor].trailing_ones();
        self.words[self.cursor] |= 1 << bit;
        self.free -= 1;
        Slot(self.cursor as u64 * 64 + u64::from(bit))
    }
}

pub(crate) struct Space {
    slots: Mutex<SlotSet>,
    /// Held while the file grows.
    growing: Mutex<()>,
    file: Arc<DataFile>,
    key_window: u64,
}

/// Slots set aside for a commit. Those still here when it is dropped are freed.
pub(crate) struct Lease {
    space: Arc<Space>,
    pub(crate) slots: Vec<Slot>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        if !self.slots.is_empty() {
            self.space.free(self.slots.drain(..));
        }
    }
}

impl Space {
    pub(crate) fn new(file: Arc<DataFile>, slots: SlotSet, key_window: usize) -> Self {
        Self {
            slots: Mutex::new(slots),
            growing: Mutex::new(()),
            file,
            key_window: key_window as u64,
        }
    }

    /// The slots in the file, and how many of them are free.
    pub(crate) fn usage(&self) -> (u64, u64) {
        let set = self.slots.lock();
        (set.slots, set.free)
    }

    /// The free slots that commits leave alone: room for two whole maps, so that a checkpoint,
    /// a drop and recovery all work on a full disk.
    fn reserve(&self, slots: u64, tables: usize) -> u64 {
        let bytes = slots * PUT_BYTES + tables as u64 * TABLE_BYTES + self.key_window * KEY_BYTES;
        2 * blocks_for(bytes, self.file.page_size()) + 8
    }

    pub(crate) fn empty_lease(self: &Arc<Self>) -> Lease {
        Lease { space: self.clone(), slots: Vec::new() }
    }

    /// `None` if the file must grow first.
    pub(crate) fn try_lease(self: &Arc<Self>, count: usize, tables: usize) -> Option<Lease> {
        let mut set = self.slots.lock();
        (set.free >= count as u64 + self.reserve(set.slots, tables))
            .then(|| Lease { space: self.clone(), slots: (0..count).map(|_| set.take()).collect() })
    }

    /// Takes a slot for the map, from the reserve if need be.
    pub(crate) fn take_for_map(&self) -> Result<Slot> {
        loop {
            let mut set = self.slots.lock();
            if set.free > 0 {
                return Ok(set.take());
            }
            drop(set);
            self.make_room(1, 0)?;
        }
    }

    pub(crate) fn free(&self, slots: impl Iterator<Item = Slot>) {
        let mut set = self.slots.lock();
        slots.for_each(|slot| set.release(slot));
    }

    /// Grows the file until `count` slots can be leased. Blocks.
    pub(crate) fn make_room(&self, count: usize, tables: usize) -> Result<()> {
        let _growing = self.growing.lock();
        loop {
            let (slots, free) = self.usage();
            let missing = (count as u64 + self.reserve(slots, tables)).saturating_sub(free);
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
            // So that recovery finds every slot that the log names inside the file.
            self.file.sync()?;
            self.slots.lock().grow_to(slots + step);
        }
    }
}

//! The allocation bitmap: one bit for each slot, set if the slot is in use.

use eeva_pool::Slot;

use crate::{Result, error::damaged};

/// An *extent* is the slots of one word of the bitmap.
pub(super) const EXTENT_SLOTS: u64 = 64;

/// What a slot is for. Each kind has its own next-fit cursor, so that its slots tend to be adjacent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Allocation {
    Commit,
    /// Takes whole extents while there are any.
    BulkLoad,
    /// The first or the second copy of a map block. Also takes whole extents.
    MapCopy(usize),
}

#[derive(Default)]
pub(crate) struct SlotSet {
    words: Vec<u64>,
    slots: u64,
    free: u64,
    free_extents: u64,
    /// The word in which each kind of allocation last found a slot.
    cursors: [usize; 4],
    /// During a compaction: how many words at the front are preferred, and the free slots in them.
    front: Option<(usize, u64)>,
}

impl SlotSet {
    pub(crate) fn new(slots: u64) -> Self {
        let mut set = Self::default();
        set.grow_to(slots);
        set
    }

    pub(crate) fn contains(&self, Slot(slot): Slot) -> bool {
        slot < self.len() && self.words[(slot / 64) as usize] >> (slot % 64) & 1 == 1
    }

    pub(super) fn len(&self) -> u64 {
        self.slots
    }

    pub(super) fn free(&self) -> u64 {
        self.free
    }

    pub(super) fn free_in_extents(&self) -> u64 {
        self.free_extents * EXTENT_SLOTS
    }

    /// Every change goes through this and [`clear`](Self::clear), which keep the counts right. `count`
    /// is the number of ones in `bits`, which would slow a start if it were computed for each slot.
    fn fill(&mut self, index: usize, bits: u64, count: u32) {
        self.free_extents -= u64::from(self.words[index] == 0 && bits != 0);
        self.words[index] |= bits;
        self.free -= u64::from(count);
        if let Some((_, free)) = self.front.as_mut().filter(|(words, _)| index < *words) {
            *free -= u64::from(count);
        }
    }

    fn clear(&mut self, index: usize, bits: u64, count: u32) {
        self.words[index] &= !bits;
        self.free_extents += u64::from(self.words[index] == 0 && bits != 0);
        self.free += u64::from(count);
        if let Some((_, free)) = self.front.as_mut().filter(|(words, _)| index < *words) {
            *free += u64::from(count);
        }
    }

    pub(super) fn grow_to(&mut self, slots: u64) {
        // Bits past the end count as used, so that no search finds them.
        self.words.resize(slots.div_ceil(64) as usize, u64::MAX);
        let old = std::mem::replace(&mut self.slots, slots);
        for index in (old / 64) as usize..self.words.len() {
            let added = bits_from(old, index) & !bits_from(slots, index);
            self.clear(index, added, added.count_ones());
        }
    }

    /// Drops up to about `most` free slots at the end, and leaves at least `least_free` slots free.
    pub(super) fn trim(&mut self, most: u64, least_free: u64) {
        let is_empty = |index: &usize| self.words[*index] & !bits_from(self.slots, *index) == 0;
        let last_words = (0..self.words.len()).rev().take(most.div_ceil(64) as usize);
        let kept = (self.words.len() - last_words.take_while(is_empty).count()) as u64 * 64;
        let slots = kept.max(self.slots - self.free + least_free).min(self.slots);
        for index in (slots / 64) as usize..self.words.len() {
            let gone = bits_from(slots, index) & !self.words[index];
            self.fill(index, gone, gone.count_ones());
        }
        self.words.truncate(slots.div_ceil(64) as usize);
        self.slots = slots;
        self.front = self.front.map(|(words, free)| (words.min(self.words.len()), free));
    }

    /// Makes all allocations prefer the slots below `boundary`, which is a multiple of an extent.
    pub(super) fn prefer_below(&mut self, boundary: Option<u64>) {
        self.front = boundary.map(|boundary| {
            let words = self.words.len().min((boundary / 64) as usize);
            (words, self.words[..words].iter().map(|word| u64::from(word.count_zeros())).sum())
        });
    }

    /// The slots in use behind the preferred front. `None` if no front is preferred.
    pub(super) fn used_behind_front(&self) -> Option<u64> {
        let (words, free_in_front) = self.front?;
        Some(self.slots.saturating_sub(words as u64 * 64) - (self.free - free_in_front))
    }

    /// Marks a slot as in use, and fails if it already was.
    #[inline]
    pub(crate) fn claim(&mut self, slot: Slot) -> Result<()> {
        if !self.insert(slot)? {
            return damaged(format!("slot {} has two owners", slot.0));
        }
        Ok(())
    }

    /// Marks a slot as in use, and returns whether it was free.
    #[inline]
    pub(crate) fn insert(&mut self, Slot(slot): Slot) -> Result<bool> {
        if slot >= self.slots {
            return damaged(format!("the data file ends before slot {slot}, which is in use"));
        }
        let index = (slot / 64) as usize;
        let bit = 1 << (slot % 64);
        if self.words[index] & bit != 0 {
            return Ok(false);
        }
        self.fill(index, bit, 1);
        Ok(true)
    }

    pub(super) fn release(&mut self, Slot(slot): Slot) -> Result<()> {
        let index = (slot / 64) as usize;
        let bit = 1 << (slot % 64);
        if slot >= self.slots || self.words[index] & bit == 0 {
            return damaged(format!("slot {slot} was freed twice"));
        }
        self.clear(index, bit, 1);
        Ok(())
    }

    /// The slots in use here and not in `other`, which has the same length.
    pub(crate) fn without<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Slot> {
        let words = self.words.iter().zip(&other.words).map(|(own, others)| own & !others);
        (0..).zip(words).filter(|(_, word)| *word != 0).flat_map(|(index, word)| {
            (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| Slot(index * 64 + bit))
        })
    }

    /// There must be a free slot.
    pub(super) fn take(&mut self, kind: Allocation) -> Slot {
        assert!(self.free > 0);
        let cursor = match kind {
            Allocation::Commit => 0,
            Allocation::BulkLoad => 1,
            Allocation::MapCopy(copy) => 2 + copy,
        };
        let front = self.front.filter(|(_, free)| *free > 0).map(|(words, _)| words);
        let words = front.unwrap_or(self.words.len());
        let mut index = self.cursors[cursor] % words;
        // The second copy avoids the first copy's extent, so that one bad region cannot take both.
        let avoided = (kind == Allocation::MapCopy(1)).then_some(self.cursors[2]);
        if avoided == Some(index) {
            index = (index + words / 2) % words;
        }
        let has_room = |index: usize| self.words[index] != u64::MAX && Some(index) != avoided;
        if !has_room(index) {
            let mut wrapped = (index..words).chain(0..index);
            let wants_extent =
                kind != Allocation::Commit && self.free_extents > 0 && front.is_none();
            let found = if wants_extent {
                wrapped.find(|&index| self.words[index] == 0)
            } else {
                wrapped.find(|&index| has_room(index))
            };
            index = found.or(avoided).expect("the counts say that there is room");
        }
        let bit = self.words[index].trailing_ones();
        self.fill(index, 1 << bit, 1);
        self.cursors[cursor] = index;
        Slot(index as u64 * 64 + u64::from(bit))
    }
}

/// The bits of a word that stand for `slot` and later slots.
fn bits_from(slot: u64, word: usize) -> u64 {
    let before = slot.saturating_sub(word as u64 * 64);
    if before < 64 { u64::MAX << before } else { 0 }
}

//! A bit for each slot, set if it is in use, and the ways to find a free one.

use eeva_pool::Slot;

use crate::{Result, error::damaged};

/// An *extent* is the slots of one word.
pub(super) const EXTENT_SLOTS: u64 = 64;

/// Those who take slots. Each goes on where it was, so that what it takes in a row is adjacent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Taker {
    Commits,
    /// Takes whole extents while there are any.
    BulkLoads,
    /// The same, for the first or the second copy of the map.
    Map(usize),
}

#[derive(Default)]
pub(crate) struct SlotSet {
    words: Vec<u64>,
    slots: u64,
    free: u64,
    free_extents: u64,
    /// The word in which each taker last found a slot.
    cursors: [usize; 4],
    /// During a compaction: the words to take from first, and the free slots in them.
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

    /// Every change goes through these two, which keep the counts right. `count` is how many `bits`
    /// has set, which a start can't afford to find out for each slot.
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

    /// Gives up free slots at the end: up to about `most`, and leaving at least `least_free`.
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

    /// Has all takers prefer the slots below `boundary`, which is a multiple of an extent.
    pub(super) fn prefer_below(&mut self, boundary: Option<u64>) {
        self.front = boundary.map(|boundary| {
            let words = self.words.len().min((boundary / 64) as usize);
            (words, self.words[..words].iter().map(|word| u64::from(word.count_zeros())).sum())
        });
    }

    /// `None` unless the front is preferred.
    pub(super) fn used_behind_front(&self) -> Option<u64> {
        let (words, free_in_front) = self.front?;
        Some(self.slots.saturating_sub(words as u64 * 64) - (self.free - free_in_front))
    }

    /// Marks a slot that the store was found to use.
    #[inline]
    pub(crate) fn claim(&mut self, slot: Slot) -> Result<()> {
        match self.mark(slot)? {
            true => Ok(()),
            false => damaged(format!("slot {} has two owners", slot.0)),
        }
    }

    /// Marks a slot that may be marked already. Returns whether it was free.
    #[inline]
    pub(crate) fn mark(&mut self, Slot(slot): Slot) -> Result<bool> {
        if slot >= self.slots {
            return damaged(format!("the data file ends before slot {slot}, which is in use"));
        }
        let (index, bit) = ((slot / 64) as usize, 1 << (slot % 64));
        if self.words[index] & bit != 0 {
            return Ok(false);
        }
        self.fill(index, bit, 1);
        Ok(true)
    }

    pub(super) fn release(&mut self, Slot(slot): Slot) -> Result<()> {
        let (index, bit) = ((slot / 64) as usize, 1 << (slot % 64));
        if slot >= self.slots || self.words[index] & bit == 0 {
            return damaged(format!("slot {slot} was freed twice"));
        }
        self.clear(index, bit, 1);
        Ok(())
    }

    /// The slots in use here and not in `other`, which is as long.
    pub(crate) fn without<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Slot> {
        let words = self.words.iter().zip(&other.words).map(|(own, others)| own & !others);
        (0..).zip(words).filter(|(_, word)| *word != 0).flat_map(|(index, word)| {
            (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| Slot(index * 64 + bit))
        })
    }

    /// There must be a free slot.
    pub(super) fn take(&mut self, taker: Taker) -> Slot {
        assert!(self.free > 0);
        let cursor = match taker {
            Taker::Commits => 0,
            Taker::BulkLoads => 1,
            Taker::Map(copy) => 2 + copy,
        };
        let front = self.front.filter(|(_, free)| *free > 0).map(|(words, _)| words);
        let words = front.unwrap_or(self.words.len());
        let mut index = self.cursors[cursor] % words;
        // The second copy keeps out of the first one's extent, so that one bad patch spares it.
        let avoided = (taker == Taker::Map(1)).then_some(self.cursors[2]);
        if avoided == Some(index) {
            index = (index + words / 2) % words;
        }
        let has_room = |index: usize| self.words[index] != u64::MAX && Some(index) != avoided;
        if !has_room(index) {
            let mut round = (index..words).chain(0..index);
            let wants_extent = taker != Taker::Commits && self.free_extents > 0 && front.is_none();
            let found = match wants_extent {
                true => round.find(|&index| self.words[index] == 0),
                false => round.find(|&index| has_room(index)),
            };
            index = found.or(avoided).expect("the counts say that there is room");
        }
        let bit = self.words[index].trailing_ones();
        self.fill(index, 1 << bit, 1);
        self.cursors[cursor] = index;
        Slot(index as u64 * 64 + u64::from(bit))
    }
}

/// The bits of a word that stand for `slot` and those after it.
fn bits_from(slot: u64, word: usize) -> u64 {
    let before = slot.saturating_sub(word as u64 * 64);
    if before < 64 { u64::MAX << before } else { 0 }
}

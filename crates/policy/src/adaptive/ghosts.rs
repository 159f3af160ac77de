//! The usage of evicted pages, in a set-associative table of fixed size.

use super::usage::Usage;
use crate::{PageId, hash::page_hash};

const GHOSTS_PER_FRAME: usize = 11;
const WAYS: usize = 8;
/// One page in this many, by hash, is remembered this many times longer. Those pages reveal reuse
/// that is too slow for the other ghosts to see.
const LONG_LIVED: u16 = 8;

/// Where a page's ghost goes. One miss in 8,000 meets another page's ghost, which is only noise.
#[derive(Clone, Copy, Default)]
pub(super) struct GhostKey {
    set: u32,
    fingerprint: u16,
}

#[derive(Clone, Copy, Default)]
struct Ghost {
    usage: Usage,
    fingerprint: u16,
}

pub(super) struct Ghosts {
    sets: Vec<[Ghost; WAYS]>,
}

impl Ghosts {
    pub(super) fn new(frames: usize) -> Self {
        Self { sets: vec![Default::default(); (frames * GHOSTS_PER_FRAME / WAYS).max(1)] }
    }

    pub(super) fn capacity(&self) -> usize {
        self.sets.len() * WAYS
    }

    /// The usage of the ghost at `index`, which is below the capacity.
    pub(super) fn usage(&self, index: usize) -> Usage {
        self.sets[index / WAYS][index % WAYS].usage
    }

    pub(super) fn key(&self, page: PageId) -> GhostKey {
        let hash = page_hash(page);
        let set = (u128::from(hash) * self.sets.len() as u128) >> u64::BITS;
        GhostKey { set: set as u32, fingerprint: (hash as u16).max(1) }
    }

    /// Removes a page's ghost. A page without one counts as never used.
    pub(super) fn take(&mut self, key: GhostKey) -> Usage {
        let set = &mut self.sets[key.set as usize];
        let ghost = set.iter_mut().find(|ghost| ghost.fingerprint == key.fingerprint);
        ghost.map(std::mem::take).unwrap_or_default().usage
    }

    pub(super) fn insert(&mut self, key: GhostKey, usage: Usage, now: u64) {
        let staleness = |ghost: &&mut Ghost| match ghost.usage.age(now) {
            _ if ghost.fingerprint == key.fingerprint => u64::MAX,
            None => u64::MAX - 1,
            Some(age) if ghost.fingerprint.is_multiple_of(LONG_LIVED) => {
                age / u64::from(LONG_LIVED)
            }
            Some(age) => age,
        };
        if let Some(stalest) = self.sets[key.set as usize].iter_mut().max_by_key(staleness) {
            *stalest = Ghost { usage, fingerprint: key.fingerprint };
        }
    }
}

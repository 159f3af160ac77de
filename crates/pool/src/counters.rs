//! A partition's live counters.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use eeva_policy::Op;

#[derive(Default)]
pub(crate) struct Counters {
    /// Indexed by operation, then by whether the access was a hit.
    pub(crate) accesses: [[AtomicU64; 2]; 3],
    pub(crate) evictions: AtomicU64,
    pub(crate) free_list_frames: AtomicU64,
    pub(crate) direct_sweeps: AtomicU64,
    pub(crate) frame_waits: AtomicU64,
    pub(crate) unreported_hits: AtomicU64,
}

impl Counters {
    pub(crate) fn accesses(&self, op: Op, hit: bool) -> &AtomicU64 {
        &self.accesses[op as usize][usize::from(hit)]
    }
}

pub(crate) fn count(counter: &AtomicU64) {
    counter.fetch_add(1, Relaxed);
}

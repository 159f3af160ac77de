//! Encoding a write as a delta, so that the WAL holds only the bytes that it changes.
//!
//! Recovery reads a delta's base from its slot. That is safe if the base is the page's image right
//! before the commit: a checkpoint or an earlier record has then put it there, and the slot is reused
//! only after a checkpoint that covers the commit.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use tokio::sync::watch;

use crate::{PageId, commit::Sequencer, file::format::delta, storage::Delta};

/// After this many pages in a row have changed whole, only one in `SAMPLING` is compared, until one
/// has a delta again.
const MAX_WHOLE_IN_A_ROW: u64 = 64;
/// A prime, so that the sample does not fall on the same page of every commit.
const SAMPLING: u64 = 17;

pub(crate) struct DeltaEncoder {
    sequencer: Arc<Sequencer>,
    zeros: Box<[u8]>,
    /// Whether the scrub knows of damage. A write that repairs a page must not use it as a base.
    is_damaged: watch::Receiver<bool>,
    whole_in_a_row: AtomicU64,
}

impl DeltaEncoder {
    pub(crate) fn new(sequencer: Arc<Sequencer>, is_damaged: watch::Receiver<bool>) -> Self {
        let zeros = vec![0; sequencer.pool_config.page_size].into();
        Self { sequencer, zeros, is_damaged, whole_in_a_row: 0.into() }
    }

    /// Compares `new` with the page's latest image if that is in the pool, and else with zeros.
    pub(super) fn encode(&self, page: PageId, new: &[u8]) -> Option<Delta> {
        let streak = self.whole_in_a_row.fetch_add(1, Relaxed);
        if streak >= MAX_WHOLE_IN_A_ROW && !streak.is_multiple_of(SAMPLING) {
            return None;
        }
        let Sequencer { views, pool, .. } = &*self.sequencer;
        let state = views.latest();
        let entry = state.entry(page);
        let pin = entry.image().and_then(|image| pool.pin(image));
        let delta = match pin.as_ref().and_then(|pin| pin.bytes()) {
            Some(old) if !views.has_moves_after(state.version) => {
                if *self.is_damaged.borrow() {
                    return None;
                }
                Delta { base: Some(entry), encoded: delta::encode(Some(entry.slot()), old, new)? }
            }
            _ => Delta { base: None, encoded: delta::encode(None, &self.zeros, new)? },
        };
        self.whole_in_a_row.store(0, Relaxed);
        Some(delta)
    }
}

//! Encoding a write as a delta, so that the WAL holds only the bytes that it changes.
//!
//! Recovery reads a delta's base from its slot. That is safe if the base is the page's image right
//! before the commit: a checkpoint or an earlier record has then put it there, and the slot is reused
//! only after a checkpoint that covers the commit.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{PageId, format::delta, shared::Shared, storage::Delta};

/// After this many pages in a row have changed whole, only one in `SAMPLING` is compared, until one
/// has a delta again.
const MAX_WHOLE_IN_A_ROW: u64 = 64;
/// A prime, so that the sample does not fall on the same page of every commit.
const SAMPLING: u64 = 17;

pub(crate) struct DeltaEncoder {
    shared: Shared,
    zeros: Box<[u8]>,
    whole_in_a_row: AtomicU64,
}

impl DeltaEncoder {
    pub(crate) fn new(shared: Shared) -> Self {
        let zeros = vec![0; shared.pool_config.page_size].into();
        Self { shared, zeros, whole_in_a_row: 0.into() }
    }

    /// Compares `new` with the page's latest image if that is in the pool, and else with zeros.
    pub(super) fn encode(&self, page: PageId, new: &[u8]) -> Option<Delta> {
        let streak = self.whole_in_a_row.fetch_add(1, Relaxed);
        if streak >= MAX_WHOLE_IN_A_ROW && !streak.is_multiple_of(SAMPLING) {
            return None;
        }
        let Shared { views, pool, findings, .. } = &self.shared;
        let state = views.latest();
        let entry = state.entry(page);
        let pin = entry.image().and_then(|image| pool.pin(image));
        let delta = match pin.as_ref().and_then(|pin| pin.bytes()) {
            Some(old) if !views.has_moves_after(state.version) => {
                // A write that repairs a damaged page must not use the page as a base.
                if *findings.is_damaged.borrow() {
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

//! Reuses one reply buffer on each thread.
//!
//! The allocator cycles through many buffers before it reuses one, and returns the idle ones to the
//! kernel. Pages are copied faster into memory that is mapped and in the CPU cache.

use std::{cell::Cell, sync::Arc};

use crate::memory::{CallAccount, MemoryPermit};

/// Enough for a pipeline's batch or a scan's message.
const CAPACITY_BYTES: usize = 288 << 10;
const MIN_USE_BYTES: usize = 32 << 10;

thread_local! {
    static SPARE: Cell<Option<Vec<u8>>> = const { Cell::new(None) };
}

/// A buffer for `bytes`, which `permit` must cover. Any extra capacity is added to `permit`.
pub(crate) fn reply_buffer(
    bytes: usize,
    account: &Arc<CallAccount>,
    permit: &mut MemoryPermit,
) -> Vec<u8> {
    if (MIN_USE_BYTES..=CAPACITY_BYTES).contains(&bytes)
        && !account.is_under_pressure()
        && let Some(rest) = account.try_extend_reply(CAPACITY_BYTES - bytes)
    {
        permit.merge(rest);
        return SPARE.take().unwrap_or_else(|| Vec::with_capacity(CAPACITY_BYTES));
    }
    Vec::with_capacity(bytes)
}

/// A reply that becomes its thread's spare buffer once it has been sent.
pub(super) struct RecycledBuffer(pub(super) Vec<u8>);

impl AsRef<[u8]> for RecycledBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for RecycledBuffer {
    fn drop(&mut self) {
        if self.0.capacity() == CAPACITY_BYTES {
            self.0.clear();
            // This fails only while the thread ends.
            let _ = SPARE.try_with(|spare| spare.set(Some(std::mem::take(&mut self.0))));
        }
    }
}

//! Which parts of the WAL file can be written next.

use std::{
    collections::{BTreeSet, VecDeque},
    ops::Range,
};

use eeva_disk::ALIGNMENT;

use crate::format::batch::LABEL_BYTES;

const MAX_SEGMENT_BYTES: u64 = 4 << 20;
/// One segment being written and one to continue in are enough to make progress on a full disk.
const MIN_SEGMENTS: u64 = 2;

pub(super) fn align_down(bytes: u64) -> u64 {
    bytes - bytes % ALIGNMENT as u64
}

fn segment_bytes(limit_bytes: u64) -> u64 {
    align_down(limit_bytes / 8).min(MAX_SEGMENT_BYTES)
}

/// The bytes after the label that a new WAL is given.
pub(super) fn initial_bytes(limit_bytes: u64) -> u64 {
    MIN_SEGMENTS * segment_bytes(limit_bytes)
}

/// Segments exist only in memory: batches describe themselves, wherever they are in the file.
#[derive(Default)]
pub(super) struct Segments {
    segment_bytes: u64,
    count: u64,
    limit: u64,
    /// Offsets in the file. The lowest is used first, which lets the file be shortened.
    free: BTreeSet<u64>,
    /// Offsets, each with the stream position at which the segment ends. Oldest first.
    full: VecDeque<(u64, u64)>,
    /// The stream's position at the last checkpoint.
    pub(super) checkpointed: u64,
    /// The disk was full at the last attempt to grow.
    pub(super) cannot_grow: bool,
}

impl Segments {
    pub(super) fn new(file_bytes: u64, limit_bytes: u64) -> Self {
        let usable = file_bytes - LABEL_BYTES;
        let segment_bytes = segment_bytes(limit_bytes).min(align_down(usable / MIN_SEGMENTS));
        let limit = (limit_bytes - LABEL_BYTES) / segment_bytes;
        let count = (usable / segment_bytes).min(limit);
        let free = (0..count).map(|index| LABEL_BYTES + index * segment_bytes).collect();
        Self { segment_bytes, count, limit, free, ..Self::default() }
    }

    pub(super) fn file_bytes(&self) -> u64 {
        LABEL_BYTES + self.count * self.segment_bytes
    }

    pub(super) fn limit_bytes(&self) -> u64 {
        self.limit * self.segment_bytes
    }

    pub(super) fn take(&mut self) -> Option<Range<u64>> {
        self.free.pop_first().map(|start| start..start + self.segment_bytes)
    }

    /// Takes back the segment that ends at `end_offset`, filled up to the stream's `position`.
    pub(super) fn finish(&mut self, end_offset: u64, position: u64) {
        self.full.push_back((end_offset - self.segment_bytes, position));
        self.free_checkpointed();
    }

    pub(super) fn recycle(&mut self, position: u64) {
        self.checkpointed = position;
        self.cannot_grow = false;
        self.free_checkpointed();
    }

    /// Whether recovery needs a batch that ends at this position.
    pub(super) fn is_needed(&self, end: u64) -> bool {
        end > self.checkpointed
    }

    fn free_checkpointed(&mut self) {
        let done = self.full.partition_point(|&(_, end)| end <= self.checkpointed);
        self.free.extend(self.full.drain(..done).map(|(offset, _)| offset));
    }

    pub(super) fn wants_checkpoint(&self) -> bool {
        let capacity = if self.cannot_grow { self.count } else { self.limit };
        self.full.len() as u64 >= capacity / 2
    }

    /// The segment to add now, so that it is ready before the writer needs it.
    pub(super) fn wanted_growth(&self) -> Option<Range<u64>> {
        let wanted = self.free.is_empty() && self.count < self.limit && !self.cannot_grow;
        wanted.then(|| self.file_bytes()..self.file_bytes() + self.segment_bytes)
    }

    /// Drops free segments at the end, of not much more than `bytes`. Returns whether there were any.
    pub(super) fn trim(&mut self, bytes: u64) -> bool {
        let before = self.count;
        let least = MIN_SEGMENTS.max(before.saturating_sub(bytes.div_ceil(self.segment_bytes)));
        while self.count > least && self.free.remove(&(self.file_bytes() - self.segment_bytes)) {
            self.count -= 1;
        }
        self.count < before
    }

    pub(super) fn grown(&mut self) {
        self.free.insert(self.file_bytes());
        self.count += 1;
    }
}

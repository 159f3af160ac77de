//! The changes since the last checkpoint began, which the next checkpoint adds to the stored map.

use crate::{Result, map::Change, shared::Shared};

const CHUNK_BYTES: usize = 64 << 10;

/// The WAL holds the same bytes, so the WAL's limit bounds their size.
#[derive(Default)]
pub(crate) struct PendingChanges {
    /// In chunks, so that no commit waits for one large vector to be reallocated.
    chunks: Vec<Vec<u8>>,
}

impl PendingChanges {
    /// `changes` must decode.
    pub(crate) fn push(&mut self, changes: &[u8]) {
        match self.chunks.last_mut() {
            Some(last) if last.len() + changes.len() <= CHUNK_BYTES => last.extend(changes),
            _ => self.chunks.push(changes.to_vec()),
        }
    }

    /// For a change that no commit makes.
    pub(crate) fn push_change(&mut self, change: &Change) {
        let mut encoded = Vec::new();
        change.encode(&mut encoded);
        self.push(&encoded);
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.len() as u64).sum()
    }

    /// Writes back the images that the changes wrote, in slot order. Blocks.
    pub(crate) fn flush_images(&self, Shared { pool, monitor, .. }: &Shared) -> Result<()> {
        let mut images: Vec<_> =
            self.changes().filter_map(|change| change.written()?.1.image()).collect();
        images.sort_unstable();
        pool.flush(images).map_err(|_| monitor.stop_error())?;
        // A worker may still be writing an image that the flush wrote too. If that write finished after
        // a checkpoint's sync, a power cut could tear a page that the checkpoint relies on.
        pool.wait_for_write_back();
        Ok(())
    }

    pub(crate) fn changes(&self) -> impl Iterator<Item = Change> {
        let changes = self.chunks.iter().flat_map(|chunk| Change::decode_all(chunk));
        changes.map(|change| change.expect("only changes that decode are pushed"))
    }
}

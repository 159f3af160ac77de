//! The changes since the last checkpoint began, which the next one adds to the stored map.

use eeva_pool::ImageId;

use crate::map::Change;

const CHUNK_BYTES: usize = 64 << 10;

/// The log holds the same bytes, so its limit bounds these too.
#[derive(Default)]
pub(crate) struct PendingChanges {
    /// Apart, so that no commit waits for all of them to be copied.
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

    pub(crate) fn bytes(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.len() as u64).sum()
    }

    /// The images that were written, in slot order.
    pub(crate) fn images(&self) -> Vec<ImageId> {
        let images = self.changes().filter_map(|change| match change {
            Change::Put { entry, .. } => entry.image(),
            _ => None,
        });
        let mut images: Vec<_> = images.collect();
        images.sort_unstable();
        images
    }

    pub(crate) fn changes(&self) -> impl Iterator<Item = Change> {
        let changes = self.chunks.iter().flat_map(|chunk| Change::decode_all(chunk));
        changes.map(|change| change.expect("only changes that decode are pushed"))
    }
}

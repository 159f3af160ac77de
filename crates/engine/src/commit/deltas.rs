//! The deltas that one commit logs instead of whole pages.

use bytes::Bytes;

use crate::{PageId, format::delta::WHOLE_TAG, map::State, storage::Delta};

/// Each delta, with its page and that page's index in the commit. The indexes rise.
#[derive(Default)]
pub(super) struct Deltas(Vec<(usize, PageId, Delta)>);

impl Deltas {
    pub(super) fn push(&mut self, index: usize, page: PageId, delta: Delta) {
        self.0.push((index, page, delta));
    }

    /// Drops the deltas whose base another commit has replaced or moved. `state` is the state right
    /// before their own commit.
    pub(super) fn keep_valid(&mut self, state: &State) {
        self.0.retain(|(_, page, delta)| delta.base.is_none_or(|base| state.entry(*page) == base));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The bytes that stand for `pages` in their record.
    pub(super) fn replace(self, pages: Vec<Bytes>) -> Vec<Bytes> {
        if self.is_empty() {
            return pages;
        }
        let mut deltas = self.0.into_iter().peekable();
        let mut chunks = Vec::new();
        for (index, page) in pages.into_iter().enumerate() {
            match deltas.next_if(|(of_index, ..)| *of_index == index) {
                Some((_, _, delta)) => chunks.push(delta.encoded),
                None => chunks.extend([WHOLE_TAG, page]),
            }
        }
        chunks
    }
}

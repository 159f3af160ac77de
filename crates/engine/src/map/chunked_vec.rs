//! A vector that grows and is consumed in small chunks, so that no lock is held for long.

/// One chunk takes some tens of microseconds to process.
pub(super) const CHUNK_LEN: usize = 2048;

pub(crate) struct ChunkedVec<T> {
    chunks: Vec<Vec<T>>,
    len: usize,
}

impl<T> Default for ChunkedVec<T> {
    fn default() -> Self {
        Self { chunks: Vec::new(), len: 0 }
    }
}

impl<T> ChunkedVec<T> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn into_chunks(self) -> impl Iterator<Item = Vec<T>> {
        self.chunks.into_iter()
    }
}

impl<T> Extend<T> for ChunkedVec<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        for item in items {
            match self.chunks.last_mut() {
                Some(chunk) if chunk.len() < CHUNK_LEN => chunk.push(item),
                _ => self.chunks.push(vec![item]),
            }
            self.len += 1;
        }
    }
}

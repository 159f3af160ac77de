//! A list that grows and is worked off in small batches, so that no lock is held long over it.

/// Takes some tens of microseconds to work off.
pub(super) const BATCH: usize = 2048;

pub(crate) struct ChunkedVec<T> {
    batches: Vec<Vec<T>>,
    len: usize,
}

impl<T> Default for ChunkedVec<T> {
    fn default() -> Self {
        Self { batches: Vec::new(), len: 0 }
    }
}

impl<T> ChunkedVec<T> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn into_batches(self) -> impl Iterator<Item = Vec<T>> {
        self.batches.into_iter()
    }
}

impl<T> Extend<T> for ChunkedVec<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        for item in items {
            match self.batches.last_mut() {
                Some(batch) if batch.len() < BATCH => batch.push(item),
                _ => self.batches.push(vec![item]),
            }
            self.len += 1;
        }
    }
}

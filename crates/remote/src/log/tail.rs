//! The batches that no root includes yet.

use std::sync::Arc;

use crate::format::Head;

/// A byte of changes stays in memory and is replayed by a start, so it counts for more than one of pages.
const CHANGE_WEIGHT: u64 = 64;

#[derive(Default)]
pub(crate) struct Tail {
    batches: Vec<Arc<Head>>,
    weight: u64,
}

fn weight(head: &Head) -> u64 {
    head.body.as_ref().map_or(0, |body| body.bytes) + CHANGE_WEIGHT * head.change_bytes()
}

impl Tail {
    /// Oldest first.
    pub(crate) fn batches(&self) -> &[Arc<Head>] {
        &self.batches
    }

    pub(crate) fn weight(&self) -> u64 {
        self.weight
    }

    pub(crate) fn push(&mut self, head: Arc<Head>) {
        self.weight += weight(&head);
        self.batches.push(head);
    }

    pub(crate) fn drop_through(&mut self, number: u64) {
        let folded = self.batches.partition_point(|head| head.number <= number);
        self.weight -= self.batches.drain(..folded).map(|head| weight(&head)).sum::<u64>();
    }
}

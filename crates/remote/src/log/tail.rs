//! The tail of the remote log: the batches that no manifest includes yet.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;

use crate::format::{Head, Pack};

/// Changes stay in memory and are replayed by a start, so their bytes weigh more than pages' do.
const CHANGE_WEIGHT: u64 = 64;

#[derive(Clone, Default)]
pub(crate) struct Tail {
    batches: Vec<Arc<Head>>,
    weight: u64,
    /// The pages of some batches, by log number, so that compaction need not download them.
    bodies: BTreeMap<u64, Bytes>,
    kept_bytes: usize,
}

fn weight(head: &Head) -> u64 {
    head.body.as_ref().map_or(0, |body| body.bytes) + CHANGE_WEIGHT * head.change_bytes()
}

impl Tail {
    /// Oldest first.
    pub(crate) fn batches(&self) -> &[Arc<Head>] {
        &self.batches
    }

    /// The last batch, or an empty head if there is none.
    pub(crate) fn last(&self) -> Arc<Head> {
        self.batches.last().cloned().unwrap_or_default()
    }

    pub(crate) fn find(&self, number: u64) -> Option<&Head> {
        let index = self.batches.binary_search_by_key(&number, |head| head.number).ok()?;
        Some(&self.batches[index])
    }

    pub(crate) fn packs(&self) -> impl Iterator<Item = &Pack> {
        self.batches.iter().flat_map(|head| head.packs())
    }

    pub(crate) fn weight(&self) -> u64 {
        self.weight
    }

    pub(crate) fn push(&mut self, head: Arc<Head>) {
        self.weight += weight(&head);
        self.batches.push(head);
    }

    pub(crate) fn keep_body(&mut self, number: u64, body: Bytes, limit_bytes: usize) {
        if self.kept_bytes + body.len() <= limit_bytes {
            self.kept_bytes += body.len();
            self.bodies.insert(number, body);
        }
    }

    pub(crate) fn body(&self, number: u64) -> Option<Bytes> {
        self.bodies.get(&number).cloned()
    }

    pub(crate) fn drop_through(&mut self, number: u64) {
        self.bodies = self.bodies.split_off(&(number + 1));
        self.kept_bytes = self.bodies.values().map(Bytes::len).sum();
        let count = self.batches.partition_point(|head| head.number <= number);
        self.weight -= self.batches.drain(..count).map(|head| weight(&head)).sum::<u64>();
    }
}

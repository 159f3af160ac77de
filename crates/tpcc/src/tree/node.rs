//! One page of a tree: a header, then entries of equal width in key order.
//!
//! | Bytes | Holds |
//! |---|---|
//! | 0 | `N` |
//! | 1 | the level; leaves have 0 |
//! | 2..4 | the number of entries, big-endian |
//!
//! A leaf's entries are rows. An inner node's entry is a key and a child, which holds the keys from
//! that key up to the next entry's. The first key is never compared, and acts as minus infinity.

use std::ops::Range;

use bytes::Bytes;

use super::{NodeId, Tree};
use crate::Result;

const TAG: u8 = b'N';
const HEADER_BYTES: usize = 4;
const CHILD_BYTES: usize = size_of::<u32>();

#[derive(Clone)]
pub(crate) struct Node {
    pub(super) id: NodeId,
    pub(super) level: u8,
    key_bytes: usize,
    entry_bytes: usize,
    pub(super) entries: Bytes,
}

impl Tree {
    pub(super) fn entry_bytes(&self, level: u8) -> usize {
        if level == 0 { self.layout.row_bytes } else { self.layout.key_bytes + CHILD_BYTES }
    }

    /// The length of the entries of a full node.
    pub(super) fn capacity_bytes(&self, level: u8) -> usize {
        let usable_bytes = self.page_size - HEADER_BYTES;
        usable_bytes - usable_bytes % self.entry_bytes(level)
    }

    pub(super) fn encode(&self, level: u8, entries: &[u8]) -> Bytes {
        debug_assert!(entries.len() <= self.capacity_bytes(level));
        let mut page = Vec::with_capacity(self.page_size);
        page.extend([TAG, level]);
        page.extend(((entries.len() / self.entry_bytes(level)) as u16).to_be_bytes());
        page.extend_from_slice(entries);
        page.resize(self.page_size, 0);
        page.into()
    }

    /// `level` is what the parent expects. It falls at each step, so damage can't make a cycle.
    pub(super) fn decode(&self, id: NodeId, level: Option<u8>, page: Bytes) -> Result<Node> {
        let Some(&[TAG, found, count @ ..]) = page.first_chunk::<HEADER_BYTES>() else {
            return Err(self.damaged(id, "it is not a tree node"));
        };
        if level.is_some_and(|level| level != found) {
            return Err(self.damaged(id, "it is on the wrong level"));
        }
        let entry_bytes = self.entry_bytes(found);
        let end = HEADER_BYTES + usize::from(u16::from_be_bytes(count)) * entry_bytes;
        let may_be_empty = id == NodeId::ROOT && found == 0;
        if end > page.len() || (end == HEADER_BYTES && !may_be_empty) {
            return Err(self.damaged(id, "its number of entries is impossible"));
        }
        let key_bytes = self.layout.key_bytes;
        let entries = page.slice(HEADER_BYTES..end);
        Ok(Node { id, level: found, key_bytes, entry_bytes, entries })
    }

    /// The entry by which a parent points to `child`, whose entries start with `first`.
    pub(super) fn pointer(&self, first: &[u8], child: NodeId) -> Vec<u8> {
        [&first[..self.layout.key_bytes], &child.0.to_be_bytes()].concat()
    }
}

impl Node {
    pub(super) fn len(&self) -> usize {
        self.entries.len() / self.entry_bytes
    }

    pub(super) fn entry(&self, slot: usize) -> &[u8] {
        &self.entries[slot * self.entry_bytes..][..self.entry_bytes]
    }

    pub(super) fn key(&self, slot: usize) -> &[u8] {
        &self.entry(slot)[..self.key_bytes]
    }

    pub(super) fn child(&self, slot: usize) -> NodeId {
        let child = self.entry(slot).last_chunk().expect("an entry is longer than a child");
        NodeId(u32::from_be_bytes(*child))
    }

    /// The slot of the child that `key` belongs to.
    pub(super) fn route(&self, key: &[u8]) -> usize {
        self.first_slot_not(1, |other| other <= key) - 1
    }

    /// The slots of a leaf's rows with keys from `low` to `high`, both included.
    pub(super) fn slots(&self, low: &[u8], high: &[u8]) -> Range<usize> {
        let start = self.first_slot_not(0, |key| key < low);
        start..self.first_slot_not(start, |key| key <= high)
    }

    /// The entries, with those in `slots` replaced by `with`.
    pub(super) fn spliced(&self, slots: Range<usize>, with: &[u8]) -> Vec<u8> {
        let before = &self.entries[..slots.start * self.entry_bytes];
        [before, with, &self.entries[slots.end * self.entry_bytes..]].concat()
    }

    fn first_slot_not(&self, mut start: usize, holds: impl Fn(&[u8]) -> bool) -> usize {
        let mut end = self.len();
        while start < end {
            let middle = start.midpoint(end);
            if holds(self.key(middle)) { start = middle + 1 } else { end = middle }
        }
        start
    }
}

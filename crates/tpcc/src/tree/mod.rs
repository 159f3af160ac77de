//! B+trees of fixed-width rows, each of which starts with its key.
//!
//! A commit depends on every page that its transaction read, so a root or a page counter that all
//! warehouses shared would make them conflict at every split. Each warehouse therefore has a tree
//! of its own within the table. The trees take the table's pages in turn, which keeps it dense
//! without anybody depending on its length.
//!
//! Changes go through the caller's transaction, which makes them atomic across a crash. A damaged
//! page gives an error, not a panic.

mod allocator;
mod build;
mod change;
mod find;
mod node;
#[cfg(test)]
mod tests;
mod verify;

pub(crate) use build::Builder;
use eeva_client::TableId;
pub(crate) use find::{Probe, find};

use crate::{Error, pager::PageId};

/// The longest key of any table.
pub(crate) const MAX_KEY_BYTES: usize = 40;

/// A page's number within its tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct NodeId(u32);

impl NodeId {
    /// The root never moves: when it splits, both halves go to new nodes.
    const ROOT: Self = Self(0);
    const ALLOCATOR: Self = Self(1);
    const FIRST_ALLOCATED: Self = Self(2);
}

/// What all of a table's trees have in common.
#[derive(Debug)]
pub(crate) struct Layout {
    pub name: &'static str,
    pub key_bytes: usize,
    pub row_bytes: usize,
    /// New rows come at the ends of runs of keys, so a split should leave the left page full.
    pub ascending: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tree {
    pub layout: &'static Layout,
    pub table: TableId,
    pub page_size: usize,
    /// This is tree number `partition`, from 0, of `partitions` in the table.
    pub partition: u16,
    pub partitions: u16,
}

impl Tree {
    fn page(&self, node: NodeId) -> PageId {
        (self.table, u64::from(node.0) * u64::from(self.partitions) + u64::from(self.partition))
    }

    fn damaged(&self, node: NodeId, problem: &str) -> Error {
        Error::Damaged(format!("{}, page {}: {problem}", self.layout.name, self.page(node).1))
    }
}

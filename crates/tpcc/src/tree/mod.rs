//! B+trees of fixed-width rows, each of which starts with its key.
//!
//! A commit depends on every page that its transaction read, so a root or a page counter that all
//! warehouses shared would make them conflict at every split. Each warehouse therefore has a tree
//! of its own within the table. Each tree has one partition of the table, with an [`Allocator`].
//!
//! Changes go through the caller's transaction, which makes them atomic across a crash. A damaged
//! page gives an error, not a panic.

mod build;
mod change;
mod find;
mod node;
#[cfg(test)]
mod tests;
mod verify;

pub(crate) use build::Builder;
use eeva_client::{Allocator, TableId};
pub(crate) use find::{Probe, find};

use crate::{Error, pager::PageId};

/// The longest key of any table.
pub(crate) const MAX_KEY_BYTES: usize = 40;

/// A page's index within its tree's partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct NodeId(u32);

impl NodeId {
    /// The root never moves: when it splits, both halves go to new nodes.
    const ROOT: Self = Self(0);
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
        (self.table, self.allocator().page(node.0))
    }

    fn allocator(&self) -> Allocator {
        let Self { table, page_size, partition, partitions, .. } = *self;
        Allocator { table, page_size, partition, partitions }
    }

    /// The allocator refuses a call only if one of its pages, or a pointer, is damaged.
    fn allocator_failed(&self, error: eeva_client::Error) -> Error {
        match error {
            eeva_client::Error::InvalidArgument(problem) => {
                Error::Damaged(format!("{}: {problem}", self.layout.name))
            }
            other => other.into(),
        }
    }

    fn damaged(&self, node: NodeId, problem: &str) -> Error {
        Error::Damaged(format!("{}, page {}: {problem}", self.layout.name, self.page(node).1))
    }
}

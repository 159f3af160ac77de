//! What exists at a version: the catalog, page maps, views, snapshots and forks. Nothing here does
//! I/O.
//!
//! A table and its forks are a *family*. Its tables, in the latest state and in named snapshots,
//! are *relatives*. Only relatives share an image, and only at the same page number. Nothing counts
//! an image's users: whether it has any is read from the maps.

mod change;
mod cuts;
mod node;
mod page_map;
mod pieces;
mod pile;
mod sharing;
mod snapshots;
mod state;
mod tables;
#[cfg(test)]
mod tests;
mod views;
mod walk;

pub(crate) use change::{Change, Key, MAX_KEY_BYTES, Move, Origin};
pub(crate) use node::{Entry, LEAF_PAGES, Leaf, SLOT_LIMIT, Span};
pub(crate) use page_map::PageMap;
pub(crate) use pieces::{Assembly, Disassembly, Piece};
pub(crate) use pile::Pile;
pub use sharing::Usage;
pub(crate) use sharing::{Cursor, Placed, Removal};
pub use snapshots::{NamedSnapshot, Snapshot, SnapshotId};
pub(crate) use snapshots::{Sight, Snapshots, Tenure};
pub(crate) use state::{PAGE_WEIGHT, State, TABLE_WEIGHT};
pub use tables::{MAX_PAGES_PER_TABLE, Table};
pub(crate) use tables::{TableState, Tables, check_name};
pub(crate) use views::{MAX_RETIRED_INLINE, View, Views};
